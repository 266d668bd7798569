"""Every state that a node can be in, and the one table of legal transitions between them.

A node is five small state machines that run side by side. Each is an enum here, and is held in a
`StateMachine`, which checks every change against `TRANSITIONS`. The sink has only an `Admission`.

A healthy node goes through these states, with one TrialState for each trial:

    ProcessState   JOINING -> RUNNING -> FINISHING -> EXITED
    Admission      UNANSWERED -> WAITING -> ADMITTED
    TrialState     TESTING -> RECORDED -> CLOSED

Two conditions carry a value, and so are not states: a pause lasts up to `Trial.paused_until`, and
`Participant.failure` holds the error of a plug-in that has stopped the node from running slots.
"""

from enum import Enum, auto
from typing import Generic, TypeVar


class ProcessState(Enum):
    """How far the node's process is between its start and its exit. `Node` holds it."""

    JOINING = auto()
    """It sends hellos, and has no assignment yet."""
    RUNNING = auto()
    """It has its assignment, and runs the trials that the coordinator opens."""
    FINISHING = auto()
    """The run is ending. It delivers its last records, and waits to be dismissed."""
    STOPPING = auto()
    """The user has told it to stop. It runs no more slots, and delivers its last records."""
    CRASHING = auto()
    """An injected crash is due. It runs no more slots, and delivers its last records."""
    CRASHED = auto()
    """The process must end, and a new one should take over."""
    EXITED = auto()
    """The process must end, with the status in `Node.exit`."""


class Admission(Enum):
    """Whether the coordinator knows this process as a member. `Membership` holds it."""

    UNANSWERED = auto()
    """No coordinator has ever answered."""
    WAITING = auto()
    """A coordinator has answered, but has not admitted this process."""
    ADMITTED = auto()
    """The coordinator has sent an assignment, and no `Wait` since."""


class Supervision(Enum):
    """Whether the coordinator's ticks limit how far the node runs. `Participant` holds it."""

    FOLLOWING = auto()
    """It runs only the slots that ticks grant."""
    ALONE = auto()
    """The coordinator is silent, so the node runs the rest of the trial without grants."""


class TrialState(Enum):
    """How far the node is with one trial. Each `Trial` has its own."""

    TESTING = auto()
    """The node has no outcome yet, and applies the stopping rule after each slot."""
    RECORDED = auto()
    """Its outcome is recorded. It goes on sampling and relaying for the nodes that have none."""
    CLOSED = auto()
    """The trial's last slot is known. The node runs up to that slot, and records no outcome."""


class Position(Enum):
    """Whether the node knows which slot of the trial comes next. Each `Trial` has its own."""

    UNKNOWN = auto()
    """After an unplanned restart, it must learn the slot from the clock or its neighbours."""
    KNOWN = auto()


TRANSITIONS: dict[tuple[Enum, Enum], str] = {
    (ProcessState.JOINING, ProcessState.RUNNING): "an assignment arrives",
    (ProcessState.JOINING, ProcessState.EXITED): "it is refused or stopped, or gives up",
    (ProcessState.RUNNING, ProcessState.FINISHING): "a tick ends the run, and no slot is left",
    (ProcessState.RUNNING, ProcessState.STOPPING): "the user stops it",
    (ProcessState.RUNNING, ProcessState.CRASHING): "a planned or ordered crash is due",
    (ProcessState.RUNNING, ProcessState.EXITED): "it is dismissed, or gives up on the coordinator",
    (ProcessState.FINISHING, ProcessState.STOPPING): "the user stops it",
    (ProcessState.FINISHING, ProcessState.CRASHING): "an order to crash arrives",
    (ProcessState.FINISHING, ProcessState.EXITED): "it is dismissed, or the coordinator is gone",
    (ProcessState.STOPPING, ProcessState.EXITED): "its records are stored, or it can wait no more",
    (ProcessState.CRASHING, ProcessState.CRASHED): "its records are stored, or the wait is over",
    (ProcessState.CRASHING, ProcessState.EXITED): "it is dismissed or gives up before that",
    (Admission.UNANSWERED, Admission.WAITING): "the first answer is not an assignment",
    (Admission.UNANSWERED, Admission.ADMITTED): "the first answer is an assignment",
    (Admission.WAITING, Admission.ADMITTED): "an assignment arrives",
    (Admission.ADMITTED, Admission.WAITING): "a coordinator that does not know it sends `Wait`",
    (Supervision.FOLLOWING, Supervision.ALONE): "the coordinator is silent for `patience_s`",
    (Supervision.ALONE, Supervision.FOLLOWING): "a tick arrives that is not out of date",
    (TrialState.TESTING, TrialState.RECORDED): "it decides or ends undecided, or did so earlier",
    (TrialState.TESTING, TrialState.CLOSED): "a later trial's tick arrives before it has decided",
    (TrialState.RECORDED, TrialState.CLOSED): "a tick names a later trial, or ends the run",
    (Position.UNKNOWN, Position.KNOWN): "it reads the clock, or has heard from its neighbours",
}
"""Each legal (from, to) pair, with what causes it."""

State = TypeVar("State", bound=Enum)


class IllegalTransitionError(RuntimeError):
    """A bug in dsprt. No input and no peer should be able to cause it, so nothing catches it."""


class StateMachine(Generic[State]):
    """Read the state from `current`, and change it only with `move_to`."""

    __slots__ = ("current",)

    def __init__(self, initial: State) -> None:
        self.current = initial

    def move_to(self, new: State) -> None:
        """Staying in the present state is always legal. Raises IllegalTransitionError."""
        if new is not self.current:
            if (self.current, new) not in TRANSITIONS:
                raise IllegalTransitionError(f"{self.current} cannot be followed by {new}")
            self.current = new
