"""Run sub-rounds with the neighbours: send, track who is still awaited, and detect silence."""

from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any

import msgspec

from dsprt.errors import ProtocolError
from dsprt.network.faults.fault import absence_at, absences
from dsprt.outputs.wire.codec import MAX_FRAME_BYTES, unpack
from dsprt.outputs.wire.control import Assignment, Bulletin
from dsprt.outputs.wire.evidence import BEACON, CATCH_UP, Evidence, position
from dsprt.pipeline.schemes import Scheme, SchemeDefinition
from dsprt_node.machine.link import NeighbourLink
from dsprt_node.machine.outputs import Recorder
from dsprt_node.machine.sender import Sender


class Exchange:
    def __init__(
        self,
        assignment: Assignment,
        definition: SchemeDefinition,
        recorder: Recorder,
        out: list[tuple[int, bytes]],
        on_silence: Callable[[NeighbourLink, float], None],
    ) -> None:
        """`on_silence` is called when a neighbour is given up on, and when it is taken back."""
        self.links = [
            NeighbourLink(n, absences(assignment.faults, n.node)) for n in assignment.neighbours
        ]
        self.by_node = {link.node: link for link in self.links}
        self.sender = Sender(assignment, self.links, recorder, out, definition)
        self.awaited: set[NeighbourLink] = set()
        self.restarted: set[NeighbourLink] = set()
        """Neighbours with a new process, of which the scheme has not yet been told."""
        self.catch_up_slot = 0
        """The slot of a neighbour that has gone on without us."""
        self.announced_trial = 0
        """The trial of the latest tick, which a neighbour may start before we do."""
        self.neighbour_in_next_trial = False
        """A frame has come from a neighbour that is in a later trial already."""
        self.bulletins: deque[Bulletin] = deque(maxlen=2 * len(self.links))
        """Those that came in beacons, for the announcer to take."""
        self._assignment, self._on_silence = assignment, on_silence
        self._decode = msgspec.msgpack.Decoder(Evidence[definition.message_type]).decode  # type: ignore[name-defined]
        self._takes_late = definition.facts.uses_late_messages
        self._paced = assignment.period_s > 0
        self._anyone_stops = any(link.absences for link in self.links)
        self._trial = self._position = self._closed = 0
        self._ended = 0
        """The last position that was closed in the previous trial."""
        self._present = self.links
        self._waiting_since_s = 0.0

    @property
    def is_in_lockstep(self) -> bool:
        return bool(self.awaited) and not (self._paced or self.neighbour_in_next_trial)

    def begin_trial(self, trial: int) -> None:
        self._trial = trial
        self.catch_up_slot = 0
        self.neighbour_in_next_trial = False
        self._ended = self._closed
        self._position = self._closed = position(trial, 0, 0)
        self.awaited.clear()
        self.restarted.clear()
        self.sender.begin_trial(trial)

    def open(self, slot: int, sub_round: int, scheme: Scheme | None, now_s: float) -> None:
        """Send a sub-round's messages, and note which neighbours to wait for.

        `scheme` is None while the node is paused. It then sends only DROPPED frames.
        """
        self._position = here = position(self._trial, slot, sub_round)
        self._waiting_since_s = now_s
        if self._anyone_stops:
            self._present = [link for link in self.links if not absence_at(link.absences, slot)]
        if scheme and self.restarted:
            self.announce_restarts(scheme)
        self.sender.send(self._present, slot, sub_round, scheme, now_s)
        awaited = self.awaited = set()
        for link in self._present:
            if not (link.given_up or (here in link.inbox if self._paced else link.reached >= here)):
                awaited.add(link)

    def announce_restarts(self, scheme: Scheme) -> None:
        """Tell the scheme of restarted neighbours, just before it next exchanges with them."""
        for link in self._present:
            if link in self.restarted:
                self.restarted.remove(link)
                scheme.neighbour_restarted(link.node)

    def close(self) -> dict[int, Any]:
        """Close the sub-round. Returns the payloads that the scheme can use, by neighbour."""
        here = self._closed = self._position
        oldest = position(self._trial, 0, 0) if self._takes_late else here
        for link in self._present:
            link.counters.expected += 1
        heard = {}
        for link in self.links:
            payload = link.take(oldest, here)
            if payload is not None:
                heard[link.node] = payload
        return heard

    def levels(self, slot: int) -> dict[int, float]:
        """What the neighbours' learned models have told of this slot, by node."""
        return {
            link.node: level for link in self.links for when, level in link.levels if when == slot
        }

    def receive(self, frame: bytes, signer: str | None, now_s: float) -> bool:
        """Returns whether more neighbours are awaited. Raises ProtocolError.

        `signer` is whose key sent the frame, if there are keys.
        """
        assignment = self._assignment
        try:
            message = self._decode(frame if len(frame) <= MAX_FRAME_BYTES else b"")
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            unpack(frame)  # It names a wrong size or version.
            raise ProtocolError(f"evidence is malformed: {str(error)[:200]!r}") from None
        link = self.by_node.get(message.sender % assignment.size)
        if link is None or (signer and signer != link.holder):
            raise ProtocolError("evidence came from no neighbour")
        if message.run != assignment.run or message.sub_round > assignment.q:
            raise ProtocolError("evidence belongs to another run")
        is_ours = message.sender == link.life and message.receiver == assignment.life
        if not (is_ours and message.trial == self._trial) and self._is_ignorable(message, is_ours):
            was_awaited = position(message.trial, message.slot, message.sub_round) <= self._ended
            if self._paced and was_awaited and not message.flags & ~CATCH_UP:
                link.counters.late += 1
            return self.is_in_lockstep

        if message.bulletin:
            self.bulletins.append(message.bulletin)
        there = position(message.trial, message.slot, message.sub_round)
        link.receive(message, there, self._closed, now_s)
        if self._paced:
            if there == self._position and not message.flags & BEACON:
                self.awaited.discard(link)
        elif there >= self._position:
            self.awaited.discard(link)
        if link.left_behind or message.flags & CATCH_UP:
            self._reconcile(link, message, now_s)
            return False
        return bool(self.awaited) and not self.neighbour_in_next_trial

    def _is_ignorable(self, message: Evidence[Any], is_ours: bool) -> bool:
        """Whether to ignore a frame of another process or trial. Raises ProtocolError.

        Two such frames are normal: a beacon from a new process that no roster has named yet, and a
        frame of the previous trial, since nodes run a little past its end.
        """
        if is_ours and message.trial in (self._trial + 1, self.announced_trial):
            self.neighbour_in_next_trial = True
            return False
        if message.flags & BEACON or (is_ours and message.trial == self._trial - 1):
            return True
        raise ProtocolError(f"evidence belongs to another {'trial' if is_ours else 'process'}")

    def _reconcile(self, link: NeighbourLink, message: Evidence[Any], now_s: float) -> None:
        """Handle a frame on a link of which one end has run slots without the other."""
        if link.given_up:
            link.given_up = False
            self._on_silence(link, now_s)
        if message.trial > self._trial or message.slot >= self.sender.slot - 1:
            link.left_behind = False
        if message.flags & CATCH_UP and message.trial == self._trial:
            self.catch_up_slot = max(self.catch_up_slot, message.slot)

    def wait_for_positions(self, now_s: float) -> None:
        """After a restart, await a frame of this trial from each neighbour, to learn its slot."""
        self._waiting_since_s = now_s
        self.awaited = {link for link in self.links if link.first_heard[0] < self._trial}

    def give_up_on_silent(self, now_s: float) -> None:
        """Stop waiting for neighbours that have been silent for `patience_s`.

        In an unpaced run, silence counts only from when this node began to wait for them.
        """
        since_s = -inf if self._paced else self._waiting_since_s
        for link in self.links if self._paced else list(self.awaited):
            expected = link in self._present and not link.given_up
            if expected and now_s - max(link.heard_s, since_s) >= self._assignment.patience_s:
                link.given_up = link.left_behind = True
                self.awaited.discard(link)
                self._on_silence(link, now_s)
