"""The coordinator from gathering its members to dismissing them."""

from math import inf
from typing import Literal

from msgspec.structs import replace

from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_FINISHED,
    EXIT_INTERRUPTED,
    InputError,
    ProtocolError,
    listing,
)
from dsprt.plan import Plan
from dsprt.scenario.durations import seconds
from dsprt.wire.codec import VERSION, VersionError, decode, encode
from dsprt.wire.control import (
    HEARTBEAT_S,
    Ack,
    Charter,
    Dismiss,
    Hello,
    Message,
    Status,
    Wait,
)
from dsprt.wire.outbox import Outbox
from dsprt.wire.records import End, Event
from dsprt_coordinator.machine.briefing import Briefing
from dsprt_coordinator.machine.farewell import Farewell
from dsprt_coordinator.machine.members import SINK, Member, Members, Origin
from dsprt_coordinator.machine.timekeeper import Timekeeper

RESTART_S = 20.0
"""How long the run waits for a new process after a planned crash."""
_WIND_UP_S = 5.0
"""How long a run that was cut short waits for the nodes' last records."""
_EXITS: dict[str, Literal[0, 1, 130]] = {
    "complete": EXIT_FINISHED,
    "interrupted": EXIT_INTERRUPTED,
    "failed": EXIT_FAILED,
}


