"""What a node knows of one neighbour."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from dsprt.faults import Absence
from dsprt.wire.control import Neighbour
from dsprt.wire.records import LinkCounters

_LIVES_REMEMBERED = 64


class Link:
    """Positions are those of `dsprt.wire.evidence.position`."""

    def __init__(self, neighbour: Neighbour, absences: Sequence[Absence]) -> None:
        self.node, self.id, self.weight = neighbour.node, neighbour.id, neighbour.weight
        self.absences = absences
        self.counters = LinkCounters(neighbour.node)
        self.life: int | None = None
        self.inbox: dict[int, Any] = {}
        """Payloads by position. None is one that an injected fault dropped."""
        self.reached = 0
        """The furthest position that the neighbour is known to have sent."""
        self.consumed = 0
        """The position of the newest payload that has left the inbox."""
        self.first_heard: tuple[int, int] = (0, 0)
        """The trial and slot of the first frame in the latest trial that it was heard in."""
        self.heard_s = self.sent_s = 0.0
        self.clock_offset_s: float | None = None
        self.given_up = False
        self.left_behind = False
        """We went on without it, and it has not caught up."""
        self._former_lives: deque[int | None] = deque(maxlen=_LIVES_REMEMBERED)

    def take_newest(self, first: int, last: int) -> Any:
        """The newest payload from first to last, if any. All up to last leave the inbox."""
        newest = None
        for position in sorted(self.inbox):
            if position > last:
                break
            if (payload := self.inbox.pop(position)) is not None:
                newest, self.consumed = payload if position >= first else None, position
        return newest

    def adopt(self, life: int, now_s: float) -> bool:
        """Turn to a new process. False if it is the present one, or one that has been replaced."""
        if life == self.life or life in self._former_lives:
            return False
        self._former_lives.append(self.life)
        self.life, self.heard_s, self.sent_s, self.clock_offset_s = life, now_s, 0.0, None
        self.reached = self.consumed = 0
        self.given_up = self.left_behind = False
        self.inbox.clear()
        return True
