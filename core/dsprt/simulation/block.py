"""Run a block of trials to their decisions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.plan import TRACE_NONE, Tracing
from dsprt.network.faults.fault import Absence
from dsprt.pipeline.rules import H0, H1, UNDECIDED
from dsprt.pipeline.schemes import SteppedNetwork
from dsprt.pipeline.sensing.sampler import Sampler
from dsprt.pipeline.trimming import start_rule
from dsprt.simulation.absences import all_absences
from dsprt.simulation.counting import Counts
from dsprt.simulation.faulty import FaultyNetwork
from dsprt.simulation.traffic import is_counted_by_message

_KEEP_BELOW = 0.8
"""Finished trials are removed from the arrays once less than this share is still open."""


class TracedSlot(NamedTuple):
    """One slot of some trials. The arrays are [node, trial]; NaN marks an absent node."""

    slot: int
    trials: Ints
    llrs: Floats
    statistics: Floats


class Alarms(NamedTuple):
    nodes: Ints
    slots: Ints
    statistics: Floats


@dataclass
class TrialBlock:
    """The records of consecutive trials, shaped [node, trial]."""

    trials: Ints
    decisions: Ints
    slots: Ints
    statistics: Floats
    offsets: Ints
    """For each trial, the rows of a recording that came before it."""
    counts: Counts
    trace: list[TracedSlot] = field(default_factory=list)


class BlockRunner:
    """Steps trials until each node has stopped, dropping the trials that are over."""

    def __init__(
        self,
        experiment: Experiment,
        thresholds: tuple[Floats, Floats],
        network: SteppedNetwork,
        sampler: Sampler | None,
        trials: Ints,
    ) -> None:
        """Without a sampler, it takes its LLRs through `add`."""
        size = len(experiment.graph)
        a, b = (threshold[:, None] for threshold in thresholds)
        self._rule = start_rule(experiment.scenario.test.rule, a, b, experiment.tolerate)
        self._network, self._sampler = network, sampler
        self._faulty = network if isinstance(network, FaultyNetwork) else None
        """Only such a network has messages and faults to count."""
        self._counts_traffic = is_counted_by_message(experiment)
        self._absences = all_absences(experiment)
        shape = (size, len(trials))
        self._open = np.ones(shape, dtype=bool)
        self._columns = np.arange(len(trials))
        self._is_going: Any = np.ones(len(trials), dtype=bool)
        self._level = np.zeros(shape)
        self.slot = 0
        self.block = TrialBlock(
            trials=trials,
            decisions=np.full(shape, UNDECIDED, dtype=np.int64),
            slots=np.zeros(shape, dtype=np.int64),
            statistics=np.zeros(shape),
            offsets=np.zeros_like(trials),
            counts=Counts(experiment),
        )

    @property
    def finished(self) -> bool:
        return not len(self._columns)

    @property
    def level(self) -> Floats:
        """What the rule compared with the thresholds in the last slot."""
        return self._level

    def step(self, hypothesis: int, limit: int, tracing: Tracing = TRACE_NONE) -> None:
        """One slot of synthetic readings."""
        assert self._sampler
        slot = self.slot + 1
        readings = self._sampler.take(slot, hypothesis)
        if readings.kinds is not None or readings.struck:
            taken = np.tile(self._is_going, (len(readings.llrs), 1))
            taken[[node for node, _ in self._away_in(slot)]] = False
            self.block.counts.add_readings(readings, taken, self.block.trials[self._columns], slot)
        self.add(readings.llrs, limit, tracing)

    def add(
        self,
        llrs: Floats,
        limit: int,
        tracing: Tracing,
        on_alarm: Callable[[Bools], None] | None = None,
    ) -> None:
        """One slot. With `on_alarm`, which gets the nodes that stop, they re-arm."""
        self.slot = slot = self.slot + 1
        asleep = self._absent(limit)
        if self._faulty and self._counts_traffic:
            self._faulty.count_traffic(self.block.counts, self._open)
        statistics = self._network.step(llrs, slot)
        if self._faulty:
            self._faulty.count(self.block.counts, self._is_going)
        for node, away in self._absences:
            if away.crash and slot == away.first:
                self._rule.forget(node)
        self._level = level = self._rule.level(statistics, self._network.inherited)
        if tracing.covers(self.block.trials[self._columns[0]], slot):
            self._trace(llrs, asleep, tracing.trials)
        stops = self._rule.stops(level) & self._open
        stops[asleep] = False
        if not on_alarm:
            self._record(stops, slot, decided=True)
        elif stops.any():
            on_alarm(stops)
            self._rule.rearm(stops)
        if slot == limit:
            self._record(self._open.copy(), slot, decided=False)
        self._drop_finished()

    def _away_in(self, slot: int) -> list[tuple[int, Absence]]:
        return [(node, away) for node, away in self._absences if away.first <= slot <= away.last]

    def _absent(self, limit: int) -> list[int]:
        """The nodes that are away. One that will not be back in time is undecided at once."""
        away_now = self._away_in(self.slot)
        for node, away in away_now:
            if away.first == self.slot and away.last >= limit:
                down = self._open & (np.arange(len(self._open)) == node)[:, None]
                self._record(down, self.slot - 1, decided=False)
        return [node for node, _ in away_now]

    def _record(self, stops: Bools, slot: int, decided: bool) -> None:
        where = np.flatnonzero(stops)
        nodes, columns = np.divmod(where, stops.shape[1])
        cells = nodes * len(self.block.trials) + self._columns[columns]
        level = self._level.ravel()[where]
        self.block.slots.ravel()[cells] = slot
        self.block.statistics.ravel()[cells] = level
        if decided:
            self.block.decisions.ravel()[cells] = np.where(level > 0, H1, H0)
        self._open ^= stops

    def _trace(self, llrs: Floats, asleep: list[int], traced_trials: int) -> None:
        trials = self.block.trials[self._columns]
        wanted = (trials <= traced_trials) & self._open.any(axis=0)
        traced = TracedSlot(self.slot, trials[wanted], llrs[:, wanted], self._level[:, wanted])
        traced.statistics[asleep] = np.nan
        self.block.trace.append(traced)

    def _drop_finished(self) -> None:
        self._is_going = np.any(self._open, axis=0)
        kept = np.flatnonzero(self._is_going)
        if len(kept) < _KEEP_BELOW * len(self._columns):
            self._columns = self._columns[kept]
            self._is_going = self._is_going[kept]
            self._open = self._open.take(kept, axis=1)
            self._level = self._level.take(kept, axis=1)
            for part in (self._network, self._sampler, self._rule):
                if part:
                    part.keep(kept)
