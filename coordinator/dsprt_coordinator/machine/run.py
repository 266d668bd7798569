"""A run under way: send ticks, receive statuses, and report members' failures to the sink."""

from math import inf
from typing import Literal

from dsprt.common.plurals import counted
from dsprt.errors import EXIT_FAILED, EXIT_FINISHED, EXIT_INTERRUPTED
from dsprt.experiment.plan import Plan
from dsprt.outputs.wire.codec import MAX_TEXT_CHARS, encode
from dsprt.outputs.wire.control import (
    HEARTBEAT_S,
    SILENCE_S,
    Ack,
    Dismiss,
    Hello,
    MemberStatus,
    Message,
    SinkAssignment,
)
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import End, Ending, Event
from dsprt_coordinator.machine.assignments import Assignments
from dsprt_coordinator.machine.bulletins import BulletinRelay
from dsprt_coordinator.machine.members import SINK_INDEX, CoordinatorOutputs, Member, Members
from dsprt_coordinator.machine.revisions import missing_safeguard
from dsprt_coordinator.machine.scheduler import TrialScheduler

_RESTART_S = 20.0
"""How long the run waits for a new process after a planned crash."""
_FINISH_S = 5.0
"""How long a run that was cut short waits for the nodes' last records."""
_EXITS: dict[Ending, Literal[0, 1, 130]] = {
    "complete": EXIT_FINISHED,
    "interrupted": EXIT_INTERRUPTED,
    "failed": EXIT_FAILED,
}