class Coordinator:
    """After `receive` or `interrupt`, call `advance`, and send what is in `out`."""

    def __init__(self, plan: Plan, new_run: int, wait_s: float, cause: str, now_s: float) -> None:
        """`new_run` names the run, unless the members turn out to be in one already."""
        self.out: list[tuple[bytes, bytes]] = []
        """Frames, each with the token of the process that it is for."""
        self.log: list[str] = []
        self.exit: Dismiss | None = None
        self._plan, self._new_run, self._wait_s, self._cause = plan, new_run, wait_s, cause
        self._patience_s = seconds(plan.scenario.clock.patience) + HEARTBEAT_S
        self._members = Members(plan)
        self._briefing = Briefing(plan, self._members)
        self._run = self._resumed_in = 0
        self._outbox = Outbox(0, 0)
        self._time: Timekeeper | None = None
        self._started_s = self._heartbeat_s = self._moved_s = now_s
        self._resume_by_s = self._wind_up_by_s = inf
        self._failure = ""
        self._farewell: Farewell | None = None
        self._is_stored = self._end_sent = False

    def receive(self, origin: Origin, frame: bytes, now_s: float) -> None:
        member = self._members.by_token.get(origin.token)
        if self._farewell:
            self._farewell.hear(origin.token, frame)
            return
        try:
            message = decode(frame, Hello | Status | Ack | Dismiss)
            if member and member.origin.signer != origin.signer:
                raise ProtocolError("a frame came under another process's token")
            if member and member.origin != origin:  # Its host has a new address.
                member.origin = origin
                self._briefing.revise()
            if member:
                self._hear(member, message, now_s)
            elif isinstance(message, Hello):
                self._greet(message, origin, now_s)
            elif isinstance(message, Status):
                self._send(origin, Wait())
        except InputError as error:
            self.log.append(f"Refused a process at {origin.host}: {error}")
            self._send(origin, Dismiss(EXIT_BAD_INPUT, str(error)[:2000]))
        except VersionError:
            self._send(
                origin, Dismiss(EXIT_BAD_INPUT, f"The coordinator speaks version {VERSION}.")
            )
        except ProtocolError as error:
            self.log.append(f"Rejected a message from {origin.host}: {error}.")

    def interrupt(self, now_s: float) -> None:
        if not self._farewell:
            self._cut_short("interrupted", "", now_s)

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        if not (self._time or self._farewell):
            self._gather(now_s)
        if (time := self._time) and not self._farewell:
            if now_s >= self._heartbeat_s:
                self._check_silence(now_s)
            present = [member for member in self._members.nodes if not member.lost]
            in_step = all(m.status.leaving or self._briefing.is_current(m) for m in present)
            if time.advance(present, in_step, now_s) or now_s >= self._heartbeat_s:
                self._broadcast(time, now_s)
            if time.tick.ending:
                self._wind_up(time, present, now_s)
            if (sink := self._members.sink) and (frame := self._outbox.next_frame(now_s)):
                self.out.append((sink.origin.token, frame))
        if self._farewell:
            self.exit = self._farewell.advance(self.out, now_s)
        if now_s >= self._heartbeat_s:
            self._heartbeat_s = now_s + HEARTBEAT_S
        return self._heartbeat_s

    def _greet(self, hello: Hello, origin: Origin, now_s: float) -> None:
        members, time = self._members, self._time
        seat = members.seat_for(hello, origin, self._run)
        if not members.is_free(seat, origin, now_s):
            self._send(origin, Wait())
            return
        before, self._run = members.by_seat.get(seat), self._run or hello.run
        member = members.seat(seat, hello, origin, now_s)
        self.log.append(f"{members.name(seat).capitalize()} joined from {origin.host}.")
        if hello.run and seat != SINK:
            self._resume_by_s = min(self._resume_by_s, now_s + self._patience_s)
        if not time:
            self._send(origin, Wait())
            return
        if hello.tick and hello.tick.trial > time.tick.trial and not time.tick.ending:
            self._time = time = Timekeeper(self._plan, self._outbox, hello.tick, now_s)
        self._briefing.revise()
        self._enlist(member, before, time, now_s)
        self._broadcast(time, now_s)

    def _hear(self, member: Member, message: Message, now_s: float) -> None:
        member.heard_s = now_s
        if isinstance(message, Ack):
            if member.seat == SINK:
                self._is_stored = True
                self._outbox.acknowledge(message.number)
        elif isinstance(message, Dismiss) and member.seat == SINK:
            self._dismiss(EXIT_FAILED, message.reason)
        elif isinstance(message, Status):
            self._hear_status(member, message, now_s)
        elif isinstance(message, Hello) and self._time:
            self._welcome(member)
        elif isinstance(message, Hello):
            member.hello, member.greeted_s = message, now_s
            self._send(member.origin, Wait())

    def _hear_status(self, member: Member, status: Status, now_s: float) -> None:
        old, name = member.status, self._members.name(member.seat).capitalize()
        if (status.trial, status.slot) < (old.trial, old.slot) or old.leaving:
            return
        if status.outcome and status.outcome.node != member.seat:
            raise ProtocolError("an outcome names another node")
        member.status = status
        if not (time := self._time):
            return
        time.note(status.outcome)
        if member.seat == SINK and (old.injected, old.watched) != (status.injected, status.watched):
            self._briefing.revise()
            self._broadcast(time, now_s)
        if status.leaving == "crash":
            self._tell("note", f"{name} crashed as planned", now_s, f", after slot {status.slot}")
        elif status.leaving and not time.tick.ending:
            member.lost = True
            self._tell("unplanned", f"{name} was stopped", now_s)
        elif member.lost:
            member.lost = False
            self._tell("note", f"{name} was back", now_s)

    def _gather(self, now_s: float) -> None:
        members = self._members
        missing = members.missing()
        if not missing or (now_s >= self._resume_by_s and members.sink):
            self._start(now_s)
        elif now_s - self._started_s >= self._wait_s:
            names = listing(map(members.name, missing))
            mend = "Check each one's --coordinator and log, or raise --wait."
            self._dismiss(EXIT_FAILED, f"Waited {self._wait_s:g} s in vain for {names}. {mend}")

    def _start(self, now_s: float) -> None:
        members = list(self._members.by_seat.values())
        local = [member for member in members if member.address.startswith("127.")]
        if local and any(member.is_remote for member in members):
            names = listing(self._members.name(member.seat) for member in local)
            mend = "Give --listen 0.0.0.0, with --keys or --insecure."
            self._dismiss(EXIT_FAILED, f"Other hosts cannot reach {names}, on loopback. {mend}")
            return
        lengths = [self._plan.rows, *(member.hello.rows for member in members)]
        notes = [*self._plan.notes, *(note for member in members for note in member.hello.notes)]
        rows = min((length for length in lengths if length is not None), default=None)
        self._plan = replace(self._plan, rows=rows, notes=list(dict.fromkeys(notes)))
        is_resumed, self._run = bool(self._run), self._run or self._new_run
        self._outbox = Outbox(self._run, self._new_run)
        self._time = time = Timekeeper(
            self._plan, self._outbox, self._members.newest_tick(now_s), now_s
        )
        if is_resumed or self._cause:
            self._resumed_in = time.tick.trial if is_resumed else 0
            self._tell("unplanned", "The coordinator was restarted", now_s, _because(self._cause))
        for member in members:
            for outcome in (*member.hello.outcomes, member.status.outcome):
                time.note(outcome)
        for member in members:
            self._enlist(member, None, time, now_s)
        for seat in self._members.missing():
            self._tell("unplanned", f"{self._members.name(seat).capitalize()} was missing", now_s)
        self._broadcast(time, now_s)

    def _enlist(
        self, member: Member, before: Member | None, time: Timekeeper, now_s: float
    ) -> None:
        is_new = member.hello.life is None
        if is_new and member.seat != SINK:
            member.rejoin = time.rejoin(member.seat, before, time.tick.trial != self._resumed_in)
            if before or self._resumed_in:
                member.renew(len(self._plan.graph))
        planned = before and before.status.leaving == "crash"
        if member.hello.cause or (before and not planned):
            name = self._members.name(member.seat).capitalize()
            self._tell("unplanned", f"{name} was restarted", now_s, _because(member.hello.cause))
        self._welcome(member)

    def _welcome(self, member: Member) -> None:
        if member.seat == SINK:
            self._send(member.origin, Charter(self._run, self._plan, self._is_stored))
        else:
            self._send(member.origin, self._briefing.assignment(member, self._run))

    def _broadcast(self, time: Timekeeper, now_s: float) -> None:
        frame = encode(time.stamped_tick(now_s))
        is_heartbeat = now_s >= self._heartbeat_s
        for member in self._members.by_seat.values():
            if member.seat != SINK and not self._briefing.is_current(member):
                self._send(member.origin, self._briefing.roster(member.seat))
            if is_heartbeat or not (member.lost or member.seat == SINK):
                self.out.append((member.origin.token, frame))

    def _check_silence(self, now_s: float) -> None:
        members = self._members
        stood_still = now_s - self._heartbeat_s > self._patience_s / 2
        for member in members.by_seat.values():
            allowed_s = RESTART_S if member.status.leaving else self._patience_s
            if stood_still:
                member.heard_s = now_s
            elif not member.lost and now_s - member.heard_s >= allowed_s:
                member.lost = True
                text = (
                    f"{members.name(member.seat).capitalize()} had been silent for {allowed_s:g} s"
                )
                self._tell("unplanned", text, now_s)
        if all(now_s - member.heard_s >= self._wait_s for member in members.nodes):
            self._cut_short("failed", f"No node has been heard for {self._wait_s:g} s.", now_s)
        is_stuck = self._outbox.is_full or any(m.status.stuck and not m.lost for m in members.nodes)
        if not is_stuck and self._wind_up_by_s == inf:
            self._moved_s = now_s
        elif now_s - self._moved_s >= self._wait_s + _WIND_UP_S:
            reason = f"The sink has stored nothing for {self._wait_s:g} s. See its log."
            self._dismiss(EXIT_FAILED, reason)

    def _cut_short(self, ending: Literal["interrupted", "failed"], why: str, now_s: float) -> None:
        if not (time := self._time):
            self._dismiss(_EXITS[ending], why)
        elif not time.tick.ending:
            self._failure, self._wind_up_by_s = why, now_s + _WIND_UP_S
            if why:
                self._outbox.add(Event(time.clock_s(now_s), why, None, "unplanned"))
            time.end(ending, now_s)
            self._broadcast(time, now_s)

    def _wind_up(self, time: Timekeeper, present: list[Member], now_s: float) -> None:
        """Nobody may exit before the sink has everything, or Compose would stop it too soon."""
        assert time.tick.ending
        self._wind_up_by_s = min(self._wind_up_by_s, now_s + self._wait_s)
        all_in = all(member.status.done or member.status.leaving for member in present)
        if not self._end_sent and (all_in or now_s >= self._wind_up_by_s):
            self._end_sent = True
            time.leave_no_gap()
            self._outbox.add(End(time.tick.ending, time.elapsed_s))
        elif self._end_sent and not self._outbox:
            self._dismiss(_EXITS[time.tick.ending], self._failure)
        elif time.tick.ending != "complete" and now_s >= self._wind_up_by_s + _WIND_UP_S:
            self.log.append("The sink has not stored the end of the run.")
            self._dismiss(_EXITS[time.tick.ending], self._failure)

    def _dismiss(self, exit_status: Literal[0, 1, 130], reason: str) -> None:
        self._farewell = Farewell(Dismiss(exit_status, reason[:2000]), self._members)

    def _tell(
        self, kind: Literal["unplanned", "note"], what: str, now_s: float, why: str = ""
    ) -> None:
        assert self._time
        clock_s, tick = self._time.clock_s(now_s), self._time.tick
        trial = "at the end" if tick.ending else f"in trial {tick.trial}"
        text = f"{what} {trial}, {max(0.0, clock_s):.1f} s into the run{why}."[:2000]
        self.log.append(text)
        if not self._end_sent:
            self._outbox.add(Event(clock_s, text, None, kind))

    def _send(self, origin: Origin, message: Message) -> None:
        self.out.append((origin.token, encode(message)))


def _because(cause: str) -> str:
    return f": the process before it {cause}" if cause else ""
