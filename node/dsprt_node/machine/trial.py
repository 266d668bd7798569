"""One trial at one node. Each slot takes a sample, runs q sub-rounds, and applies the rule."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from dsprt import pacing, trials
from dsprt.faults import Absence, Fate, LinkFaults, absence_at, absences
from dsprt.limits import ENDLESS
from dsprt.rules import RULES
from dsprt.schemes import SCHEMES
from dsprt.wire.control import Assignment, Injected, Tick
from dsprt.wire.records import Alarm, Decision, Outcome, Sample
from dsprt_node.machine.clock import RunClock
from dsprt_node.machine.exchange import Exchange
from dsprt_node.machine.journal import Journal
from dsprt_node.machine.outputs import Verdict
from dsprt_node.machine.samples import Samples

_SLOTS_AT_ONCE = 64
"""A node that need not wait for anyone still returns to its sockets this often."""
_RECENT_SLOTS = 256


@dataclass(frozen=True)
class Parts:
    """What outlasts a trial."""

    name: str
    assignment: Assignment
    samples: Samples
    exchange: Exchange
    journal: Journal
    clock: RunClock
    verdicts: list[Verdict]


class Trial:
    def __init__(
        self, parts: Parts, tick: Tick, injected: Sequence[Injected], now_s: float
    ) -> None:
        given = self._given = parts.assignment
        self._parts, self._exchange, self._counters = parts, parts.exchange, parts.journal.counters
        self._tick, self._opened_s = tick, now_s
        self.number, self.granted, self.limit = tick.trial, tick.granted, tick.limit
        self.slot = 0
        """The last slot completed."""
        self.closed = False
        self.outcome: Outcome | None = None
        self.crash: Absence | None = None
        """The planned crash for which the process must now end."""
        self.paused_until = 0
        self.recent: deque[tuple[int, float]] = deque(maxlen=_RECENT_SLOTS)
        self._missing: deque[int] = deque(maxlen=_RECENT_SLOTS)
        self._absences = absences(given.faults, given.node)
        self._sub_round, self._began_s, self._missed, self._llr, self._level = (
            0,
            now_s,
            False,
            0.0,
            0.0,
        )
        self._rule = RULES[given.rule](given.a or inf, given.b)

        rejoin = given.rejoin if given.rejoin and given.rejoin.trial == tick.trial else None
        weights = {link.node: link.weight for link in self._exchange.links}
        self.agent = SCHEMES[given.scheme].agent(given.life, given.size, weights, bool(rejoin))
        self._decided = bool(rejoin and rejoin.decided)
        self._joining = bool(rejoin and rejoin.slot is None)
        self._may_resample = self._joining and not given.period_s
        self._born = 1
        self._exchange.begin_trial(tick.trial)
        self.inject(injected)
        if self._may_resample:
            self._exchange.wait_for_news(now_s)
        elif rejoin and rejoin.slot is not None:
            self._start_in(rejoin.slot)

    @property
    def finished(self) -> bool:
        return self.slot >= self.limit

    def inject(self, injected: Sequence[Injected]) -> None:
        given, links = self._given, self._exchange.links
        faults = [*enumerate(given.faults), *((order.number, order.fault) for order in injected)]
        self._faults: LinkFaults | None = None
        if faults and links:
            arcs = np.full(len(links), given.node), np.array([link.node for link in links])
            self._faults = LinkFaults(faults, given.seed, given.q, arcs, [self.number]) or None

    def close(self, last: int) -> None:
        """The last node stopped in this slot. All run up to it, so that nobody waits in vain."""
        if not self.closed:
            self.closed = True
            self.granted = self.limit = min(self.limit, last)
            self._counters.missing_samples -= sum(slot > last for slot in self._missing)

    def interrupt(self, now_s: float) -> None:
        self._settle("undecided", trials.INTERRUPTED, now_s)
        self.close(self.slot)

    def advance(self, now_s: float) -> float:
        """Do all that can be done now. Returns when to be called again, if no frame comes first."""
        given, exchange, enough = self._given, self._exchange, self.slot + _SLOTS_AT_ONCE
        if exchange.is_overtaken and not (self.closed or given.period_s or self.granted == ENDLESS):
            return inf  # The tick that closes this trial is on its way.
        while self.slot < self.limit and not self.crash:
            if not self._sub_round:
                if self.slot >= enough:
                    return now_s
                if (wake_s := self._begin_slot(now_s)) is not None:
                    return wake_s
            elif exchange.all_heard:
                self._end_sub_round(now_s)
            elif not given.period_s:
                if exchange.catch_up_slot <= self.slot + 2:
                    return inf
                self._end_sub_round(now_s)
            elif now_s < (due_s := self._deadline_s()):
                return due_s
            else:
                self._missed = True
                self._end_sub_round(now_s)
        if self.finished:
            exchange.stop_waiting()
            self._settle("undecided", self._tick.limit_reason, now_s)
        return inf

    def _begin_slot(self, now_s: float) -> float | None:
        """Start the next slot, or pass over some. Returns when to try again, if it is too early."""
        given, slot = self._given, self.slot + 1
        if given.period_s:
            if now_s < (due_s := self._start_s(slot)):
                return due_s
            current = max(slot, int((now_s - self._start_s(1)) // given.period_s) + 1)
        else:
            current = self._exchange.catch_up_slot - 1
        if self._joining:
            return self._join(current)
        if not given.period_s and (slot > self.granted or self._parts.journal.outbox.is_full):
            return inf
        if self._absences and (away := absence_at(self._absences, slot)):
            self._go_away(away, now_s)
        elif current > slot:
            self._skip_to(current)
        else:
            self._began_s = due_s if given.period_s else now_s
            self._sample(slot)
            self._begin_sub_round(1, now_s)
        return None

    def _join(self, current: int) -> float | None:
        """An unplanned restart: carry on from where the others are."""
        if self._given.period_s:
            self._start_in(current + 1)
        elif self._exchange.all_heard:
            known = [link.first_heard for link in self._exchange.links]
            slots = [slot for trial, slot in known if trial == self.number]
            self._start_in(max([self._tick.front, *slots]) + 1)
        else:
            return inf
        return None

    def _start_in(self, slot: int) -> None:
        self._joining, self._born = False, slot
        self._pass_over(slot - 1)

    def _pass_over(self, last: int) -> None:
        self.slot = min(last, self.limit)
        self._exchange.pass_over(self.slot)

    def _go_away(self, away: Absence, now_s: float) -> None:
        is_new = away.first >= self._born and not self.closed
        if away.last >= self._tick.limit:
            self._settle("undecided", trials.DOWN, now_s)
        if is_new:
            self._parts.journal.count_fault(away.number)
        if is_new and away.crash:
            self.crash = away
        else:
            self._pass_over(away.last)

    def _skip_to(self, slot: int) -> None:
        """The node is behind the clock or its neighbours. It does not make them wait."""
        planned = (away.first for away in self._absences if away.first > self.slot)
        skipped = min(slot - 1, self.limit, next(planned, ENDLESS) - 1) - self.slot
        self._pass_over(self.slot + skipped)
        self._counters.missing_samples += skipped
        self._counters.deadline_misses += skipped if self._given.period_s else 0
        for link in self._exchange.links:
            link.left_behind = True

    def _sample(self, slot: int) -> None:
        llr = None
        if slot > self.paused_until and (not self._may_resample or self._is_unused(slot)):
            llr = self._parts.samples.llr(self.number, slot, self._tick.offset + slot)
        if llr is None:
            self._counters.missing_samples += 1
            self._missing.append(slot)
        self._llr = llr or 0.0
        self.agent.add(self._llr, slot)

    def _is_unused(self, slot: int) -> bool:
        """Whether no neighbour can have had this slot's sample from the process before this one.

        A neighbour that was not under way when first heard may have been restarted too, and
        vouches for nothing. The old process did stay within what the coordinator had granted.
        """
        firsts = (link.first_heard for link in self._exchange.links)
        return all(t >= self.number and slot > (first or self._tick.granted) for t, first in firsts)

    def _begin_sub_round(self, sub_round: int, now_s: float) -> None:
        slot, self._sub_round = self.slot + 1, sub_round
        agent = self.agent if slot > self.paused_until else None
        fate = self._fate(slot, sub_round) if self._faults and agent else None
        self._exchange.send(slot, sub_round, agent, fate, now_s)
        if self._given.period_s and now_s > self._deadline_s():
            self._missed = True

    def _fate(self, slot: int, sub_round: int) -> Fate:
        assert self._faults
        fate = self._faults.fate(slot, sub_round)
        for number, _, struck in fate.struck:
            self._parts.journal.count_fault(number, int(np.count_nonzero(struck)))
        return fate

    def _end_sub_round(self, now_s: float) -> None:
        heard, awake = self._exchange.collect(), self.slot >= self.paused_until
        if awake:
            self.agent.absorb(heard)
        if self._sub_round < self._given.q:
            self._begin_sub_round(self._sub_round + 1, now_s)
            return
        counters, took_s = self._counters, now_s - self._began_s
        counters.slots += 1
        counters.slot_time_sum_s += took_s
        if took_s > counters.slot_time_max_s:
            counters.slot_time_max_s = took_s
        counters.deadline_misses += self._missed
        self.slot, self._sub_round, self._missed = self.slot + 1, 0, False
        if awake:
            self._apply_rule(now_s)

    def _apply_rule(self, now_s: float) -> None:
        given, slot, outbox = self._given, self.slot, self._parts.journal.outbox
        self._level = level = float(self._rule.level(self.agent.statistic(), self.agent.inherited))
        self.recent.append((slot, level))
        if given.tracing.covers(self.number, slot):
            outbox.add(Sample(self.number, slot, given.node, self._llr, level))
        if self._decided or self.closed or not self._rule.stops(level):
            return
        decision: Decision = "h1" if level > 0 else "h0"
        self._parts.verdicts.append(Verdict(self._parts.name, decision, self.number, slot, level))
        if given.monitor:
            outbox.add(Alarm(slot, given.node, level, self._age_s(now_s)))
            self._rule.rearm(True)
        else:
            self._settle(decision, None, now_s)

    def _settle(self, decision: Decision, reason: str | None, now_s: float) -> None:
        """Make this node's one record of the trial, unless it or the coordinator has."""
        if not (self._decided or self.closed):
            where = self.number, self._given.node, decision, self.slot, self._level, reason
            self._decided, self.outcome = (
                True,
                Outcome(*where, self._tick.offset, self._age_s(now_s)),
            )
            self._parts.journal.outbox.add(self.outcome)

    def _age_s(self, now_s: float) -> float:
        return now_s - (self._start_s(1) if self._given.period_s else self._opened_s)

    def _start_s(self, slot: int) -> float:
        opened_s = (self._parts.clock.epoch_s or 0.0) + (self._tick.opened_s or 0.0)
        return opened_s + pacing.start_s(self._given.period_s, slot)

    def _deadline_s(self) -> float:
        place = self._given.q, self.slot + 1, self._sub_round
        return self._start_s(1) + pacing.deadline_s(self._given.period_s, *place)
