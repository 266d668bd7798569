"""The coordinator's three phases: wait for the members, run the trials, and dismiss the members."""

from math import inf

from msgspec.structs import replace

from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_INTERRUPTED,
    InputError,
    ProtocolError,
    listing,
)
from dsprt.experiment.plan import Plan
from dsprt.outputs.wire.codec import MAX_TEXT_CHARS, VERSION, VersionError, decode, encode
from dsprt.outputs.wire.control import (
    HEARTBEAT_S,
    SILENCE_S,
    START_WAIT_S,
    Ack,
    Dismiss,
    Hello,
    MemberStatus,
    Message,
    Wait,
)
from dsprt.outputs.wire.parties import is_loopback
from dsprt_coordinator.machine.members import (
    SINK_INDEX,
    CoordinatorOutputs,
    Member,
    Members,
    Origin,
)
from dsprt_coordinator.machine.run import ActiveRun

_FIRST_REMINDER_S = 5.0
"""The log names the missing members after this long, and again whenever the wait has doubled."""


class Coordinator:
    """After `receive` or `interrupt`, call `advance`, and send what is in `out`."""

    def __init__(self, plan: Plan, new_run: int, wait_s: float, cause: str, now_s: float) -> None:
        """`new_run` names the run, unless the members turn out to be in one already."""
        self._outputs = CoordinatorOutputs()
        self.out, self.log = self._outputs.frames, self._outputs.log
        self.exit: Dismiss | None = None
        self._plan = plan
        self._new_run = new_run
        self._wait_s = wait_s
        self._cause = cause
        self._members = Members(plan)
        self._old_run = 0
        self._refusal = ""
        """The reason that was given to the last process that was refused."""
        self._started_s, self._resume_by_s = now_s, inf
        self._reminder_s = now_s + _FIRST_REMINDER_S
        self._run: ActiveRun | None = None
        self._shutdown: Shutdown | None = None

    def receive(self, origin: Origin, frame: bytes, now_s: float) -> None:
        if self._shutdown:
            self._shutdown.receive(origin.routing_id, frame)
            return
        try:
            message = decode(frame, Hello | MemberStatus | Ack | Dismiss)
            run = self._run.number if self._run else self._old_run
            if isinstance(message, Hello):
                self._members.forget_other_run(message, run)
            member = self._members.by_routing_id.get(origin.routing_id)
            if member:
                self._on_member_message(member, origin, message, now_s)
            elif isinstance(message, Hello):
                self._on_newcomer(message, origin, now_s)
            elif isinstance(message, MemberStatus):
                self._outputs.send(origin, Wait())
        except InputError as error:
            self._refusal = str(error)
            self.log.append(f"Refused a process at {origin.host}: {error}")
            self._outputs.send(origin, Dismiss(EXIT_BAD_INPUT, str(error)[:MAX_TEXT_CHARS]))
        except VersionError:
            reason = f"The coordinator speaks version {VERSION}."
            self._outputs.send(origin, Dismiss(EXIT_BAD_INPUT, reason))
        except ProtocolError as error:
            self.log.append(f"Rejected a message from {origin.host}: {error}.")

    def interrupt(self, now_s: float) -> None:
        if not self._run:
            self._dismiss(Dismiss(EXIT_INTERRUPTED))
        elif not self._shutdown:
            self._run.abort("interrupted", "", now_s)

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        if not (self._run or self._shutdown):
            self._wait_for_members(now_s)
        run = self._run
        if run and not self._shutdown:
            wake_s = run.advance(now_s)
            if not run.dismissal:
                return wake_s
            self._dismiss(run.dismissal)
        if self._shutdown:
            self.exit = self._shutdown.advance(self.out, now_s)
        return now_s + HEARTBEAT_S

    def _on_newcomer(self, hello: Hello, origin: Origin, now_s: float) -> None:
        members, run = self._members, self._run
        index = members.index_for(hello, origin, run.number if run else self._old_run)
        if not members.is_free(index, origin, now_s):
            self._outputs.send(origin, Wait())
            return
        before = members.by_index.get(index)
        member = members.add(index, hello, origin, now_s)
        self.log.append(f"{members.title(index)} joined from {origin.host}.")
        if run:
            run.admit(member, before, now_s)
            return
        self._outputs.send(origin, Wait(members.missing_names()))
        self._old_run = self._old_run or hello.run
        if hello.run and index != SINK_INDEX:
            self._resume_by_s = min(self._resume_by_s, now_s + members.patience_s)

    def _on_member_message(
        self, member: Member, origin: Origin, message: Message, now_s: float
    ) -> None:
        if member.origin.signer != origin.signer:
            raise ProtocolError("a frame came under another process's token")
        has_moved = member.origin != origin
        member.origin = origin
        member.heard_s = now_s
        address = message.address if isinstance(message, Hello | MemberStatus) else None
        if address and address != member.hello.address:
            has_moved = True
            member.hello.address = address
        if has_moved and self._run:
            self._run.assignments.invalidate_rosters()
        if isinstance(message, Dismiss) and member.index == SINK_INDEX:
            self._dismiss(Dismiss(EXIT_FAILED, message.reason))
        elif self._run:
            self._run.receive(member, message, now_s)
        elif isinstance(message, MemberStatus):
            if message.run in (0, self._old_run):
                member.update(message)
        elif isinstance(message, Hello):
            member.hello, member.hello_s = message, now_s
            self._outputs.send(origin, Wait(self._members.missing_names()))

    def _wait_for_members(self, now_s: float) -> None:
        members = self._members
        waited_s = now_s - self._started_s
        is_time = members.may_be_absent and waited_s >= min(START_WAIT_S, self._wait_s)
        if is_time or not members.missing() or (now_s >= self._resume_by_s and members.sink):
            self._start(now_s)
        elif waited_s >= self._wait_s:
            advice = "Check each one's --coordinator and log, or raise --wait."
            if self._refusal:
                advice = f"A process was refused: {self._refusal}"
            self._fail(f"Waited {self._wait_s:g} s in vain for {members.missing_names()}. {advice}")
        elif now_s >= self._reminder_s:
            self._reminder_s = now_s + waited_s
            self.log.append(f"Still waiting for {members.missing_names()}.")

    def _start(self, now_s: float) -> None:
        members = list(self._members.by_index.values())
        local = [member for member in members if is_loopback(member.address)]
        if local and any(member.is_remote for member in members):
            names = listing(self._members.name(member.index) for member in local)
            advice = "Give --listen 0.0.0.0, with --keys or --insecure."
            self._fail(f"Other hosts cannot reach {names}, on loopback. {advice}")
            return
        lengths = [self._plan.rows, *(member.hello.rows for member in members)]
        notes = [*self._plan.notes, *(note for member in members for note in member.hello.notes)]
        rows = min((length for length in lengths if length is not None), default=None)
        plan = replace(self._plan, rows=rows, notes=list(dict.fromkeys(notes)))
        number = self._old_run or self._new_run
        self._run = ActiveRun(
            plan, number, self._new_run, self._members, self._outputs, self._wait_s, now_s
        )
        self._run.begin(bool(self._old_run), self._cause, now_s)

    def _fail(self, reason: str) -> None:
        self._dismiss(Dismiss(EXIT_FAILED, reason[:MAX_TEXT_CHARS]))

    def _dismiss(self, dismissal: Dismiss) -> None:
        self._shutdown = self._shutdown or Shutdown(dismissal, self._members)


class Shutdown:
    """Dismisses the members, and waits up to `SILENCE_S` until they confirm it.

    A peer drops its unread frames when the connection closes, so if the coordinator exited at once,
    a member could miss its dismissal.
    """

    def __init__(self, dismissal: Dismiss, members: Members) -> None:
        self._dismissal = dismissal
        self._frame = encode(dismissal)
        self._everyone = list(members.by_routing_id)
        self._awaited = {
            routing_id
            for routing_id, member in members.by_routing_id.items()
            if not (member.lost or member.status.leaving)
        }
        self._repeat_s = -inf
        self._until_s = inf

    def receive(self, routing_id: bytes, frame: bytes) -> None:
        """A member answers by sending the frame back."""
        if frame == self._frame:
            self._awaited.discard(routing_id)

    def advance(self, out: list[tuple[bytes, bytes]], now_s: float) -> Dismiss | None:
        """Returns the dismissal once the coordinator may exit."""
        self._until_s = min(self._until_s, now_s + SILENCE_S)
        if now_s >= self._repeat_s:
            self._repeat_s = now_s + HEARTBEAT_S
            out += [(routing_id, self._frame) for routing_id in self._everyone]
        return None if self._awaited and now_s < self._until_s else self._dismissal
