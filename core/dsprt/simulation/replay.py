"""Replay recordings. Each trial starts on the row after the one on which the last one ended.

With a built-in scheme, many rows go at once. A run with faults, test.tolerate or synthetic nodes
goes slot by slot, through the same steps as a synthetic trial. So does one that must reset a
model's memory for each trial. Both ways give the same records.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.experiment.plan import TRACE_NONE, Tracing
from dsprt.experiment.preparation import Experiment
from dsprt.recordings import replayed
from dsprt.results.truth import LabelChange
from dsprt.schemes.along_time import SlotRunner, along_time
from dsprt.sensing.conversion import Sensing
from dsprt.sensing.rows import RowConverter
from dsprt.simulation.block import Alarms, BlockRunner, TracedSlot, TrialBlock
from dsprt.simulation.counting import Counts
from dsprt.simulation.health import NetworkWatch
from dsprt.simulation.incidents import ReplayedIncidents
from dsprt.simulation.row_trials import RowTrials, traced_slots
from dsprt.simulation.rows import RowBlock, read_blocks
from dsprt.simulation.slot_trials import SlotTrials
from dsprt.thresholds.hold import hold_slots
from dsprt.trials.rules import UNDECIDED, Cusum
from dsprt.wire.records import Excerpt, HealthChange, NodeIncident

SimulationOutput = (
    TrialBlock | Alarms | TracedSlot | LabelChange | HealthChange | NodeIncident | Excerpt
)
"""What a simulation yields. Labels come before the records that they score."""


class Replay:
    def __init__(
        self,
        experiment: Experiment,
        thresholds: tuple[Floats, Floats],
        sensors: Sequence[Sensing],
        tracing: Tracing,
        counts: Counts,
    ) -> None:
        self._experiment, self._scenario = experiment, experiment.scenario
        self._thresholds, self._sensors, self._tracing = thresholds, sensors, tracing
        self._rows, self._counts = experiment.rows or 0, counts
        self._tables = replayed(self._scenario, experiment.graph.ids)
        self._changes: list[HealthChange] = []
        self._watch = NetworkWatch(
            sensors, float(self._scenario.clock.period), self._changes.append
        )
        hold = hold_slots(experiment, thresholds[1])
        self._incidents = None
        if self._scenario.is_monitor:
            self._incidents = ReplayedIncidents(experiment, hold, tracing != TRACE_NONE)

    def outputs(self, start_trial: Callable[[Ints], BlockRunner]) -> Iterator[SimulationOutput]:
        experiment, is_monitor = self._experiment, self._scenario.is_monitor
        is_plain = not (experiment.faults or experiment.tolerate or any(experiment.drawn_from))
        needs_no_reset = is_monitor or not any(model.has_memory for model in experiment.models)
        start = is_plain and needs_no_reset and along_time(experiment.scheme, experiment.wiring)
        if not start:
            yield from self._slot_by_slot(start_trial)
        else:
            yield from self._monitor(start()) if is_monitor else self._trials(start)
        if self._incidents:
            yield from self._incidents.finish()

    def _readings(self) -> Iterator[tuple[int, Floats, list[LabelChange]]]:
        """Each block's first row, its readings, and its changes of label."""
        first = 1
        for readings, labels in read_blocks(self._tables, len(self._sensors), self._rows):
            progress.report("Rows", first - 1, self._rows)
            yield first, readings, labels
            first += readings.shape[1]

    def _converted(self) -> Iterator[tuple[RowBlock, list[LabelChange]]]:
        converter = RowConverter(self._sensors)
        for first, readings, labels in self._readings():
            yield RowBlock(first, readings, *converter.convert(readings)), labels

    def _watched(self, rows: RowBlock) -> Iterator[HealthChange]:
        self._watch.add(rows)
        yield from self._changes
        self._changes.clear()

    def _raised(self, rows: RowBlock, levels: Floats, alarms: Bools) -> Iterator[SimulationOutput]:
        if alarms.any():
            columns, nodes = np.nonzero(alarms.T)
            yield Alarms(nodes, rows.first + columns, levels[nodes, columns])
        if self._incidents:
            yield from self._incidents.add(rows, levels, alarms)

    def _monitor(self, network: SlotRunner) -> Iterator[SimulationOutput]:
        rule = Cusum(*self._thresholds)
        for rows, labels in self._converted():
            levels = rule.rearmed_levels(network.run(np.ascontiguousarray(rows.llrs.T)))
            self._counts.add_rows(rows, [1], [0])
            yield from labels
            yield from traced_slots(self._tracing, 1, rows.first, rows.llrs.T, levels)
            yield from self._raised(rows, levels.T, rule.stops(levels).T)
            yield from self._watched(rows)
        slots, trials = np.full((len(self._sensors), 1), self._rows), np.ones(1, dtype=np.int64)
        decisions, counts = np.full(slots.shape, UNDECIDED), Counts(self._experiment)
        yield TrialBlock(trials, decisions, slots, levels[-1:].T, trials - 1, counts)

    def _trials(self, start: Callable[[], SlotRunner]) -> Iterator[SimulationOutput]:
        trials = RowTrials(self._experiment, self._thresholds, self._tracing, start)
        for rows, labels in self._converted():
            yield from labels
            used = rows.until(trials.add(rows, self._counts))
            yield from trials.take_outputs()
            yield from self._watched(used)
            if trials.are_over:
                return

    def _slot_by_slot(
        self, start_trial: Callable[[Ints], BlockRunner]
    ) -> Iterator[SimulationOutput]:
        replaying = [node for _, own in self._tables for node in own]
        trials = SlotTrials(self._experiment, self._tracing, start_trial, replaying)
        for first, readings, labels in self._readings():
            yield from labels
            rows, levels, alarms = trials.add(first, readings)
            yield from self._raised(rows, levels, alarms)
            yield from self._watched(rows)
            yield from trials.take_outputs()
            if trials.are_over:
                return
