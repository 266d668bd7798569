"""Dismiss the members, and stay until they have heard it.

A peer whose connection closes drops what it has not yet read, so leaving at once would strand it.
"""

from math import inf

from dsprt.wire.codec import encode
from dsprt.wire.control import HEARTBEAT_S, SILENCE_S, Dismiss
from dsprt_coordinator.machine.members import Members


class Shutdown:
    def __init__(self, dismissal: Dismiss, members: Members) -> None:
        self._dismissal, self._frame = dismissal, encode(dismissal)
        self._everyone = list(members.by_routing_id)
        self._awaited = {
            routing_id
            for routing_id, of in members.by_routing_id.items()
            if not (of.lost or of.status.leaving)
        }
        self._repeat_s, self._until_s = -inf, inf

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
