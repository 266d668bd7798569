"""The network in one trial of a replay. It takes the LLRs of many slots, as [slot, node].

`BulkTrial` serves the schemes and faults that have a form along time, and `SteppedTrial` all
others. Both give the same records.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.plan import Tracing
from dsprt.pipeline.rules import H0, H1, UNDECIDED
from dsprt.pipeline.schemes.along_time import SlotRunner, along_time
from dsprt.pipeline.trimming import start_rule
from dsprt.simulation.block import BlockRunner, TracedSlot
from dsprt.simulation.counting import Counts
from dsprt.simulation.lossy import lossy_along_time
from dsprt.simulation.setup import start_network

Thresholds = tuple[Floats, Floats]


class Ending(NamedTuple):
    """For each node."""

    decisions: Ints
    slots: Ints
    levels: Floats


class ReplayedTrial(Protocol):
    slot: int
    """The last that it has run. A monitor may be set forward, over a gap in its recording."""
    ending: Ending | None
    trace: list[TracedSlot]

    def advance(self, llrs: Floats) -> tuple[Floats, Bools]:
        """The levels and the alarms of those slots that belong to the trial."""


def trial_starter(
    experiment: Experiment, thresholds: Thresholds, tracing: Tracing, counts: Counts
) -> Callable[[int, int], ReplayedTrial]:
    """What starts a trial, given its number and its last slot."""
    if experiment.has_network_faults:
        start = lossy_along_time(experiment, counts)
    else:
        start = along_time(experiment.scheme, experiment.wiring, bool(experiment.tolerate))
    if not start:
        return partial(SteppedTrial, experiment, thresholds, tracing, counts)
    scenario = experiment.scenario
    rule = start_rule(scenario.test.rule, *thresholds, experiment.tolerate)

    def start_bulk(number: int, limit: int) -> BulkTrial:
        rule.reset()
        return BulkTrial(start(number), rule, scenario.is_monitor, tracing, number, limit)

    return start_bulk


class BulkTrial:
    def __init__(
        self,
        network: SlotRunner,
        rule: Any,
        is_monitor: bool,
        tracing: Tracing,
        number: int,
        limit: int,
    ) -> None:
        self._network, self._rule, self._is_monitor = network, rule, is_monitor
        self._tracing, self._number, self._limit = tracing, number, limit
        self.slot = 0
        self.ending: Ending | None = None
        self.trace: list[TracedSlot] = []
        self._stops: Any = None
        """For each node, the slot in which it stopped or 0, and its level then."""

    def advance(self, llrs: Floats) -> tuple[Floats, Bools]:
        statistics = self._network.run(llrs, self.slot + 1)
        rule = self._rule
        if self._is_monitor:
            levels = rule.rearmed_levels(statistics)
            stops = rule.stops(levels)
            count = len(llrs)
            self._stops = np.zeros(llrs.shape[1], dtype=np.int64), levels[-1]
        else:
            levels = rule.levels(statistics)
            stops = rule.stops(levels)
            count = self._decide(levels, stops)
        self._network.count(count, self._stops[0])
        if self._number <= self._tracing.trials:
            self.trace += self._traced(llrs, levels[:count])
        self.slot += count
        if self.slot == self._limit and not self.ending:
            slots, at_stops = self._stops
            decisions = np.where(slots, np.where(at_stops > 0, H1, H0), UNDECIDED)
            last_levels = np.where(slots, at_stops, levels[-1])
            self.ending = Ending(decisions, np.where(slots, slots, self._limit), last_levels)
        return levels[:count], stops[:count]

    def _decide(self, levels: Floats, stops: Bools) -> int:
        """Returns how many of these slots belong to the trial."""
        first = stops.argmax(axis=0)
        nodes = np.arange(levels.shape[1])
        slots = stops[first, nodes] * (first + (self.slot + 1))  # It is 0 without a stop.
        at_stops = levels[first, nodes]
        if self._stops:
            is_new = self._stops[0] == 0
            slots = np.where(is_new, slots, self._stops[0])
            at_stops = np.where(is_new, at_stops, self._stops[1])
        self._stops = slots, at_stops
        listed = slots.tolist()
        if not all(listed):
            return len(levels)
        self.ending = Ending(np.where(at_stops > 0, H1, H0), slots, at_stops)
        return int(max(listed)) - self.slot

    def _traced(self, llrs: Floats, levels: Floats) -> Iterator[TracedSlot]:
        trials = np.array([self._number])
        for place in range(min(len(levels), self._tracing.slots - self.slot)):
            slot = self.slot + 1 + place
            yield TracedSlot(slot, trials, llrs[place, :, None], levels[place, :, None])


class SteppedTrial:
    def __init__(
        self,
        experiment: Experiment,
        thresholds: Thresholds,
        tracing: Tracing,
        counts: Counts,
        number: int,
        limit: int,
    ) -> None:
        trials = np.array([number])
        network = start_network(experiment, experiment.scenario.seed, trials)
        self._runner = BlockRunner(experiment, thresholds, network, None, trials)
        self._runner.block.counts = counts
        self._tracing, self._limit = tracing, limit
        self._is_monitor = experiment.scenario.is_monitor
        self.slot = 0
        self.trace = self._runner.block.trace
        self.ending: Ending | None = None

    def advance(self, llrs: Floats) -> tuple[Floats, Bools]:
        runner = self._runner
        block = runner.block
        before = self.slot
        runner.slot = before
        levels = np.zeros(llrs.shape)
        alarms = np.zeros(llrs.shape, dtype=bool)
        raised: list[Bools] = []
        on_alarm = raised.append if self._is_monitor else None
        for place, own in enumerate(llrs[:, :, None]):
            runner.add(own, self._limit, self._tracing, on_alarm)
            if raised:
                alarms[place] = raised.pop()[:, 0]
            levels[place] = (block.statistics if runner.finished else runner.level)[:, 0]
            if runner.finished:
                self.ending = Ending(
                    block.decisions[:, 0], block.slots[:, 0], block.statistics[:, 0]
                )
                break
        # A trial whose last open node goes down ends before that slot, so its row is used again.
        is_cut_short = runner.finished and not self._is_monitor
        self.slot = max(1, int(block.slots.max())) if is_cut_short else runner.slot
        return levels[: self.slot - before], alarms[: self.slot - before]
