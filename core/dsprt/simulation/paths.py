"""Every node's statistic in a block of trials, slot by slot."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dsprt.common import streams
from dsprt.common.arrays import Floats, Ints
from dsprt.experiment.preparation import Experiment
from dsprt.models import Distribution, Model, alike
from dsprt.schemes import SteppedNetwork
from dsprt.sensing.conversion import USUAL, Converter
from dsprt.simulation.faulty import FaultyNetwork

_CELLS_PER_BLOCK = 2**16
"""Small enough to stay in a core's cache, large enough to hide the interpreter."""
_MAX_CELLS_PER_BLOCK = 2**24
_INTERPRETED_CELLS_PER_BLOCK = 2**19


def block_size(experiment: Experiment) -> int:
    """How many trials to simulate at once. It depends on nothing but the experiment."""
    size = len(experiment.graph)
    cells = experiment.slot_cost
    if not experiment.scheme.accelerator:
        return max(1, _INTERPRETED_CELLS_PER_BLOCK // cells)
    in_flight = 1 + sum(
        round((fault.time_s + fault.jitter_s) / float(experiment.scenario.clock.period))
        for fault in experiment.faults
        if fault.kind == "delay"
    )
    most = _MAX_CELLS_PER_BLOCK // (cells * in_flight * experiment.wiring.q)
    return max(1, min(_CELLS_PER_BLOCK // size, most))


def start_network(experiment: Experiment, seed: int, trials: Ints) -> SteppedNetwork:
    if experiment.faults or not experiment.flawless:
        return FaultyNetwork(experiment, seed, trials)
    return experiment.flawless(len(trials))


class Readings(NamedTuple):
    """One slot's. Each array is [node, trial]."""

    llrs: Floats
    kinds: Ints | None
    """USUAL, MISSING or WILD. None if all are usual, and then `values` is not filled in."""
    values: Floats


class Sampler:
    """Each node's readings and LLRs: the very ones that live nodes get."""

    def __init__(
        self,
        converters: Sequence[Converter],
        laws: Sequence[tuple[Distribution, Distribution] | None],
        seed: int,
        trials: Ints,
    ) -> None:
        """`laws` are what each node draws from under h0 and h1, or None if it draws nothing."""
        self._keys = streams.keys(seed, streams.SAMPLES, np.arange(len(converters)), trials)
        self._converters = converters
        self._groups = [group for group in alike(zip(converters, laws, strict=True)) if group[0][1]]

    @classmethod
    def faithful(cls, models: Sequence[Model], seed: int, trials: Ints) -> "Sampler":
        """Sensors that behave exactly as their models say."""
        laws = [(model.h0, model.h1) for model in models]
        return cls([Converter(model) for model in models], laws, seed, trials)

    def take(
        self, slot: int, hypothesis: int, recorded: Mapping[int, float] | None = None
    ) -> Readings:
        """`recorded` has the readings of the nodes that replay a recording, in a single trial."""
        shape = self._keys.shape
        llrs, values = np.zeros(shape), np.empty(shape)
        unusual: list[tuple[Ints | slice | int, Ints | int, Floats | float]] = []
        bits = streams.bits(self._keys, slot) if self._groups else self._keys
        for (converter, laws), nodes in self._groups:
            assert laws
            drawn = laws[hypothesis].draw(bits[nodes])
            llrs[nodes], found = converter.drawn(drawn, laws)
            if found is not None:
                unusual.append((nodes, found, drawn))
        for node, reading in recorded.items() if recorded else ():
            llrs[node], kind = self._converters[node].one(reading)
            if kind != USUAL:
                unusual.append((node, kind, reading))
        if not unusual:
            return Readings(llrs, None, values)
        kinds = np.full(shape, USUAL)
        for rows, their_kinds, their_values in unusual:
            kinds[rows], values[rows] = their_kinds, their_values
        return Readings(llrs, kinds, values)

    def llrs(self, slot: int, hypothesis: int) -> Floats:
        return self.take(slot, hypothesis).llrs

    def keep(self, trials: Ints) -> None:
        self._keys = self._keys.take(trials, axis=1)
