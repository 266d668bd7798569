"""How a node or the sink keeps in touch with the coordinator."""

from dsprt.errors import EXIT_FAILED
from dsprt.outputs.wire.codec import MAX_PLAN_BYTES, decode
from dsprt.outputs.wire.control import (
    SILENCE_S,
    Ack,
    Assignment,
    Batch,
    Bulletin,
    Dismiss,
    Message,
    Roster,
    SinkAssignment,
    Tick,
    Wait,
)
from dsprt.outputs.wire.states import Admission, StateMachine

_FROM_COORDINATOR = (
    Wait | Dismiss | Assignment | SinkAssignment | Roster | Tick | Batch | Ack | Bulletin
)


class Membership:
    """Tracks whether the coordinator has admitted this process, and when it last sent a frame."""

    def __init__(self, wait_s: float, now_s: float) -> None:
        self.heard_s = now_s
        self.missing = ""
        """Whom the coordinator last said that it waits for."""
        self._wait_s = wait_s
        self._admission = StateMachine(Admission.UNANSWERED)

    def receive(self, frame: bytes, now_s: float) -> Message:
        """Decode a frame from the coordinator. Raises ProtocolError."""
        message: Message = decode(frame, _FROM_COORDINATOR, MAX_PLAN_BYTES)
        self.heard_s = now_s
        self.missing = message.missing if isinstance(message, Wait) else ""
        if isinstance(message, Assignment | SinkAssignment):
            self._admission.move_to(Admission.ADMITTED)
        elif isinstance(message, Wait) or self._admission.current is Admission.UNANSWERED:
            self._admission.move_to(Admission.WAITING)
        return message

    def must_send_hello(self, now_s: float) -> bool:
        """Whether the next heartbeat is a hello, and not a status."""
        is_admitted = self._admission.current is Admission.ADMITTED
        return not is_admitted or now_s - self.heard_s > SILENCE_S

    def timed_out(self, now_s: float) -> Dismiss | None:
        """The reason to give up, once the coordinator has been silent for the whole wait."""
        if now_s - self.heard_s < self._wait_s:
            return None
        if self._admission.current is not Admission.UNANSWERED:
            return Dismiss(EXIT_FAILED, f"The coordinator has been silent for {self._wait_s:g} s.")
        advice = "Check --coordinator, start it, or raise --wait."
        return Dismiss(EXIT_FAILED, f"No coordinator answered within {self._wait_s:g} s. {advice}")
