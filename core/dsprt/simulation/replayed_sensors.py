"""The sensors in one trial of a replay: their readings, faults and LLRs, many slots at a time."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.network.faults.fault import Absence, absences
from dsprt.network.faults.sensors import SensorFaults, Struck
from dsprt.pipeline.sensing.conversion import MAX_SLOTS_SKIPPED, Sensing
from dsprt.pipeline.sensing.rows import RowConverter
from dsprt.pipeline.sensing.sampler import SyntheticSource, sample_keys
from dsprt.simulation.absences import all_absences
from dsprt.simulation.heard_levels import HeardLevels
from dsprt.simulation.rows import AWAY, RowBlock

TimeOf = Mapping[int, Callable[[int], float]]
"""For each node that replays a recording, the time of a row."""


class ReplayedSensors:
    def __init__(
        self, experiment: Experiment, sensors: Sequence[Sensing], times: TimeOf, trial: int
    ) -> None:
        seed = experiment.scenario.seed
        nodes = np.arange(len(sensors))
        self._sensors, self._times = sensors, times
        self._h1_from = experiment.scenario.h1_from
        self._converter = RowConverter(sensors)
        self._faults = SensorFaults(enumerate(experiment.faults), seed, nodes, [trial])
        self._heard = HeardLevels(experiment, self._converter.learners.arcs, trial)
        keys = sample_keys(seed, nodes, [trial])
        self._sources = {
            node: SyntheticSource(sensor.drawn_from, keys[node])
            for node, sensor in enumerate(sensors)
            if sensor.drawn_from
        }
        self._absences = all_absences(experiment)
        self._restarts = [
            (node, slot)
            for node in range(len(sensors))
            for slot in _restarts(absences(experiment.faults, node))
        ]

    def take(self, recorded: Floats, row: int, slot: int) -> tuple[RowBlock, list[Struck]]:
        """`recorded` is [node, row], from this row and this slot on."""
        readings = recorded.copy()
        slots = np.arange(slot, slot + recorded.shape[1])
        for node in self._sources:
            readings[node] = self._drawn(node, slots)
        is_away: Bools = np.zeros(readings.shape, dtype=bool)
        for node, away in self._absences:
            is_away[node] |= (away.first <= slots) & (slots <= away.last)
        readings[is_away] = np.nan
        readings, struck = self._faults.apply(readings, slots)
        llrs, kinds = self._converted(readings, row, slot, self._heard.in_slots(slots, is_away))
        kinds[is_away] = AWAY
        return RowBlock(row, readings, llrs, kinds), struck

    def _drawn(self, node: int, slots: Ints) -> Floats:
        source = self._sources[node]
        is_h1 = slots >= self._h1_from
        drawn_from = self._sensors[node].drawn_from
        if drawn_from and drawn_from.has_memory:
            in_turn = zip(slots.tolist(), is_h1.tolist(), strict=True)
            return np.concatenate([source.draw(slot, int(truth)) for slot, truth in in_turn])
        return np.where(is_h1, source.draw(slots, 1), source.draw(slots, 0))

    def _converted(
        self, readings: Floats, row: int, slot: int, is_heard: Bools
    ) -> tuple[Floats, Ints]:
        count = readings.shape[1]
        parts = []
        cuts = {first - slot for _, first in self._restarts if 0 < first - slot < count}
        for start, end in pairwise(sorted({0, count, *cuts})):
            for node, first in self._restarts:
                if first == slot + start:
                    self._converter.restart(node)
            for node, converter in self._converter.converters.items():
                if not self._sensors[node].model.is_builtin:
                    time = self._times[node](row + start) if node in self._times else None
                    converter.move_to(slot + start, time=time)
            part = slice(start, end)
            parts.append(
                self._converter.convert(readings[:, part], slot + start, is_heard[:, part])
            )
        llrs, kinds = zip(*parts, strict=True)
        return np.hstack(llrs), np.hstack(kinds)


def _restarts(planned: Sequence[Absence]) -> list[int]:
    """The slots in which a node comes back with a model that remembers nothing."""
    joined: list[Absence] = []
    for away in planned:
        if joined and away.first <= joined[-1].last + 1:
            earlier = joined[-1]
            last = max(earlier.last, away.last)
            joined[-1] = earlier._replace(last=last, crash=earlier.crash or away.crash)
        else:
            joined.append(away)
    return [
        away.last + 1
        for away in joined
        if away.crash or away.first == 1 or away.last - away.first >= MAX_SLOTS_SKIPPED
    ]
