"""Run trials back to back on a recording's LLRs, many slots at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.experiment.plan import Tracing
from dsprt.experiment.preparation import Experiment
from dsprt.schemes.along_time import SlotRunner
from dsprt.simulation.block import TracedSlot, TrialBlock
from dsprt.simulation.counting import Counts
from dsprt.simulation.rows import RowBlock
from dsprt.trials.rules import H0, H1, RULES, UNDECIDED
from dsprt.trials.trial_end import has_trial, slot_limit

_LOOK_AHEAD = 1.5
"""Each step takes this many times the usual trial's slots. Any past its end are wasted."""


def traced_slots(
    tracing: Tracing, trial: int, first: int, llrs: Floats, levels: Floats
) -> Iterator[TracedSlot]:
    """`llrs` and `levels` are [slot, node], from slot `first` on."""
    for place in range(
        min(len(levels), tracing.slots - first + 1) if trial <= tracing.trials else 0
    ):
        yield TracedSlot(
            first + place, np.array([trial]), llrs[place, :, None], levels[place, :, None]
        )


class RowTrials:
    def __init__(
        self,
        experiment: Experiment,
        thresholds: tuple[Floats, Floats],
        tracing: Tracing,
        start: Callable[[], SlotRunner],
    ) -> None:
        self._experiment, self._scenario, self._rows = (
            experiment,
            experiment.scenario,
            experiment.rows,
        )
        self._thresholds, self._tracing, self._start = thresholds, tracing, start
        self._nodes = np.arange(len(experiment.graph))
        self._trial, self._offset, self._usual_slots = 1, 0, 8.0
        self._ended: list[tuple[Any, ...]] = []
        self._trace: list[TracedSlot] = []
        self._rule: Any = RULES[self._scenario.test.rule](*thresholds)
        self._begin_trial()

    @property
    def are_over(self) -> bool:
        return not has_trial(self._scenario, self._rows, self._trial, self._offset)

    def add(self, rows: RowBlock, counts: Counts) -> int:
        """Returns how many of the rows were used: all of them, unless the trials are over."""
        llrs, used = np.ascontiguousarray(rows.llrs.T), 0
        trials, offsets = [self._trial], [self._offset]
        while used < len(llrs):
            wanted = int(max(_LOOK_AHEAD * self._usual_slots + 2 - self._slot, self._slot / 2 + 2))
            used += self._advance(llrs[used : used + min(wanted, self._limit - self._slot)])
            if not self._slot:
                if self.are_over:
                    break
                trials.append(self._trial)
                offsets.append(self._offset)
        counts.add_rows(rows.until(used), trials, offsets)
        return used

    def take_outputs(self) -> Iterator[TracedSlot | TrialBlock]:
        yield from self._trace
        if self._ended:
            trials, offsets, limits, slots, levels = map(np.array, zip(*self._ended, strict=True))
            decisions = np.where(slots == 0, UNDECIDED, np.where(levels > 0, H1, H0))
            slots = np.where(slots == 0, limits[:, None], slots)
            yield TrialBlock(
                trials, decisions.T, slots.T, levels.T, offsets, Counts(self._experiment)
            )
        self._trace, self._ended = [], []

    def _begin_trial(self) -> None:
        self._network, self._slot = self._start(), 0
        self._limit = slot_limit(self._scenario, self._rows, self._offset)[0]
        self._rule.reset()
        self._stops: Any = None
        """For each node, the slot in which it stopped or 0, and its level then."""

    def _advance(self, llrs: Floats) -> int:
        """Returns how many of these slots belong to the trial."""
        levels = self._rule.levels(self._network.run(llrs))
        stops = self._rule.stops(levels)
        first = stops.argmax(axis=0)
        slots, last_levels = (
            stops[first, self._nodes] * (first + (self._slot + 1)),
            levels[first, self._nodes],
        )
        if self._stops:
            is_new = self._stops[0] == 0
            slots, last_levels = (
                np.where(is_new, slots, self._stops[0]),
                np.where(is_new, last_levels, self._stops[1]),
            )
        listed = slots.tolist()
        is_decided = all(listed)
        count: int = max(listed) - self._slot if is_decided else len(llrs)
        if self._trial <= self._tracing.trials:
            self._trace += traced_slots(
                self._tracing, self._trial, self._slot + 1, llrs, levels[:count]
            )
        self._slot, self._stops = self._slot + count, (slots, last_levels)
        if is_decided or self._slot == self._limit:
            last_levels = last_levels if is_decided else np.where(slots, last_levels, levels[-1])
            self._ended.append((self._trial, self._offset, self._limit, slots, last_levels))
            self._usual_slots += (self._slot - self._usual_slots) / 8
            self._trial, self._offset = self._trial + 1, self._offset + self._slot
            self._begin_trial()
        return count
