"""What a node has received from each neighbour, and where that lets it resume after a restart."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from dsprt.errors import ProtocolError
from dsprt.network.faults.fault import Absence
from dsprt.outputs.wire.control import Neighbour, Tick
from dsprt.outputs.wire.evidence import AWAY, BEACON, DROPPED, Evidence
from dsprt.outputs.wire.parties import node_holder
from dsprt.outputs.wire.records import LinkCounters
from dsprt.pipeline.models.learned import is_level

_LIVES_REMEMBERED = 64
"""A neighbour's earlier processes, so that a roster that is out of date cannot bring one back."""
_MAX_INBOX = 512
"""Beyond this many payloads, the oldest goes, so that a neighbour cannot fill the memory."""
_MAX_LEVELS = 16
"""A neighbour may be some slots ahead, so more than its latest level is kept."""
_MAX_ROUND_TRIP_S = 1e6
_MAX_CLOCK_S = 1e11
"""Times beyond these two are ignored, so that they cannot take our own out of the wire's range."""
_AWAY = object()


class NeighbourLink:
    """What is known of one neighbour.

    A position is a trial, a slot and a sub-round in one number: see `dsprt.outputs.wire.evidence`.
    """

    def __init__(self, neighbour: Neighbour, absences: Sequence[Absence]) -> None:
        self.node, self.id = neighbour.node, neighbour.id
        self.holder = node_holder(neighbour.id)
        self.absences = absences
        self.is_sent_to = neighbour.only != "heard"
        self.counters = LinkCounters(neighbour.node)
        self.life: int | None = None
        self.inbox: dict[int, Any] = {}
        """Payloads by position. None is one that an injected fault dropped, and _AWAY one that
        the scenario's own network did.
        """
        self.levels: deque[tuple[int, float]] = deque(maxlen=_MAX_LEVELS)
        """The latest of its learned model, each with its slot."""
        self.reached = 0
        """The furthest position that the neighbour is known to have sent."""
        self.consumed = 0
        """The position of the newest payload that has left the inbox."""
        self.first_heard: tuple[int, int] = (0, 0)
        """The latest trial in which a frame came, and the slot of the first such frame."""
        self.heard_s = self.sent_s = 0.0
        self.clock_offset_s: float | None = None
        self.given_up = False
        self.left_behind = False
        """This node ran slots without the neighbour, which has not yet caught up."""
        self._former_lives: deque[int | None] = deque(maxlen=_LIVES_REMEMBERED)

    def receive(self, message: Evidence[Any], there: int, closed: int, now_s: float) -> None:
        """Store a frame whose position is `there`. Raises ProtocolError.

        It counts as late if that is not after `closed`, the last sub-round that has ended here.
        """
        if not message.flags & BEACON:
            inbox = self.inbox
            dropped = message.flags & DROPPED
            if there <= self.consumed or there in inbox:
                raise ProtocolError("evidence is stale or repeated")
            if not message.sub_round or (message.payload is None and not dropped):
                raise ProtocolError("evidence is empty")
            stand_in = _AWAY if message.flags & AWAY else None
            inbox[there] = stand_in if dropped else message.payload
            level = message.level
            if level is not None and is_level(level):
                self.levels.append((message.slot, level))
            if len(inbox) > _MAX_INBOX:
                del inbox[min(inbox)]
            if there <= closed and not dropped:
                self.counters.late += 1
            if message.sent_s is not None and not dropped:
                self._time(message.sent_s, message.echo_s, now_s)
        self.heard_s = now_s
        if there > self.reached:
            self.reached = there
        if self.first_heard[0] < message.trial:
            self.first_heard = (message.trial, message.slot)

    def take(self, oldest: int, here: int) -> Any:
        """The newest payload from `oldest` to `here`, if any. All up to `here` leave the inbox."""
        inbox = self.inbox
        payload = inbox.pop(here, None)
        older = self._take_older(oldest, here) if inbox and min(inbox) < here else None
        if payload is None or payload is _AWAY:
            self.counters.away += payload is _AWAY
            return older
        self.consumed = here
        self.counters.heard += 1
        return payload

    def switch_to_life(self, life: int, now_s: float) -> bool:
        """Start afresh with the neighbour's new process. Returns False if `life` is not new."""
        if life == self.life or life in self._former_lives:
            return False
        self._former_lives.append(self.life)
        self.life = life
        self.heard_s = now_s
        self.sent_s = 0.0
        self.clock_offset_s = None
        self.reached = self.consumed = 0
        self.given_up = self.left_behind = False
        self.inbox.clear()
        return True

    def _take_older(self, oldest: int, here: int) -> Any:
        newest = None
        for position in sorted(self.inbox):
            if position > here:
                break
            payload = self.inbox.pop(position)
            self.counters.away += payload is _AWAY
            if payload is not None and payload is not _AWAY:
                newest = payload if position >= oldest else None
                self.consumed = position
        return newest

    def _time(self, sent_s: float, echo_s: float | None, now_s: float) -> None:
        counters = self.counters
        self.clock_offset_s = sent_s - now_s if abs(sent_s) < _MAX_CLOCK_S else None
        if echo_s is None:
            return
        trip_s = now_s - echo_s
        if 0 <= trip_s < _MAX_ROUND_TRIP_S:
            counters.round_trips += 1
            counters.round_trip_sum_s += trip_s
            counters.round_trip_max_s = max(counters.round_trip_max_s, trip_s)


def first_slot_after_restart(links: Sequence[NeighbourLink], tick: Tick) -> int:
    """The slot after the furthest that anyone is known to have reached."""
    firsts = (link.first_heard for link in links)
    return 1 + max([tick.front, *(slot for trial, slot in firsts if trial == tick.trial)])


def is_slot_unused(slot: int, links: Sequence[NeighbourLink], tick: Tick) -> bool:
    """Whether no neighbour can have had this slot's sample from this node's previous process.

    A neighbour that was at slot 0 when first heard may have been restarted too, so its slot proves
    nothing. The bound is then `tick.granted`, which the previous process did not pass.
    """
    firsts = (link.first_heard for link in links)
    return all(trial >= tick.trial and slot > (first or tick.granted) for trial, first in firsts)
