"""Each node's readings and LLRs, slot by slot, in the simulator and in calibration."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsprt.common import streams
from dsprt.common.arrays import Bits, Floats, Ints
from dsprt.limits import MAX_LLR
from dsprt.network.faults.fault import Absence, Fault, absence_at, absences
from dsprt.network.faults.sensors import SensorFaults, Struck
from dsprt.pipeline.models import Hypotheses, groups_of_equal
from dsprt.pipeline.models.base import GivenNumbers, RandomNumbers
from dsprt.pipeline.sensing.conversion import USUAL, Converter, Sensing

Normals = Callable[[int], Floats]
"""In place of the seed's random numbers: see `GivenNumbers`."""


class SyntheticSource:
    """Readings that depend on nothing but the seed, the trial, the node and the slot."""

    def __init__(self, drawn_from: Hypotheses, keys: Bits) -> None:
        """`keys` come from `sample_keys`."""
        self._model: Any = drawn_from.start()
        self._keys = keys

    def draw(self, slot: int | Ints, hypothesis: int, normals: Normals | None = None) -> Floats:
        """With memory, it must be called for each slot in turn."""
        if normals:
            random: RandomNumbers = GivenNumbers(normals, self._keys.shape)
        else:
            random = RandomNumbers(streams.bits(self._keys, slot))
        readings: Floats = self._model.drawn(hypothesis, random, slot)
        return readings

    def keep(self, trials: Ints) -> None:
        """Forget all trials but these. Only for a built-in model."""
        self._keys = self._keys.take(trials, axis=-1)
        self._model.keep(trials)


def sample_keys(seed: int, nodes: Ints | Sequence[int], trials: Ints | Sequence[int]) -> Bits:
    return streams.keys(seed, streams.SAMPLES, nodes, trials)


class Readings(NamedTuple):
    """One slot's. Each array is [node, trial]."""

    llrs: Floats
    kinds: Ints | None
    """USUAL, MISSING or WILD. None if all are usual."""
    values: Floats
    """Only the unusual ones are filled in."""
    struck: list[Struck]


class _Group(NamedTuple):
    """Synthetic nodes that are alike."""

    nodes: Ints | slice
    source: SyntheticSource
    faults: SensorFaults
    converter: Converter


class Sampler:
    """It gives the very LLRs that live nodes get.

    Synthetic nodes that are alike are drawn for together. A node is sampled on its own if it
    has a plug-in model, or a memory that a crash or a pause will affect.
    Such a node keeps all its trials to the end, since a plug-in's state cannot be picked apart.
    """

    def __init__(
        self, sensors: Sequence[Sensing], faults: Sequence[Fault], seed: int, trials: Ints
    ) -> None:
        self._sensors = sensors
        self._columns = np.arange(len(trials))
        self._first_width = len(trials)
        indices = np.arange(len(sensors))
        keys = sample_keys(seed, indices, trials)

        # These four are by node, for those that are sampled on their own.
        self._converters: dict[int, Converter] = {}
        self._sources: dict[int, SyntheticSource] = {}
        self._faults: dict[int, SensorFaults] = {}
        self._absences: dict[int, list[Absence]] = {}
        for node, sensor in enumerate(sensors):
            if not sensor.model.is_builtin or (sensor.model.has_memory and absences(faults, node)):
                self._converters[node] = Converter(sensor)
                self._absences[node] = absences(faults, node)
                if sensor.drawn_from:
                    self._sources[node] = SyntheticSource(sensor.drawn_from, keys[node])
                own_faults = SensorFaults(enumerate(faults), seed, [node], trials)
                if own_faults:
                    self._faults[node] = own_faults

        together = [
            None if node in self._converters else sensor for node, sensor in enumerate(sensors)
        ]
        self._groups = [
            _Group(
                nodes,
                SyntheticSource(sensor.drawn_from, keys[nodes]),
                SensorFaults(enumerate(faults), seed, indices[nodes], trials),
                Converter(sensor),
            )
            for sensor, nodes in groups_of_equal(together)
            if sensor and sensor.drawn_from
        ]

    @classmethod
    def of_models(
        cls, models: Sequence[Hypotheses], faults: Sequence[Fault], seed: int, trials: Ints
    ) -> "Sampler":
        """Sensors that behave exactly as their models say."""
        sensors = [Sensing(model, model, bound=MAX_LLR) for model in models]
        return cls(sensors, [fault for fault in faults if fault.stops_nodes], seed, trials)

    def take(self, slot: int, hypothesis: int, normals: Normals | None = None) -> Readings:
        """`normals` give arrays of [node, trial]."""
        shape = len(self._sensors), len(self._columns)
        llrs, values = np.zeros(shape), np.empty(shape)
        unusual: list[tuple[Ints | slice | int, Ints, Floats]] = []
        struck: list[Struck] = []
        for nodes, source, faults, converter in self._groups:
            own_normals = partial(_of_group, normals, nodes) if normals else None
            drawn = source.draw(slot, hypothesis, own_normals)
            hits: list[Struck] = []
            if faults:
                drawn, hits = faults.apply(drawn, slot)
                struck += hits
            llrs[nodes], found = converter.many(drawn, are_altered=bool(hits))
            if found is not None:
                unusual.append((nodes, found, drawn))
        for node, source in self._sources.items():
            own_normals = partial(self._for_all_trials, normals, node) if normals else None
            drawn = source.draw(slot, hypothesis, own_normals)  # The world goes on without a node.
            if self._is_awake(node, slot):
                drawn = self._altered(node, drawn, slot, struck)
                self._converters[node].move_to(slot, len(drawn))
                own, found = self._converters[node].many(drawn, node in self._faults)
                llrs[node], values[node] = own[self._columns], drawn[self._columns]
                if found is not None and found.any():
                    unusual.append((node, found[self._columns], drawn[self._columns]))
        if not unusual:
            return Readings(llrs, None, values, struck)
        kinds = np.full(shape, USUAL)
        for rows, their_kinds, their_values in unusual:
            kinds[rows], values[rows] = their_kinds, their_values
        return Readings(llrs, kinds, values, struck)

    def llrs(self, slot: int, hypothesis: int) -> Floats:
        return self.take(slot, hypothesis).llrs

    def keep(self, trials: Ints) -> None:
        self._columns = self._columns[trials]
        for _, source, faults, converter in self._groups:
            for part in (source, faults, converter):
                part.keep(trials)

    def _for_all_trials(self, normals: Normals, node: int, number: int) -> Floats:
        """For a node that is sampled on its own. A finished trial takes an open one's numbers."""
        own = normals(number)[node]
        spread = np.resize(own, self._first_width)
        spread[self._columns] = own
        return spread

    def _altered(self, node: int, readings: Floats, slot: int, struck: list[Struck]) -> Floats:
        """For a node that is sampled on its own. What its faults did is added to `struck`."""
        if node not in self._faults:
            return readings
        altered, hits = self._faults[node].apply(readings[None], slot)
        struck += [hit._replace(readings=hit.readings[:, self._columns]) for hit in hits]
        own: Floats = altered[0]
        return own

    def _is_awake(self, node: int, slot: int) -> bool:
        """A crash takes the model's memory with it."""
        away = absence_at(self._absences[node], slot)
        if away and away.crash and away.first == slot:
            self._converters[node] = Converter(self._sensors[node])
        return not away


def _of_group(normals: Normals, nodes: Ints | slice, number: int) -> Floats:
    return normals(number)[nodes]
