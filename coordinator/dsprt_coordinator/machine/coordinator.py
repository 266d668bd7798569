"""The coordinator from gathering its members to dismissing them."""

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
from dsprt.wire.codec import MAX_SENTENCE, VERSION, VersionError, decode
from dsprt.wire.control import HEARTBEAT_S, Ack, Dismiss, Hello, Message, Status, Wait
from dsprt.wire.parties import is_loopback
from dsprt_coordinator.machine.farewell import Farewell
from dsprt_coordinator.machine.members import SINK, Member, Members, Origin
from dsprt_coordinator.machine.post import Post
from dsprt_coordinator.machine.run import Run


class Coordinator:
    """After `receive` or `interrupt`, call `advance`, and send what is in `out`."""

    def __init__(self, plan: Plan, new_run: int, wait_s: float, cause: str, now_s: float) -> None:
        """`new_run` names the run, unless the members turn out to be in one already."""
        self._post = Post()
        self.out, self.log = self._post.frames, self._post.log
        self.exit: Dismiss | None = None
        self._plan, self._new_run, self._wait_s, self._cause = plan, new_run, wait_s, cause
        self._members = Members(plan)
        self._old_run = 0
        self._refusal = ""
        """Why the latest process that was turned away was."""
        self._started_s, self._resume_by_s = now_s, inf
        self._run: Run | None = None
        self._farewell: Farewell | None = None

    def receive(self, origin: Origin, frame: bytes, now_s: float) -> None:
        if self._farewell:
            self._farewell.hear(origin.token, frame)
            return
        try:
            message = decode(frame, Hello | Status | Ack | Dismiss)
            if member := self._members.by_token.get(origin.token):
                self._hear(member, origin, message, now_s)
            elif isinstance(message, Hello):
                self._greet(message, origin, now_s)
            elif isinstance(message, Status):
                self._post.send(origin, Wait())
        except InputError as error:
            self._refusal = str(error)
            self.log.append(f"Refused a process at {origin.host}: {error}")
            self._post.send(origin, Dismiss(EXIT_BAD_INPUT, str(error)[:MAX_SENTENCE]))
        except VersionError:
            reason = f"The coordinator speaks version {VERSION}."
            self._post.send(origin, Dismiss(EXIT_BAD_INPUT, reason))
        except ProtocolError as error:
            self.log.append(f"Rejected a message from {origin.host}: {error}.")

    def interrupt(self, now_s: float) -> None:
        if not self._run:
            self._dismiss(Dismiss(EXIT_INTERRUPTED))
        elif not self._farewell:
            self._run.cut_short("interrupted", "", now_s)

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        if not (self._run or self._farewell):
            self._gather(now_s)
        if (run := self._run) and not self._farewell:
            wake_s = run.advance(now_s)
            if not run.dismissal:
                return wake_s
            self._dismiss(run.dismissal)
        if self._farewell:
            self.exit = self._farewell.advance(self.out, now_s)
        return now_s + HEARTBEAT_S

    def _greet(self, hello: Hello, origin: Origin, now_s: float) -> None:
        members, run = self._members, self._run
        seat = members.seat_for(hello, origin, run.number if run else self._old_run)
        if not members.is_free(seat, origin, now_s):
            self._post.send(origin, Wait())
            return
        before = members.by_seat.get(seat)
        member = members.seat(seat, hello, origin, now_s)
        self.log.append(f"{members.title(seat)} joined from {origin.host}.")
        if run:
            run.admit(member, before, now_s)
            return
        self._post.send(origin, Wait())
        self._old_run = self._old_run or hello.run
        if hello.run and seat != SINK:
            self._resume_by_s = min(self._resume_by_s, now_s + members.patience_s)

    def _hear(self, member: Member, origin: Origin, message: Message, now_s: float) -> None:
        if member.origin.signer != origin.signer:
            raise ProtocolError("a frame came under another process's token")
        has_moved, member.origin, member.heard_s = member.origin != origin, origin, now_s
        if has_moved and self._run:
            self._run.briefing.revise()
        if isinstance(message, Dismiss) and member.seat == SINK:
            self._dismiss(Dismiss(EXIT_FAILED, message.reason))
        elif self._run:
            self._run.hear(member, message, now_s)
        elif isinstance(message, Status):
            member.update(message)
        elif isinstance(message, Hello):
            member.hello, member.greeted_s = message, now_s
            self._post.send(origin, Wait())

    def _gather(self, now_s: float) -> None:
        members = self._members
        missing = members.missing()
        if not missing or (now_s >= self._resume_by_s and members.sink):
            self._start(now_s)
        elif now_s - self._started_s >= self._wait_s:
            names = listing(map(members.name, missing))
            mend = "Check each one's --coordinator and log, or raise --wait."
            mend = f"A process was refused: {self._refusal}" if self._refusal else mend
            self._fail(f"Waited {self._wait_s:g} s in vain for {names}. {mend}")

    def _start(self, now_s: float) -> None:
        members = list(self._members.by_seat.values())
        local = [member for member in members if is_loopback(member.address)]
        if local and any(member.is_remote for member in members):
            names = listing(self._members.name(member.seat) for member in local)
            mend = "Give --listen 0.0.0.0, with --keys or --insecure."
            self._fail(f"Other hosts cannot reach {names}, on loopback. {mend}")
            return
        lengths = [self._plan.rows, *(member.hello.rows for member in members)]
        notes = [*self._plan.notes, *(note for member in members for note in member.hello.notes)]
        rows = min((length for length in lengths if length is not None), default=None)
        plan = replace(self._plan, rows=rows, notes=list(dict.fromkeys(notes)))
        number = self._old_run or self._new_run
        self._run = Run(plan, number, self._new_run, self._members, self._post, self._wait_s, now_s)
        self._run.begin(bool(self._old_run), self._cause, now_s)

    def _fail(self, reason: str) -> None:
        self._dismiss(Dismiss(EXIT_FAILED, reason[:MAX_SENTENCE]))

    def _dismiss(self, dismissal: Dismiss) -> None:
        self._farewell = self._farewell or Farewell(dismissal, self._members)
