"""One trial at one node. Each slot takes a sample, runs q sub-rounds, and applies the rule."""

from collections import deque
from dataclasses import dataclass
from math import inf, nan

from dsprt.experiment import trial_end
from dsprt.limits import ENDLESS
from dsprt.network.faults.fault import Absence, absence_at, absences
from dsprt.outputs.results.counts import wild_warning
from dsprt.outputs.wire.control import Assignment, Tick
from dsprt.outputs.wire.records import WildReading
from dsprt.outputs.wire.states import Position, StateMachine, TrialState
from dsprt.pipeline.schemes import SchemeDefinition
from dsprt.pipeline.sensing.conversion import MISSING, USUAL, WILD
from dsprt_node.machine.clock import RunClock, SlotSchedule
from dsprt_node.machine.decider import Decider
from dsprt_node.machine.exchange import Exchange
from dsprt_node.machine.health import HealthReporter
from dsprt_node.machine.incidents import IncidentReporter
from dsprt_node.machine.learning import Learning
from dsprt_node.machine.link import first_slot_after_restart, is_slot_unused
from dsprt_node.machine.outputs import DecisionNotice, Recorder
from dsprt_node.machine.samples import LlrStream

_SLOTS_AT_ONCE = 64
"""A node that need not wait for anyone still returns to its sockets this often."""
_UNUSUAL_REMEMBERED = 256
"""How many missing or wild readings are remembered, with their slots.

Those taken after the trial's last slot are subtracted from the counts when it closes. No node runs
this many slots past the last.
"""
# The slot loop uses these, since reading an enum's member is slow.
_TESTING, _CLOSED, _UNKNOWN = TrialState.TESTING, TrialState.CLOSED, Position.UNKNOWN


@dataclass(frozen=True)
class TrialContext:
    """The objects that a node keeps from one trial to the next."""

    name: str
    assignment: Assignment
    scheme: SchemeDefinition
    samples: LlrStream
    health: HealthReporter
    exchange: Exchange
    recorder: Recorder
    clock: RunClock
    decisions: list[DecisionNotice]
    incidents: IncidentReporter | None
    """Only a monitor has one."""
    learning: Learning | None


