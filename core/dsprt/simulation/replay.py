"""Replay recordings. Each trial starts on the row after the one on which the last one ended.

There is one loop. For each block of rows, the sensors' readings are converted in bulk, the network
takes their LLRs, and its levels are watched for incidents.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.plan import TRACE_NONE, Tracing
from dsprt.experiment.trial_end import has_trial, slot_limit
from dsprt.inputs.replay import replayed
from dsprt.outputs.results.truth import LabelChange
from dsprt.outputs.wire.records import Excerpt, HealthChange, NodeIncident
from dsprt.pipeline.sensing.conversion import Sensing
from dsprt.pipeline.sensing.limits import LimitWatch
from dsprt.simulation.block import Alarms, TracedSlot, TrialBlock
from dsprt.simulation.counting import Counts
from dsprt.simulation.health import NetworkWatch
from dsprt.simulation.hold import hold_slots
from dsprt.simulation.incidents import ReplayedIncidents
from dsprt.simulation.replayed_sensors import ReplayedSensors
from dsprt.simulation.replayed_trial import Ending, trial_starter
from dsprt.simulation.rows import RowBlock, joined, read_blocks

_SETTLING_SLOTS = 2000
"""After this long without a reading, and test.hold, more such slots change nothing."""
_LOOK_AHEAD = 1.5
"""Each step takes this many times the usual trial's slots. Any past its end are wasted."""
_LEAST_GROWTH = 0.5
_EXTRA_SLOTS = 2
"""A trial that lasts longer goes on by this share of its slots so far. Any step has a few more."""
_FIRST_USUAL_SLOTS = 8.0
_TRIALS_AVERAGED = 8
"""The usual length is a moving mean, which starts at that guess and has this memory."""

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
        self._sensors = sensors
        self._rows = experiment.rows or 0
        self._counts = counts
        self._tables = replayed(self._scenario, experiment.graph.ids)
        self._changes: list[HealthChange] = []
        self._watch = NetworkWatch(
            sensors, float(self._scenario.clock.period), self._changes.append
        )
        hold = hold_slots(experiment, thresholds[1])
        self._incidents = None
        if self._scenario.is_monitor:
            self._incidents = ReplayedIncidents(
                experiment, thresholds[1], hold, tracing != TRACE_NONE
            )
        models = (self._scenario.sensor(name).model for name in experiment.graph.ids)
        self._limits = {
            node: LimitWatch(model.limits) for node, model in enumerate(models) if model.limits
        }
        self._times = {node: table.time_of for table, own in self._tables for node in own}
        self._start_trial = trial_starter(experiment, thresholds, tracing, counts)
        self._llrs_differ_by_trial = not self._scenario.is_monitor and (
            any(fault.alters_readings or fault.stops_nodes for fault in experiment.faults)
            or any(sensor.drawn_from or sensor.model.has_memory for sensor in sensors)
        )
        self._settling = hold + _SETTLING_SLOTS if _can_skip_gaps(experiment, tracing) else None
        self._number = 1
        self._offset = 0
        """Of the trial under way: its number, and the rows before it."""
        self._usual_slots = _FIRST_USUAL_SLOTS
        self._ended: list[tuple[int, int, Ending]] = []
        self._trace: list[TracedSlot] = []
        self._begin_trial()

    def outputs(self) -> Iterator[SimulationOutput]:
        blocks = read_blocks(self._tables, len(self._sensors), self._rows, self._settling)
        for first, recorded, labels in blocks:
            skipped = first - 1 - self._offset - self._trial.slot
            if skipped:
                self._skip(skipped)
            progress.report("Rows", first - 1, self._rows)
            yield from labels
            rows, levels, alarms = self._run(first, recorded)
            yield from self._trace
            if self._incidents:
                breaches = self._breaches(rows)
                alarms |= breaches.T
                if alarms.any():
                    columns, nodes = np.nonzero(alarms)
                    yield Alarms(nodes, first + columns, levels[columns, nodes])
                yield from self._incidents.add(rows, levels.T, alarms.T, breaches)
            self._watch.add(rows)
            yield from self._changes
            if self._ended:
                yield self._ended_trials()
            self._trace.clear()
            self._changes.clear()
            self._ended.clear()
            if self._is_over:
                break
        if self._incidents:
            yield from self._incidents.finish()

    def _skip(self, rows: int) -> None:
        """Go over a gap in the recording."""
        self._trial.slot += rows
        self._counts.add_missing(rows)
        self._watch.skip(rows)
        for watch in self._limits.values():
            watch.skip(rows)

    def _breaches(self, rows: RowBlock) -> Bools:
        breaches = np.zeros(rows.kinds.shape, dtype=bool)
        for node, watch in self._limits.items():
            breaches[node] = watch.breaches(rows.readings[node], rows.kinds[node], rows.first)
        return breaches

    @property
    def _is_over(self) -> bool:
        return not has_trial(self._scenario, self._rows, self._number, self._offset)

    def _begin_trial(self) -> None:
        self._limit = slot_limit(self._scenario, self._rows, self._offset)[0]
        self._trial = self._start_trial(self._number, self._limit)
        if self._number == 1 or self._llrs_differ_by_trial:
            self._own = ReplayedSensors(self._experiment, self._sensors, self._times, self._number)

    def _run(self, first: int, recorded: Floats) -> tuple[RowBlock, Floats, Bools]:
        """The rows that were used, as the nodes got them, and a monitor's levels and alarms."""
        count = recorded.shape[1]
        used = 0
        parts: list[RowBlock] = []
        trials, offsets = [self._number], [self._offset]
        if not self._llrs_differ_by_trial:
            rows, struck = self._own.take(recorded, first, first)
            self._counts.add_struck(struck, count)
            llrs = np.ascontiguousarray(rows.llrs.T)
        while used < count:
            trial = self._trial
            wanted = self._slots_wanted()
            if self._llrs_differ_by_trial:
                ahead = recorded[:, used : used + wanted]
                rows, struck = self._own.take(ahead, first + used, trial.slot + 1)
                levels, alarms = trial.advance(np.ascontiguousarray(rows.llrs.T))
                self._counts.add_struck(struck, len(levels))
                parts.append(rows.part(0, len(levels)))
            else:
                levels, alarms = trial.advance(llrs[used : used + wanted])
            used += len(levels)
            if trial.trace:
                self._trace += trial.trace
                trial.trace.clear()
            if trial.ending:
                self._end_trial(trial.ending)
                if self._is_over:
                    break
                self._begin_trial()
                trials.append(self._number)
                offsets.append(self._offset)
        rows = joined(parts) if parts else rows.part(0, used)
        self._counts.add_rows(rows, trials, offsets)
        return rows, levels, alarms

    def _slots_wanted(self) -> int:
        slot = self._trial.slot
        if self._incidents:
            return self._limit - slot
        to_usual_end = _LOOK_AHEAD * self._usual_slots + _EXTRA_SLOTS - slot
        wanted = max(to_usual_end, _LEAST_GROWTH * slot + _EXTRA_SLOTS)
        return min(int(wanted), self._limit - slot)

    def _end_trial(self, ending: Ending) -> None:
        slots = self._trial.slot
        self._ended.append((self._number, self._offset, ending))
        self._usual_slots += (slots - self._usual_slots) / _TRIALS_AVERAGED
        self._number += 1
        self._offset += slots

    def _ended_trials(self) -> TrialBlock:
        trials, offsets, endings = zip(*self._ended, strict=True)
        decisions, slots, levels = (np.array(each).T for each in zip(*endings, strict=True))
        counts = Counts(self._experiment)
        return TrialBlock(np.array(trials), decisions, slots, levels, np.array(offsets), counts)


def _can_skip_gaps(experiment: Experiment, tracing: Tracing) -> bool:
    """Trials, faults, synthetic nodes, plug-ins and a whole trace all go on through a gap."""
    is_idle = not (experiment.faults or any(experiment.drawn_from) or experiment.plugins.digests)
    return experiment.scenario.is_monitor and is_idle and tracing.slots < _SETTLING_SLOTS
