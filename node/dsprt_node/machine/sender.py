"""What a node sends to its neighbours, and what injected link faults do to it on the way."""

import heapq
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

import msgspec
import numpy as np

from dsprt.network.faults.links import Effects, LinkFaults
from dsprt.outputs.wire.codec import VERSION
from dsprt.outputs.wire.control import HEARTBEAT_S, Assignment, Bulletin, Injected
from dsprt.outputs.wire.evidence import AWAY, BEACON, CATCH_UP, DROPPED
from dsprt.pipeline import pacing
from dsprt.pipeline.schemes import Scheme, SchemeDefinition
from dsprt_node.machine.link import NeighbourLink
from dsprt_node.machine.outputs import Recorder

_TIMED_EVERY = 8
"""Unpaced, only one slot in this many measures latency."""
_MAX_DELAYED = 100_000
"""While so many frames wait out an injected delay, others are dropped, to bound the memory."""


class Sender:
    def __init__(
        self,
        assignment: Assignment,
        links: Sequence[NeighbourLink],
        recorder: Recorder,
        out: list[tuple[int, bytes]],
        definition: SchemeDefinition,
    ) -> None:
        self._assignment = assignment
        self._links = links
        self._recorder = recorder
        self._out = out
        self._pack = msgspec.msgpack.Encoder().encode
        self._trial = self.slot = self._sub_round = 0
        self._is_timed = False
        self.level: float | None = None
        """While it is set, it goes with each message."""
        self._definition = definition
        self.is_undecided = True
        """Traffic counts up to the node's decision."""
        due_s = pacing.deadline_s(assignment.period_s, assignment.q, 1, 1)
        self._safe_delay_s = max(0.0, due_s - pacing.latency_s(assignment.period_s))
        self._faults: LinkFaults | None = None
        self._delayed: list[tuple[float, int, bytes]] = []

    def begin_trial(self, trial: int) -> None:
        self._trial = trial
        self.slot = 0
        self._sub_round = 0

    def inject(self, injected: Sequence[Injected]) -> None:
        """Set this trial's faults: the scenario's, and those that a user has ordered."""
        assignment, links = self._assignment, self._links
        faults = [
            *enumerate(assignment.faults),
            *((order.number, order.fault) for order in injected),
        ]
        self._faults = None
        if faults and links:
            arcs = np.full(len(links), assignment.node), np.array([link.node for link in links])
            self._faults = (
                LinkFaults(faults, assignment.seed, assignment.q, arcs, [self._trial]) or None
            )

    def weights(self, slot: int) -> dict[int, float] | None:
        """By neighbour, for the links as they stand. None unless the nodes move."""
        weights = self._faults.weights(slot) if self._faults else None
        if weights is None:
            return None
        return dict(zip((link.node for link in self._links), weights[:, 0].tolist(), strict=True))

    def pass_over(self, slot: int) -> None:
        """Nothing will be sent up to the end of this slot. The next beacon says so."""
        self.slot = slot
        self._sub_round = self._assignment.q

    def send(
        self,
        links: Sequence[NeighbourLink],
        slot: int,
        sub_round: int,
        scheme: Scheme | None,
        now_s: float,
    ) -> None:
        """Send one sub-round's frames. `scheme` is None while the node is paused.

        A paused node sends DROPPED frames, so that its neighbours need not wait for it.
        """
        self.slot, self._sub_round = slot, sub_round
        self._is_timed = slot % _TIMED_EVERY == 1 or self._assignment.period_s > 0
        if scheme is None:
            self._out += [(link.node, self._frame(link, DROPPED, None, now_s)) for link in links]
            return
        # The scheme is asked for a message to every neighbour, even one that is away or whose
        # message will be dropped.
        messages = {link: scheme.message(link.node) for link in self._links if link.is_sent_to}
        effects = self._faults.effects(slot, sub_round) if self._faults else None
        if self.is_undecided:
            self._count(messages, effects)
        if effects or len(links) < len(self._links):
            self._send_with_faults(effects, {link: messages.get(link) for link in links}, now_s)
        else:
            for link, message in messages.items():
                frame = self._frame(link, 0, message, now_s)
                self._out.append((link.node, frame))
                link.counters.sent += 1
                link.counters.bytes += len(frame)

    def _count(self, messages: dict[NeighbourLink, Any], effects: Effects | None) -> None:
        sent: Iterable[Any] = messages.values()
        if effects and effects.absent is not None:
            by_link = zip(self._links, effects.absent[:, 0], strict=True)
            sent = [messages[link] for link, is_absent in by_link if not is_absent]
        counters = self._recorder.counters
        sizes = [*map(self._definition.message_bytes, sent)]
        counters.messages = (counters.messages or 0) + len(sizes) - sizes.count(0)
        counters.message_bytes += sum(sizes)

    def release_delayed(self, now_s: float) -> float:
        """Send the delayed frames that are due. Returns when the next one is."""
        while self._delayed and self._delayed[0][0] <= now_s:
            self._out.append(heapq.heappop(self._delayed)[1:])
        return self._delayed[0][0] if self._delayed else inf

    def send_beacons(self, now_s: float) -> None:
        quiet_s = min(HEARTBEAT_S, self._assignment.patience_s / 4) / 2
        for link in self._links:
            if link.life is not None and now_s - link.sent_s >= quiet_s:
                self._out.append((link.node, self._frame(link, BEACON, None, now_s)))

    def send_bulletin(self, bulletin: Bulletin, now_s: float) -> None:
        """In a beacon to each neighbour, as an extra item that older nodes ignore."""
        for link in self._links:
            if link.life is not None:
                items = msgspec.msgpack.decode(self._frame(link, BEACON, None, now_s))
                self._out.append((link.node, self._pack([*items, bulletin])))

    def _send_with_faults(
        self, effects: Effects | None, messages: dict[NeighbourLink, Any], now_s: float
    ) -> None:
        if not effects:
            for link, message in messages.items():
                self._enqueue(link, self._frame(link, 0, message, now_s), 0.0, now_s)
            return
        for number, _, struck in effects.struck:
            self._recorder.count_fault(number, int(np.count_nonzero(struck)))
        for link, message in messages.items():
            arc = self._links.index(link), 0
            if effects.dropped[arc] or len(self._delayed) >= _MAX_DELAYED:
                link.counters.dropped += 1
                flags = DROPPED | (AWAY if effects.away is not None and effects.away[arc] else 0)
                self._enqueue(link, self._frame(link, flags, None, now_s), 0.0, now_s)
                continue
            added = effects.noise.for_message(*arc) if effects.noise else None
            if added:
                message = self._definition.corrupted(message, added, self._assignment.size)
            if effects.delay_s[arc] > self._safe_delay_s:
                link.counters.overdue += 1
            frame = self._frame(link, 0, message, now_s)
            for _ in range(2 if effects.repeated[arc] else 1):
                self._enqueue(link, frame, float(effects.delay_s[arc]), now_s)

    def _enqueue(self, link: NeighbourLink, frame: bytes, delay_s: float, now_s: float) -> None:
        link.counters.sent += 1
        link.counters.bytes += len(frame)
        if delay_s:
            heapq.heappush(self._delayed, (now_s + delay_s, link.node, frame))
        else:
            self._out.append((link.node, frame))

    def _frame(self, link: NeighbourLink, flags: int, payload: Any, now_s: float) -> bytes:
        """An `Evidence`, packed from a tuple because that is faster."""
        link.sent_s = now_s
        assignment = self._assignment
        offset_s = link.clock_offset_s
        items = (
            VERSION,
            assignment.run,
            assignment.life,
            link.life or 0,
            self._trial,
            self.slot,
            self._sub_round,
            flags | CATCH_UP if link.left_behind else flags,
            payload,
            now_s if self._is_timed else None,
            now_s + offset_s if self._is_timed and offset_s is not None else None,
        )
        return self._pack(items if self.level is None or flags else (*items, None, self.level))
