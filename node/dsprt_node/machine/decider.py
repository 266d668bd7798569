"""Apply the stopping rule to each slot's statistic, and make a node's one record of a trial."""

from collections import deque
from math import inf

import numpy as np

from dsprt.outputs.wire.control import Assignment, Tick
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import Alarm, Decision, Outcome, Sample
from dsprt.outputs.wire.states import StateMachine, TrialState
from dsprt.pipeline.schemes import Scheme
from dsprt.pipeline.schemes.base import SeparableScheme
from dsprt.pipeline.sensing.limits import LimitWatch
from dsprt.pipeline.trimming import start_rule
from dsprt_node.machine.clock import SlotSchedule
from dsprt_node.machine.incidents import IncidentReporter
from dsprt_node.machine.outputs import DecisionNotice

_RECENT_SLOTS = 256
"""The most levels that one update of the live page can hold."""
_TESTING = TrialState.TESTING  # The slot loop uses this, since reading an enum's member is slow.


class Decider:
    def __init__(
        self,
        name: str,
        assignment: Assignment,
        outbox: Outbox,
        decisions: list[DecisionNotice],
        tick: Tick,
        schedule: SlotSchedule,
        state: StateMachine[TrialState],
        incidents: IncidentReporter | None,
    ) -> None:
        self._state, self._incidents = state, incidents
        self.outcome: Outcome | None = None
        self.recent: deque[tuple[int, float]] = deque(maxlen=_RECENT_SLOTS)
        """Slots and their levels, for the live page."""
        self._assignment = assignment
        self._name = name
        self._outbox = outbox
        self._decisions = decisions
        self._trial = tick.trial
        self._offset = tick.offset
        self._schedule = schedule
        self._rule = start_rule(
            assignment.rule, assignment.a or inf, assignment.b, assignment.tolerate
        )
        self._level = 0.0
        limits = assignment.model.limits
        self._limits = LimitWatch(limits) if limits else None

    def apply_rule(
        self, slot: int, reading: float, kind: int, llr: float, scheme: Scheme, now_s: float
    ) -> None:
        """Trace a completed slot. If a threshold is crossed, record a decision or an alarm."""
        assignment = self._assignment
        if assignment.tolerate:
            assert isinstance(scheme, SeparableScheme)
            level = float(self._rule.level(*scheme.by_sensor()))
        else:
            level = float(self._rule.level(scheme.statistic(), scheme.inherited))
        self._level = level
        self.recent.append((slot, level))
        if assignment.tracing.covers(self._trial, slot):
            self._outbox.add(Sample(self._trial, slot, assignment.node, llr, level), can_wait=True)
        is_testing = self._state.current is _TESTING
        stops = is_testing and self._rule.stops(level)
        is_breach = False
        if self._limits and is_testing:
            is_breach = self._limits.breaches(np.array([reading]), np.array([kind]), slot).item()
        if self._incidents:
            self._incidents.add(slot, reading, llr, level, scheme, stops, is_breach)
        if not (stops or is_breach):
            return
        decision: Decision = "h1" if level > 0 or is_breach else "h0"
        self._decisions.append(DecisionNotice(self._name, decision, self._trial, slot, level))
        if assignment.monitor:
            self._outbox.add(Alarm(slot, assignment.node, level, self._schedule.age_s(now_s)))
            self._rule.rearm(stops)
        else:
            self.record_outcome(decision, slot, None, now_s)

    def record_outcome(
        self, decision: Decision, slot: int, reason: str | None, now_s: float
    ) -> None:
        """Record how the trial ended at this node, unless that is recorded or it is closed."""
        if self._state.current is _TESTING:
            node = self._assignment.node
            age_s = self._schedule.age_s(now_s)
            self._state.move_to(TrialState.RECORDED)
            self.outcome = Outcome(
                self._trial, node, decision, slot, self._level, reason, self._offset, age_s
            )
            # The record can wait, because the next status carries it to the coordinator, which
            # passes it on to the sink.
            self._outbox.add(self.outcome, can_wait=True)
