"""Score records as they stream by, whether simulated or read from a store."""

from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np

from dsprt.common.arrays import Bools, Ints
from dsprt.common.plurals import counted
from dsprt.experiment.plan import LEAST_HOLD
from dsprt.inputs.scenario import Scenario
from dsprt.limits import ENDLESS
from dsprt.outputs.results.events import EventScorer
from dsprt.outputs.results.intervals import Ratio
from dsprt.outputs.results.summary import CusumSummary, NodeSummary, Status, Summary
from dsprt.outputs.results.truth import Truth
from dsprt.pipeline.rules import DECISIONS, H0, H1, UNDECIDED, UNKNOWN


class Scorer:
    def __init__(self, scenario: Scenario, ids: Sequence[str], hold: int = LEAST_HOLD) -> None:
        self._scenario, self._ids = scenario, ids
        self.truth = Truth(scenario, ids)
        self._events = EventScorer(self.truth, hold)
        self._events_in_trials = 0
        self._is_one_stretch = scenario.is_monitor or not self.truth.is_known
        """Whether the run has one time line. Synthetic trials each start at slot 1."""
        self.trials = self.slots = self.longest = 0
        """`slots` is the sum of the trials' lengths, and `longest` the largest of them."""
        self._scored_trials = self._out_of_slots = self._h0_slots = self._from_slot = 0
        self._decisions = np.zeros((len(DECISIONS), len(ids)), dtype=np.int64)
        self._errors, self._scored, self._slot_sums = np.zeros((3, len(ids)), dtype=np.int64)
        self._last_alarm, self._last_detected = np.zeros((2, len(ids)), dtype=np.int64)
        self._stopping_time = Ratio()
        self._error = Ratio()
        self._delay = Ratio()
        self._error_under = (Ratio(), Ratio())

    def leave_out_until(self, slot: int) -> None:
        """Score a monitor only after this slot, since its earlier alarms are gone."""
        self._from_slot = slot
        self._last_alarm[:] = slot
        self._last_detected[:] = self.truth.at(np.array([slot]))[1]

    def add_trials(self, decisions: Ints, slots: Ints, offsets: Ints) -> None:
        """Whole trials, shaped [node, trial], and the rows that came before each."""
        lengths = np.maximum(slots.max(axis=0), 1)
        self.trials += len(lengths)
        self.slots += int(lengths.sum())
        self.longest = max(self.longest, int(lengths.max()))
        if self._scenario.test.rule == "cusum":
            learning = min(self._scenario.sensor(name).model.slots_to_learn for name in self._ids)
            before = self.truth.h0_until(offsets + max(self._from_slot, learning))
            at_risk = self.truth.h0_until(offsets + slots) - before
            self._h0_slots += int(at_risk.clip(min=0).sum())
        if self._scenario.is_monitor:
            return
        decided = decisions != UNDECIDED
        self._add_events(decisions == H1, slots, offsets)
        for decision, counts in enumerate(self._decisions):
            counts += (decisions == decision).sum(axis=1)
        self._out_of_slots += int((slots[~decided] == self._scenario.test.max_slots).sum())
        stops = slots * decided
        self._slot_sums += stops.sum(axis=1)
        self._stopping_time.add(stops.sum(axis=0), decided.sum(axis=0))
        if self._scenario.test.rule == "cusum":
            truth, since = self.truth.at(offsets + slots)
            found = decided & (truth == H1)
            delays = slots - np.maximum(since - offsets - 1, 0)
            self._delay.add((delays * found).sum(axis=0), found.sum(axis=0))
            self._score(decided & (truth != UNKNOWN), truth == H0)
            return
        truth = self.truth.throughout(offsets + 1, offsets + lengths)
        wrong, scored = self._score(decided & (truth != UNKNOWN), decisions != truth)
        for hypothesis, ratio in enumerate(self._error_under):
            ratio.add(wrong[truth == hypothesis], scored[truth == hypothesis])

    def add_alarms(self, nodes: Ints, slots: Ints) -> None:
        """A monitor's alarms, in order. A node's first in a stretch of h1 is its detection."""
        self._events.add(slots)
        size = len(self._ids)
        truth, since = self.truth.at(slots)
        self._decisions[H1] += np.bincount(nodes, minlength=size)
        self._scored += np.bincount(nodes[truth != UNKNOWN], minlength=size)
        self._errors += np.bincount(nodes[truth == H0], minlength=size)
        self._slot_sums -= self._last_alarm
        np.maximum.at(self._last_alarm, nodes, slots)
        self._slot_sums += self._last_alarm
        is_new = (truth == H1) & (since > self._last_detected[nodes])
        first = np.flatnonzero(is_new)[
            np.unique((since * size + nodes)[is_new], return_index=True)[1]
        ]
        np.maximum.at(self._last_detected, nodes[first], since[first])
        self._delay.add(slots[first] - since[first] + 1, np.ones(len(first)))

    def _add_events(self, said_h1: Bools, slots: Ints, offsets: Ints) -> None:
        if self._is_one_stretch:
            self._events.add((offsets + slots)[said_h1])
        elif self._scenario.test.rule == "cusum":
            change = self._scenario.h1_from
            self._events_in_trials += int(np.count_nonzero(slots.max(axis=0) >= change))
            first = np.where(said_h1 & (slots >= change), slots, ENDLESS).min(axis=0)
            self._events.add_seen(first[first < ENDLESS] - change + 1)
            is_early = said_h1 & (slots < change)
            self._events.add_false(int(is_early.sum()), int(is_early.any(axis=0).sum()))

    def _score(self, scored: Bools, wrong: Bools) -> tuple[Ints, Ints]:
        wrong = wrong & scored
        self._errors += wrong.sum(axis=1)
        self._scored += scored.sum(axis=1)
        by_trial = wrong.sum(axis=0), scored.sum(axis=0)
        self._error.add(*by_trial)
        self._scored_trials += int(np.count_nonzero(by_trial[1]))
        return by_trial

    def summary(self, status: Status, warnings: Sequence[str]) -> Summary:
        decided = self._decisions[:UNDECIDED].sum(axis=0)
        by_node = [
            NodeSummary(
                id=name,
                decisions=dict(zip(DECISIONS, self._decisions[:, node].tolist(), strict=True)),
                errors=int(self._errors[node]) if self._scored[node] else None,
                mean_stopping_time=share(self._slot_sums[node], decided[node]),
            )
            for node, name in enumerate(self._ids)
        ]
        summary = Summary(
            status=status,
            nodes=len(self._ids),
            trials=self.trials,
            decisions=dict(zip(DECISIONS, self._decisions.sum(axis=1).tolist(), strict=True)),
            error_rate=share(self._errors.sum(), self._scored.sum()),
            error_rate_ci=self._error.rate_interval(),
            mean_stopping_time=share(self._slot_sums.sum(), decided.sum()),
            mean_stopping_time_ci=self._stopping_time.mean_interval(),
            scored_trials=self._scored_trials,
            false_alarm_rate=self._error_under[H0].value,
            false_alarm_rate_ci=self._error_under[H0].rate_interval(),
            miss_rate=self._error_under[H1].value,
            miss_rate_ci=self._error_under[H1].rate_interval(),
            warnings=[*warnings, *self._own_warnings()],
            by_node=by_node,
        )
        if self._scenario.test.rule == "cusum":
            delay_ci = None if self._scenario.is_monitor else self._delay.mean_interval()
            summary.cusum = CusumSummary(
                false_alarms=int(self._errors.sum()),
                detections=int(self._delay.count),
                slots_under_h0=self._h0_slots,
                mean_slots_between_false_alarms=share(self._h0_slots, self._errors.sum()),
                mean_detection_delay=self._delay.value,
                mean_detection_delay_ci=delay_ci,
            )
        if self.truth.is_known and not self._from_slot and (self._is_one_stretch or summary.cusum):
            total = self.truth.events_until(self.slots) if self._is_one_stretch else 0
            events = self._events.summary(total + self._events_in_trials)
            summary.events = events
            if events.missed:
                was, it = ("was", "it") if events.missed == 1 else ("were", "they")
                summary.warnings.append(
                    f"{events.missed:,} of {counted(events.total, 'event')} {was} missed: no node "
                    f"said h1 while {it} lasted."
                )
        return summary

    def _own_warnings(self) -> list[str]:
        if not self._out_of_slots:
            return []
        return [
            f"{counted(self._out_of_slots, 'record')} reached test.max_slots = "
            f"{self._scenario.test.max_slots:,} undecided. The error rates and the mean stopping "
            "time leave such records out, so that time is too short."
        ]


def share(part: SupportsFloat, whole: SupportsFloat) -> float | None:
    return float(part) / float(whole) if whole else None
