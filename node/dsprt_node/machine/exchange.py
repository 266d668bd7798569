"""Sub-rounds with the neighbours: send, wait, and tell the living from the silent."""

import heapq
from collections.abc import Callable
from math import inf
from typing import Any

import msgspec

from dsprt.errors import ProtocolError
from dsprt.faults import Fate, absence_at, absences
from dsprt.schemes import SCHEMES, Agent
from dsprt.wire.codec import MAX_FRAME_BYTES, VERSION, unpack
from dsprt.wire.control import HEARTBEAT_S, Assignment
from dsprt.wire.evidence import BEACON, CATCH_UP, DROPPED, Evidence, position
from dsprt_node.machine.link import Link

_TIMED_EVERY = 8
"""Unpaced, only one slot in this many measures latency."""
_MAX_INBOX = 512
_MAX_DELAYED = 100_000
_MAX_ROUND_TRIP_S = 1e6


class Exchange:
    def __init__(
        self,
        assignment: Assignment,
        out: list[tuple[int, bytes]],
        on_silence: Callable[[Link, float], None],
    ) -> None:
        """`on_silence` is called when a neighbour is given up on, and when it is taken back."""
        scheme = SCHEMES[assignment.scheme]
        self.links = [Link(n, absences(assignment.faults, n.node)) for n in assignment.neighbours]
        self.by_node = {link.node: link for link in self.links}
        self.catch_up_slot = 0
        """The slot of a neighbour that has gone on without us."""
        self.announced_trial = 0
        """The trial of the latest tick, which a neighbour may start before we do."""
        self.is_overtaken = False
        """A neighbour is in the next trial already."""
        self._given, self._out, self._on_silence = assignment, out, on_silence
        self._decode = msgspec.msgpack.Decoder(Evidence[scheme.payload]).decode  # type: ignore[name-defined]
        self._takes_late = scheme.lags is not None
        self._paced = assignment.period_s > 0
        self._anyone_stops = any(link.absences for link in self.links)
        self._pack = msgspec.msgpack.Encoder().encode
        self._trial = self._slot = self._sub_round = self._position = self._closed = 0
        self._is_timed = False
        self._present = self.links
        self._awaited: set[Link] = set()
        self._waiting_since_s = 0.0
        self._delayed: list[tuple[float, int, bytes]] = []

    def begin_trial(self, trial: int) -> None:
        self._trial, self._slot, self._sub_round, self.catch_up_slot = trial, 0, 0, 0
        self._position = self._closed = position(trial, 0, 0)
        self._awaited.clear()
        self.is_overtaken = False

    def pass_over(self, slot: int) -> None:
        """Nothing will be sent up to the end of this slot. The next beacon says so."""
        self._slot, self._sub_round = slot, self._given.q

    def send(
        self, slot: int, sub_round: int, agent: Agent | None, fate: Fate | None, now_s: float
    ) -> None:
        """Open a sub-round. Without an agent the node is paused, and only keeps step."""
        self._slot, self._sub_round, self._waiting_since_s = slot, sub_round, now_s
        self._position = here = position(self._trial, slot, sub_round)
        self._is_timed = self._paced or slot % _TIMED_EVERY == 1
        if self._anyone_stops:
            self._present = [link for link in self.links if not absence_at(link.absences, slot)]
        awaited = self._awaited = set()
        for link in self._present:
            if agent is None:
                self._out.append((link.node, self._frame(link, DROPPED, None, now_s)))
            elif fate:
                self._send_under(fate, link, agent, now_s)
            else:
                frame = self._frame(link, 0, agent.payload(link.node), now_s)
                self._out.append((link.node, frame))
                link.counters.sent += 1
                link.counters.bytes += len(frame)
            if not (link.given_up or (here in link.inbox if self._paced else link.reached >= here)):
                awaited.add(link)

    def _send_under(self, fate: Fate, link: Link, agent: Agent, now_s: float) -> None:
        arc, counters = (self.links.index(link), 0), link.counters
        if fate.dropped[arc] or len(self._delayed) >= _MAX_DELAYED:
            frames = [self._frame(link, DROPPED, None, now_s)]
            counters.dropped += 1
            delay_s = 0.0
        else:
            frame = self._frame(link, 0, agent.payload(link.node), now_s)
            frames, delay_s = [frame] * (1 + int(fate.repeated[arc])), float(fate.delay_s[arc])
        for frame in frames:
            counters.sent += 1
            counters.bytes += len(frame)
            if delay_s:
                heapq.heappush(self._delayed, (now_s + delay_s, link.node, frame))
            else:
                self._out.append((link.node, frame))

    def _frame(self, link: Link, flags: int, payload: Any, now_s: float) -> bytes:
        link.sent_s, given, offset_s = now_s, self._given, link.clock_offset_s
        return self._pack(
            (
                VERSION,
                given.run,
                given.life,
                link.life or 0,
                self._trial,
                self._slot,
                self._sub_round,
                flags | CATCH_UP if link.left_behind else flags,
                payload,
                now_s if self._is_timed else None,
                now_s + offset_s if self._is_timed and offset_s is not None else None,
            )
        )

    def release_delayed(self, now_s: float) -> float:
        """Send the delayed frames that are due. Returns when the next one is."""
        while self._delayed and self._delayed[0][0] <= now_s:
            self._out.append(heapq.heappop(self._delayed)[1:])
        return self._delayed[0][0] if self._delayed else inf

    def send_beacons(self, now_s: float) -> None:
        quiet_s = min(HEARTBEAT_S, self._given.patience_s / 4) / 2
        for link in self.links:
            if link.life is not None and now_s - link.sent_s >= quiet_s:
                self._out.append((link.node, self._frame(link, BEACON, None, now_s)))

    def receive(self, frame: bytes, signer: str | None, now_s: float) -> bool:
        """Returns whether more neighbours are awaited. Raises ProtocolError.

        `signer` is whose key sent the frame, if there are keys.
        """
        try:
            message, given = (
                self._decode(frame if len(frame) <= MAX_FRAME_BYTES else b""),
                self._given,
            )
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            unpack(frame)  # It names a wrong size or version.
            raise ProtocolError(f"evidence is malformed: {str(error)[:200]!r}") from None
        link = self.by_node.get(message.sender % given.size)
        if link is None or (signer and signer != f"node {link.id}"):
            raise ProtocolError("evidence came from no neighbour")
        if message.run != given.run or message.sub_round > given.q:
            raise ProtocolError("evidence belongs to another run")
        is_ours = message.sender == link.life and message.receiver == given.life
        if not is_ours or message.trial != self._trial:
            if not is_ours or message.trial not in (self._trial + 1, self.announced_trial):
                # Beacons can overtake a roster, and nodes run a little past each trial's end.
                if message.flags & BEACON or (is_ours and message.trial == self._trial - 1):
                    return self.is_in_lockstep
                raise ProtocolError(
                    f"evidence belongs to another {'trial' if is_ours else 'process'}"
                )
            self.is_overtaken = True
        there, flags = position(message.trial, message.slot, message.sub_round), message.flags
        if not flags & BEACON:
            self._accept(link, there, message, now_s)
        link.heard_s = now_s
        if there > link.reached:
            link.reached = there
        if (there == self._position and not flags & BEACON) or (
            there >= self._position and not self._paced
        ):
            self._awaited.discard(link)
        if link.first_heard[0] < message.trial:
            link.first_heard = (message.trial, message.slot)
        if link.left_behind or flags & CATCH_UP:
            self._reconcile(link, message, now_s)
            return False
        return bool(self._awaited) and not self.is_overtaken

    def _accept(self, link: Link, there: int, message: Evidence[Any], now_s: float) -> None:
        if there <= link.consumed or there in link.inbox:
            raise ProtocolError("evidence is stale or repeated")
        dropped, counters = message.flags & DROPPED, link.counters
        if not message.sub_round or (message.payload is None and not dropped):
            raise ProtocolError("evidence is empty")
        link.inbox[there] = None if dropped else message.payload
        if len(link.inbox) > _MAX_INBOX:
            del link.inbox[min(link.inbox)]
        if dropped:
            return
        if there <= self._closed:
            counters.late += 1
        if message.sent_s is not None:
            self._time_link(link, message.sent_s, message.echo_s, now_s)

    def _time_link(self, link: Link, sent_s: float, echo_s: float | None, now_s: float) -> None:
        counters = link.counters
        link.clock_offset_s = sent_s - now_s if abs(sent_s) < 1e11 else None
        if echo_s is not None and 0 <= (trip_s := now_s - echo_s) < _MAX_ROUND_TRIP_S:
            counters.round_trips += 1
            counters.round_trip_sum_s += trip_s
            if trip_s > counters.round_trip_max_s:
                counters.round_trip_max_s = trip_s

    def _reconcile(self, link: Link, message: Evidence[Any], now_s: float) -> None:
        """One end has gone on without the other."""
        if link.given_up:
            link.given_up = False
            self._on_silence(link, now_s)
        if message.trial > self._trial or message.slot >= self._slot - 1:
            link.left_behind = False
        if message.flags & CATCH_UP and message.trial == self._trial:
            self.catch_up_slot = max(self.catch_up_slot, message.slot)

    @property
    def is_in_lockstep(self) -> bool:
        return bool(self._awaited) and not (self._paced or self.is_overtaken)

    @property
    def all_heard(self) -> bool:
        return not self._awaited

    def stop_waiting(self) -> None:
        self._awaited.clear()

    def wait_for_news(self, now_s: float) -> None:
        """A restarted node waits to hear where each neighbour is."""
        self._waiting_since_s = now_s
        self._awaited = {link for link in self.links if link.first_heard[0] < self._trial}

    def give_up_on_silent(self, now_s: float) -> None:
        """Unpaced, only silence for which we have actually waited counts."""
        since_s = -inf if self._paced else self._waiting_since_s
        for link in self.links if self._paced else list(self._awaited):
            expected = link in self._present and not link.given_up
            if expected and now_s - max(link.heard_s, since_s) >= self._given.patience_s:
                link.given_up = link.left_behind = True
                self._awaited.discard(link)
                self._on_silence(link, now_s)

    def collect(self) -> dict[int, Any]:
        """Close the sub-round, with the payloads that the scheme can use."""
        here = self._closed = self._position
        first = position(self._trial, 0, 0) if self._takes_late else here
        heard = {}
        for link in self._present:
            link.counters.expected += 1
        for link in self.links:
            inbox, counters = link.inbox, link.counters
            payload = inbox.pop(here, None)
            older = link.take_newest(first, here) if inbox else None
            if payload is not None:
                heard[link.node], link.consumed = payload, here
                counters.heard += 1
            elif older is not None:
                heard[link.node] = older
        return heard