class Trial:
    def __init__(self, context: TrialContext, tick: Tick, now_s: float) -> None:
        assignment = self._assignment = context.assignment
        rejoin = assignment.rejoin
        if rejoin and rejoin.trial != tick.trial:
            rejoin = None
        self._context = context
        self._exchange = context.exchange
        self._counters = context.recorder.counters
        self._tick = tick
        self._schedule = SlotSchedule(assignment, context.clock, tick, now_s)
        self.scheme = context.scheme.start(assignment.node_info(tick.trial, bool(rejoin)))
        self._state = StateMachine(TrialState.TESTING)
        if rejoin and rejoin.decided:
            self._state.move_to(TrialState.RECORDED)
        self.decider = Decider(
            context.name,
            assignment,
            context.recorder.outbox,
            context.decisions,
            tick,
            self._schedule,
            self._state,
            context.incidents,
        )
        self.number = tick.trial
        self.granted = tick.granted
        self.limit = tick.limit
        self.slot = 0
        """The last slot completed."""
        self.crash: Absence | None = None
        """The planned crash for which the process must now end."""
        self.paused_until = 0
        self.latest_reading = 0, nan
        self._unusual: deque[tuple[int, int]] = deque(maxlen=_UNUSUAL_REMEMBERED)
        self._absences = absences(assignment.faults, assignment.node)
        self._first_slot = 1

        # The slot under way. Sub-round 0 is the time between two slots.
        self._sub_round = 0
        self._llr = 0.0
        self._began_s = now_s
        self._missed = False
        self._reading, self._kind = nan, MISSING
        self._learning: Learning | None = None
        """It is set while a learned model waits to hear its neighbours."""

        must_find_slot = bool(rejoin and rejoin.slot is None)
        self._position = StateMachine(Position.UNKNOWN if must_find_slot else Position.KNOWN)
        self._may_resample = must_find_slot and not assignment.period_s
        self._exchange.begin_trial(tick.trial)
        if self._may_resample:
            self._exchange.wait_for_positions(now_s)
        elif rejoin and rejoin.slot is not None:
            self._start_in(rejoin.slot)

    @property
    def finished(self) -> bool:
        return self.slot >= self.limit

    @property
    def is_closed(self) -> bool:
        return self._state.current is _CLOSED

    def close(self, last: int) -> None:
        """End the trial at slot `last`, in which the last node stopped.

        Every node still runs up to that slot, because its neighbours may be waiting for its
        messages.
        """
        if not self.is_closed:
            self._state.move_to(TrialState.CLOSED)
            self.granted = self.limit = min(self.limit, last)
            counters = self._counters
            past = [kind for slot, kind in self._unusual if slot > last]
            counters.missing_samples -= past.count(MISSING)
            counters.wild_readings -= past.count(WILD)
            if not counters.wild_readings:
                counters.first_wild = None

    def interrupt(self, now_s: float) -> None:
        self.decider.record_outcome("undecided", self.slot, trial_end.INTERRUPTED, now_s)
        self.close(self.slot)

    def advance(self, now_s: float) -> float:
        """Do all that can be done now. Returns when to be called again, if no frame comes first."""
        assignment = self._assignment
        exchange = self._exchange
        enough = self.slot + _SLOTS_AT_ONCE
        if exchange.neighbour_in_next_trial and not (
            self._state.current is _CLOSED or assignment.period_s or self.granted == ENDLESS
        ):
            return inf  # The tick that closes this trial is on its way.
        while self.slot < self.limit and not self.crash:
            if not self._sub_round:
                if self.slot >= enough:
                    return now_s
                wake_s = self._begin_slot(now_s)
                if wake_s is not None:
                    return wake_s
            elif not exchange.awaited:
                self._end_sub_round(now_s)
            elif not assignment.period_s:
                if exchange.catch_up_slot <= self.slot + 2:
                    return inf
                self._end_sub_round(now_s)
            else:
                due_s = self._schedule.deadline_s(self.slot + 1, self._sub_round)
                if now_s < due_s:
                    return due_s
                self._missed = True
                self._end_sub_round(now_s)
        if self.finished:
            exchange.awaited.clear()
            self.decider.record_outcome("undecided", self.slot, self._tick.limit_reason, now_s)
        return inf

    def _begin_slot(self, now_s: float) -> float | None:
        """Start the next slot, or pass over some. Returns when to try again, if it is too early."""
        is_paced = self._assignment.period_s > 0
        slot = self.slot + 1
        due_s = now_s
        current = self._exchange.catch_up_slot - 1
        if is_paced:
            due_s = self._schedule.start_s(slot)
            if now_s < due_s:
                return due_s
            current = max(slot, self._schedule.slot_at(now_s))
        if self._position.current is _UNKNOWN:
            return self._join(current)
        if not is_paced and (slot > self.granted or self._context.recorder.outbox.is_full):
            return inf
        away = absence_at(self._absences, slot) if self._absences else None
        if away:
            self._begin_absence(away, now_s)
        elif current > slot:
            self._skip_to(current)
        else:
            self._began_s = due_s
            self._sample(slot, now_s)
            self._begin_sub_round(1, now_s)
        return None

    def _sample(self, slot: int, now_s: float) -> None:
        tick = self._tick
        llr, kind, reading = 0.0, MISSING, nan
        learning = self._context.learning
        if learning:
            learning.begin_slot(now_s)
        is_new = not self._may_resample or is_slot_unused(slot, self._exchange.links, tick)
        if is_new and slot > self.paused_until:
            llr, kind, reading = self._context.samples.take(self.number, slot, tick.offset + slot)
            if learning:
                self._learning = learning
                self._exchange.sender.level = learning.model.level
            if self._context.health.is_on:
                self._context.health.add(tick, slot, llr, kind, reading)
        if kind != USUAL:
            self._unusual.append((slot, kind))
            self._counters.missing_samples += kind == MISSING
            if kind == WILD:
                self._count_wild(WildReading(self.number, slot, reading), now_s)
        if reading == reading:  # It is not NaN.
            self.latest_reading = slot, reading
        self._reading = reading
        self._kind = kind
        self._llr = llr
        weights = self._exchange.sender.weights(slot)
        if weights:
            self.scheme.use_weights(weights)
        self.scheme.add(llr, slot)

    def _count_wild(self, wild: WildReading, now_s: float) -> None:
        """Count a wild reading. Only the first, the tenth, the hundredth and so on are logged."""
        counters = self._counters
        counters.first_wild = counters.first_wild or wild
        counters.wild_readings += 1
        count = counters.wild_readings
        if str(count).rstrip("0") == "1":
            text = wild_warning(self._context.name, count, wild, "latest")
            self._context.recorder.log_event("note", text, now_s)

    def _begin_sub_round(self, sub_round: int, now_s: float) -> None:
        slot = self.slot + 1
        self._sub_round = sub_round
        scheme = self.scheme if slot > self.paused_until else None
        self._exchange.sender.is_undecided = self._state.current is _TESTING
        self._exchange.open(slot, sub_round, scheme, now_s)
        if self._assignment.period_s and now_s > self._schedule.deadline_s(slot, sub_round):
            self._missed = True

    def _end_sub_round(self, now_s: float) -> None:
        heard = self._exchange.close()
        is_unpaused = self.slot >= self.paused_until
        if self._learning:
            self._learning.compare(self._exchange.levels(self.slot + 1), now_s)
            self._learning = self._exchange.sender.level = None
        if is_unpaused:
            if self._exchange.restarted:
                self._exchange.announce_restarts(self.scheme)
            self.scheme.receive(heard)
        if self._sub_round < self._assignment.q:
            self._begin_sub_round(self._sub_round + 1, now_s)
            return
        counters = self._counters
        took_s = now_s - self._began_s
        counters.slots += 1
        counters.slot_time_sum_s += took_s
        if took_s > counters.slot_time_max_s:
            counters.slot_time_max_s = took_s
        counters.deadline_misses += self._missed
        self.slot += 1
        self._sub_round = 0
        self._missed = False
        if is_unpaused:
            self.decider.apply_rule(
                self.slot, self._reading, self._kind, self._llr, self.scheme, now_s
            )
            learning, incidents = self._context.learning, self._context.incidents
            if learning and incidents:
                learning.follow(incidents.own.is_changed)

    def _join(self, current: int) -> float | None:
        """After an unplanned restart, find the slot that the other nodes have reached."""
        if self._assignment.period_s:
            self._start_in(current + 1)
        elif self._exchange.awaited:
            return inf
        else:
            self._start_in(first_slot_after_restart(self._exchange.links, self._tick))
        return None

    def _start_in(self, slot: int) -> None:
        self._position.move_to(Position.KNOWN)
        self._first_slot = slot
        self._pass_over(slot - 1)

    def _begin_absence(self, away: Absence, now_s: float) -> None:
        is_new = away.first >= self._first_slot and not self.is_closed
        if away.last >= self._tick.limit:
            self.decider.record_outcome("undecided", self.slot, trial_end.DOWN, now_s)
        if is_new:
            self._context.recorder.count_fault(away.number)
        if is_new and away.crash:
            self.crash = away
        else:
            self._pass_over(away.last)

    def _skip_to(self, slot: int) -> None:
        """Jump ahead to catch up with the clock or the neighbours. Skipped samples are missing."""
        planned = (away.first for away in self._absences if away.first > self.slot)
        skipped = min(slot - 1, self.limit, next(planned, ENDLESS) - 1) - self.slot
        self._pass_over(self.slot + skipped)
        self._counters.missing_samples += skipped
        if self._assignment.period_s:
            self._counters.deadline_misses += skipped
        for link in self._exchange.links:
            link.left_behind = True

    def _pass_over(self, last: int) -> None:
        self.slot = min(last, self.limit)
        self._exchange.sender.pass_over(self.slot)