class ActiveRun:
    def __init__(
        self,
        plan: Plan,
        number: int,
        life: int,
        members: Members,
        outputs: CoordinatorOutputs,
        wait_s: float,
        now_s: float,
    ) -> None:
        """`life` tells this coordinator's batches from those of an earlier one of the same run."""
        self.number = number
        self.assignments = Assignments(plan, members)
        self.dismissal: Dismiss | None = None
        """Set once the members may go."""
        self._plan = plan
        self._members = members
        self._outputs = outputs
        self._wait_s = wait_s
        self._outbox = Outbox(number, life)
        self._scheduler = TrialScheduler(plan, self._outbox, members.newest_tick(now_s), now_s)
        self._relay = BulletinRelay(plan, members, outputs) if plan.scenario.is_monitor else None
        self._resumed_in = 0
        self._heartbeat_s = now_s + HEARTBEAT_S
        self._progress_s = now_s
        self._finish_by_s = inf
        self._failure = ""
        self._caught_up_s = 0.0
        self._is_stored = self._is_resumed = self._end_sent = False
        self._needs_scheduling = True
        """Whether something has happened that the scheduler must see before the next heartbeat.

        Scheduling looks at every member, which is too slow to do for each status in a large
        network.
        """

    def begin(self, is_resumed: bool, cause: str, now_s: float) -> None:
        """`cause` is what became of the coordinator before this one, if that is known."""
        members = self._members.by_index.values()
        self._is_resumed = is_resumed
        self._members.is_sink_assumed = not self._members.sink
        if is_resumed or cause:
            self._resumed_in = self._scheduler.tick.trial if is_resumed else 0
            self._log_event("unplanned", "The coordinator was restarted", now_s, _because(cause))
        for member in members:
            for outcome in (*member.hello.outcomes, member.status.outcome):
                self._scheduler.record_outcome(outcome)
        for member in members:
            self._register(member, None, now_s)
        for index in self._members.missing():
            self._log_event("unplanned", f"{self._members.title(index)} was missing", now_s)
        self._broadcast(now_s)

    def admit(self, member: Member, before: Member | None, now_s: float) -> None:
        """Add a member after the start. If it knows of a later trial, the run moves to that."""
        theirs, ours = member.hello.tick, self._scheduler.tick
        if theirs and theirs.trial > ours.trial and not ours.ending:
            self._scheduler = TrialScheduler(self._plan, self._outbox, theirs, now_s)
        self.assignments.invalidate_rosters()
        self._needs_scheduling = True
        if not before:
            self._log_event("note", f"{self._members.title(member.index)} joined late", now_s)
        self._register(member, before, now_s)
        self._broadcast(now_s)

    def receive(self, member: Member, message: Message, now_s: float) -> None:
        """Raises ProtocolError."""
        if isinstance(message, MemberStatus) and message.run not in (0, self.number):
            self._send_assignment(member)
        elif isinstance(message, MemberStatus):
            self._caught_up_s += self._scheduler.catch_up(message.clock_s, now_s)
            self._on_status(member, message, now_s)
        elif isinstance(message, Hello):
            if message.tick and member.index != SINK_INDEX:  # Released nodes say it only here.
                self._caught_up_s += self._scheduler.catch_up(message.tick.clock_s, now_s)
            self._send_assignment(member)
        elif isinstance(message, Ack) and member.index == SINK_INDEX:
            self._is_stored = self._needs_scheduling = True
            self._outbox.acknowledge(message.number)

    def abort(self, ending: Literal["interrupted", "failed"], why: str, now_s: float) -> None:
        if not self._scheduler.tick.ending:
            self._failure = why
            self._finish_by_s = now_s + _FINISH_S
            if why:
                self._outbox.add(Event(self._scheduler.clock_s(now_s), why, None, "unplanned"))
            self._scheduler.end(ending, now_s)
            self._needs_scheduling = True
            self._broadcast(now_s)

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        is_heartbeat = now_s >= self._heartbeat_s
        if is_heartbeat:
            self._check_silence(now_s)
            self._check_progress(now_s)
            self._report_catching_up(now_s)
            if self._relay:
                self._relay.on_heartbeat(now_s)
        if self._needs_scheduling or is_heartbeat:
            self._advance_scheduler(now_s)
        sink = self._members.sink
        frame = self._outbox.next_frame(now_s) if sink else None
        if sink and frame:
            self._outputs.frames.append((sink.origin.routing_id, frame))
        if is_heartbeat:
            self._heartbeat_s = now_s + HEARTBEAT_S
        return self._heartbeat_s

    def _advance_scheduler(self, now_s: float) -> None:
        self._needs_scheduling = False
        present = [member for member in self._members.nodes if not member.lost]
        in_step = all(m.status.leaving or self.assignments.has_current_roster(m) for m in present)
        if self._scheduler.advance(present, in_step, now_s) or now_s >= self._heartbeat_s:
            self._broadcast(now_s)
        ending = self._scheduler.tick.ending
        if ending:
            self._needs_scheduling = True
            self._finish(ending, present, now_s)

    def _on_status(self, member: Member, status: MemberStatus, now_s: float) -> None:
        old = member.status
        name = self._members.title(member.index)
        if status.undelivered and not old.undelivered:
            old.undelivered = status.undelivered
            records, alarms = status.undelivered
            self._warn(
                f"{name} ended while the sink was away. It lost {counted(records, 'record')}, "
                f"including {counted(alarms, 'alarm')}.",
                now_s,
            )
        if not member.update(status):
            return
        self._needs_scheduling |= member.lost or not self._scheduler.is_routine(old, status)
        self._scheduler.record_outcome(status.outcome)
        if self._relay and member.index != SINK_INDEX:
            self._relay.on_status(member, self._scheduler.clock_s(now_s), now_s)
        if status.failure:
            self.abort("failed", f"{name}: {status.failure}"[:MAX_TEXT_CHARS], now_s)
        if member.index == SINK_INDEX and _for_rosters(old) != _for_rosters(status):
            self.assignments.invalidate_rosters()
            self._broadcast(now_s)
        if status.leaving == "crash":
            self._log_event(
                "note", f"{name} crashed as planned", now_s, f", after slot {status.slot}"
            )
        elif status.leaving and not self._scheduler.tick.ending:
            member.lost = True
            self._log_event("unplanned", f"{name} was stopped", now_s)
        elif member.lost:
            member.lost = False
            self._log_event("note", f"{name} was back", now_s)

    def _register(self, member: Member, before: Member | None, now_s: float) -> None:
        scheduler = self._scheduler
        is_new = member.hello.life is None
        is_new_node = is_new and member.index != SINK_INDEX
        if is_new_node:
            member.rejoin = scheduler.rejoin(
                member.index, before, scheduler.tick.trial != self._resumed_in
            )
            if before or self._resumed_in:
                member.assign_new_life(len(self._plan.graph))
        planned = before and before.status.leaving == "crash"
        # A process that is in the run already repeats its `cause` to each new coordinator, so the
        # cause is reported only for a new process.
        if (member.hello.cause and is_new) or (before and not planned):
            name = self._members.title(member.index)
            self._log_event(
                "unplanned", f"{name} was restarted", now_s, _because(member.hello.cause)
            )
        if is_new_node and not (before and before.hello.revision == member.hello.revision):
            self._warn_if_outdated(member, now_s)
        if is_new_node and not planned:
            model = self._plan.scenario.sensor(member.hello.id).model
            self._warn(member.hello.model_conflict(model), now_s)
        self._send_assignment(member)

    def _warn_if_outdated(self, member: Member, now_s: float) -> None:
        lack = missing_safeguard(self._plan, member.hello)
        if lack:
            name = self._members.title(member.index)
            self._warn(
                f"{name} runs an older dsprt, which does not {lack}. Upgrade it there.", now_s
            )

    def _warn(self, text: str, now_s: float) -> None:
        if text:
            self._outputs.log.append(text)
            self._outbox.add(Event(self._scheduler.clock_s(now_s), text, None, "warning"))

    def _send_assignment(self, member: Member) -> None:
        if member.index == SINK_INDEX:
            self._outputs.send(
                member.origin,
                SinkAssignment(self.number, self._plan, self._is_stored, self._is_resumed),
            )
        else:
            self._outputs.send(member.origin, self.assignments.assignment(member, self.number))

    def _broadcast(self, now_s: float) -> None:
        frame = encode(self._scheduler.stamped_tick(now_s))
        is_heartbeat = now_s >= self._heartbeat_s
        for member in self._members.by_index.values():
            if member.index != SINK_INDEX and not self.assignments.has_current_roster(member):
                self._outputs.send(member.origin, self.assignments.roster(member.index))
            if is_heartbeat or not (member.lost or member.index == SINK_INDEX):
                self._outputs.frames.append((member.origin.routing_id, frame))

    def _check_silence(self, now_s: float) -> None:
        members = self._members
        was_suspended = now_s - self._heartbeat_s > members.patience_s / 2
        for member in members.by_index.values():
            allowed_s = _RESTART_S if member.status.leaving else members.patience_s
            if was_suspended:
                member.heard_s = now_s
            elif not member.lost and now_s - member.heard_s >= allowed_s:
                member.lost = True
                name = members.title(member.index)
                self._log_event("unplanned", f"{name} had been silent for {allowed_s:g} s", now_s)
        is_deserted = all(now_s - member.heard_s >= self._wait_s for member in members.nodes)
        if is_deserted and not members.may_be_absent:
            self.abort("failed", f"No node has been heard for {self._wait_s:g} s.", now_s)

    def _report_catching_up(self, now_s: float) -> None:
        lag_s = self._caught_up_s
        self._caught_up_s = 0.0
        if lag_s > SILENCE_S:
            what = f"The coordinator's clock was {lag_s:.1f} s behind the nodes', and caught up"
            self._log_event("unplanned", what, now_s, ". Its host may have been asleep")

    def _check_progress(self, now_s: float) -> None:
        nodes = self._members.nodes
        is_stuck = self._outbox.is_full or any(m.status.stuck and not m.lost for m in nodes)
        if self._members.may_be_absent and self._plan.scenario.clock.period:
            is_stuck = False  # A paced monitor watches and acts without its store.
        if not is_stuck and self._finish_by_s == inf:
            self._progress_s = now_s
        elif now_s - self._progress_s >= self._wait_s + _FINISH_S:
            reason = f"The sink has stored nothing for {self._wait_s:g} s. See its log."
            self.dismissal = Dismiss(EXIT_FAILED, reason)

    def _finish(self, ending: Ending, present: list[Member], now_s: float) -> None:
        """Store the run's end once the nodes are done, and then set `dismissal`.

        No member may exit before the sink has stored everything, because Docker Compose would then
        stop the sink too.
        """
        self._finish_by_s = min(self._finish_by_s, now_s + self._wait_s)
        all_done = all(member.status.done or member.status.leaving for member in present)
        if not self._end_sent and (all_done or now_s >= self._finish_by_s):
            self._end_sent = True
            self._scheduler.fill_missing_outcomes()
            self._outbox.add(End(ending, self._scheduler.elapsed_s))
        elif self._end_sent and not self._outbox:
            self.dismissal = Dismiss(_EXITS[ending], self._failure)
        elif ending != "complete" and now_s >= self._finish_by_s + _FINISH_S:
            self._outputs.log.append("The sink has not stored the end of the run.")
            self.dismissal = Dismiss(_EXITS[ending], self._failure)

    def _log_event(
        self, kind: Literal["unplanned", "note"], what: str, now_s: float, why: str = ""
    ) -> None:
        clock_s = self._scheduler.clock_s(now_s)
        tick = self._scheduler.tick
        trial = "at the end" if tick.ending else f"in trial {tick.trial}"
        text = f"{what} {trial}, {max(0.0, clock_s):.1f} s into the run{why}."[:MAX_TEXT_CHARS]
        self._outputs.log.append(text)
        if not self._end_sent:
            self._outbox.add(Event(clock_s, text, None, kind))


def _for_rosters(sink: MemberStatus) -> tuple[object, ...]:
    return sink.injected, sink.upkeep, sink.watched


def _because(cause: str) -> str:
    return f": the process before it {cause}" if cause else ""
