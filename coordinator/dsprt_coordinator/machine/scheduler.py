"""Opens and closes trials, and decides how far the nodes may run."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from dsprt.experiment import trial_end
from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario.durations import seconds
from dsprt.network.faults.fault import Absence, absences
from dsprt.outputs.wire.control import CLOCK_LAG_S, SLOTS_AHEAD, MemberStatus, Rejoin, Tick
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import Ending, Outcome
from dsprt_coordinator.machine.members import Member

_FIRST_LEAD_S = 0.25
"""The first paced trial is announced this long before it starts, so that links can connect."""
_LEAD_S = 0.01
"""Later ones are announced at least this long before, so that the tick gets there first."""


class TrialScheduler:
    def __init__(self, plan: Plan, outbox: Outbox, resumed: Tick | None, now_s: float) -> None:
        self._plan, self._outbox = plan, outbox
        self._period_s = seconds(plan.scenario.clock.period)
        self._crashes = [
            (node, away)
            for node in range(len(plan.graph))
            for away in absences(plan.faults, node)
            if away.crash
        ]
        self._outcomes: dict[int, Outcome] = {}
        self.tick = resumed or self._pending(1, 0, 0)
        self._epoch_s = now_s - resumed.clock_s if resumed and resumed.clock_s else None
        self.elapsed_s = self.clock_s(now_s)
        if resumed and resumed.granted and resumed.opened_s is None:
            self._open(now_s)

    def clock_s(self, now_s: float) -> float:
        """The time since slot 1 of trial 1 was due."""
        return 0.0 if self._epoch_s is None else now_s - self._epoch_s

    def catch_up(self, clock_s: float | None, now_s: float) -> float:
        """Take a node's reading of the clock if ours is behind. Returns by how much it was.

        A host's monotonic clock stands still while it sleeps, but the nodes have gone on.
        """
        lag_s = (clock_s or 0.0) - self.clock_s(now_s)
        if not (self._period_s and clock_s) or self._epoch_s is None or lag_s <= CLOCK_LAG_S:
            return 0.0
        self._epoch_s -= lag_s
        return lag_s

    def stamped_tick(self, now_s: float) -> Tick:
        return replace(self.tick, clock_s=self.clock_s(now_s))

    def record_outcome(self, outcome: Outcome | None) -> None:
        """Note a node's outcome, and send it to the sink in case the node dies before it does."""
        if outcome and outcome.trial == self.tick.trial and outcome.node not in self._outcomes:
            self._outcomes[outcome.node] = outcome
            self._outbox.add(outcome)

    def is_routine(self, old: MemberStatus, new: MemberStatus) -> bool:
        """Whether only the member's slot has changed, and is still far below the granted one."""
        is_far = new.slot + SLOTS_AHEAD // 2 < self.tick.granted
        moved_on = replace(
            old, slot=new.slot, clock_s=new.clock_s, incident=new.incident, bulletin=new.bulletin
        )
        return is_far and moved_on == new

    def rejoin(self, node: int, before: Member | None, surely_unopened: bool) -> Rejoin | None:
        """What a node's new process must know of the present trial. None if it has not opened."""
        if not self.tick.granted and surely_unopened:
            return None
        status = before.status if before and before.status.trial == self.tick.trial else None
        rejoin = Rejoin(self.tick.trial, node in self._outcomes, status.back_in if status else None)
        if status:
            rejoin.incident = status.incident
        elif before and before.rejoin:  # That process ended before it had run a slot.
            rejoin.incident = before.rejoin.incident
        return rejoin

    def advance(self, members: Sequence[Member], in_step: bool, now_s: float) -> bool:
        """Returns whether the tick has changed.

        `members` are the nodes that are not lost. They are in step if each knows its neighbours.
        """
        before = self.tick.trial, self.tick.granted
        if self.tick.granted and members:
            self._run(members, in_step, now_s)
        ready = in_step and members and not any(member.status.leaving for member in members)
        if ready and not (self.tick.granted or self.tick.ending or self._outbox.is_full):
            self._open(now_s)
            self._grant(members)
        return before != (self.tick.trial, self.tick.granted)

    def end(self, ending: Ending, now_s: float) -> None:
        if not self.tick.ending:
            self.tick.ending = ending
            self.elapsed_s = max(0.0, self.clock_s(now_s))

    def fill_missing_outcomes(self) -> None:
        """At the end of the run, make sure that the last trials appear in the store.

        All outcomes of the previous trial may have been lost with an earlier coordinator, so a
        placeholder is sent for it. The sink ignores that if it has the real one.
        """
        self._fill_in(trial_end.INTERRUPTED)
        tick = self.tick
        if tick.trial > 1:
            offset = max(0, tick.offset - tick.previous_last)
            self._outbox.add(
                Outcome(tick.trial - 1, 0, "undecided", 0, None, trial_end.LOST, offset, None)
            )

    def _fill_in(self, reason: str) -> None:
        """Give every node without one its record of the open trial."""
        tick = self.tick
        if not tick.granted:
            return
        for node in range(len(self._plan.graph)):
            self.record_outcome(
                Outcome(tick.trial, node, "undecided", 0, None, reason, tick.offset, None)
            )

    def _run(self, members: Sequence[Member], in_step: bool, now_s: float) -> None:
        tick = self.tick
        if tick.ending:
            return
        tick.front = max(tick.front, *map(self._slot, members))
        if any(member.index not in self._outcomes for member in members):
            if in_step:
                self._grant(members)
            return
        last = max(1, *(outcome.slot for outcome in self._outcomes.values()))
        reach = last if self._period_s else tick.granted
        if self._crashes and any(away.first <= reach for away in self._crashes_ahead(members)):
            return  # A node that is about to crash must not be counted on for the next trial.
        self._fill_in(trial_end.ABSENT)
        self._outcomes = {}
        self.elapsed_s = self.clock_s(now_s)
        self.tick = self._pending(tick.trial + 1, tick.offset + last, last)

    def _crashes_ahead(self, members: Sequence[Member]) -> list[Absence]:
        slots = {
            member.index: self._slot(member) for member in members if not member.status.leaving
        }
        return [away for node, away in self._crashes if slots.get(node, math.inf) < away.first]

    def _pending(self, trial: int, offset: int, previous_last: int) -> Tick:
        scenario, rows = self._plan.scenario, self._plan.rows
        if not trial_end.has_trial(scenario, rows, trial, offset):
            return Tick(trial=trial, offset=offset, previous_last=previous_last, ending="complete")
        limit, reason = trial_end.slot_limit(scenario, rows, offset)
        return Tick(
            trial=trial,
            offset=offset,
            limit=limit,
            limit_reason=reason,
            previous_last=previous_last,
        )

    def _open(self, now_s: float) -> None:
        """Set the trial's start. Paced, it is a multiple of the period, so reads stay even."""
        period_s = self._period_s
        if self._epoch_s is None:
            self._epoch_s = now_s + (_FIRST_LEAD_S if period_s else 0.0)
            start_s = 0.0
        elif period_s:
            start_s = math.ceil((self.clock_s(now_s) + _LEAD_S) / period_s) * period_s
        else:
            start_s = self.clock_s(now_s)
        self.tick.opened_s = start_s - self.tick.front * period_s

    def _grant(self, members: Sequence[Member]) -> None:
        """Raise the slot up to which the nodes may run. A paced trial is granted whole.

        Unpaced, the grant stops just before a planned crash until all nodes are there. It then
        stops at the crash's last slot until the new process has reached that.
        """
        tick = self.tick
        if self._period_s:
            tick.granted = tick.limit
            return
        slots = {member.index: self._slot(member) for member in members}
        leaving = {member.index for member in members if member.status.leaving}
        slowest = min((slots[node] for node in slots.keys() - leaving), default=tick.granted)
        limits = [tick.limit, slowest + SLOTS_AHEAD]
        for node, away in self._crashes:
            if node in slots and slowest < away.first - 1:
                limits.append(away.first - 1)
            elif slots.get(node, math.inf) < away.last:
                limits.append(away.last)
        tick.granted = max(tick.granted, min(limits))

    def _slot(self, member: Member) -> int:
        return member.status.slot if member.status.trial == self.tick.trial else 0
