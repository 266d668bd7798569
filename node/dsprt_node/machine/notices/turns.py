"""Send each change to one address once, although every node could send it.

A node that has a notice claims the address in its report, and waits until the others must have seen
that. It then sends, unless another node is sending or has a better claim. The fewest failures win,
and then the graph's order. A dead node's claim lapses with its report. Nodes that cannot reach each
other all send, since twice is better than never.
"""

from math import inf

from msgspec.structs import replace

from dsprt.outputs.wire.reports import Board, Claim, Told
from dsprt_node.machine.notices.changes import Change, ChangeFinder
from dsprt_node.machine.notices.situation import Situation

CLAIM_S = 1.5
"""Over twice the time that a report takes to reach the other nodes."""
_FIRST_PAUSE_S, _PAUSE_FACTOR, _LONGEST_PAUSE_S = 0.5, 1.5, 60.0
"""A brief failure is soon made good, and a service that is down is tried once a minute."""
_MAX_GROWTHS = 100
"""Far more than reach the longest pause. Without a bound, the power would overflow."""


def pause_s(failures: int) -> float:
    """How long to wait before trying a message again.

    >>> pause_s(1), pause_s(2), pause_s(10**6)
    (0.5, 0.75, 60.0)
    """
    return min(_FIRST_PAUSE_S * _PAUSE_FACTOR ** min(failures - 1, _MAX_GROWTHS), _LONGEST_PAUSE_S)


class SharedAddress:
    def __init__(self, address: int, node: str, tells_status: bool, at_start: Told) -> None:
        """`at_start` stands for what was last told, until the board has that."""
        self._address = address
        self._node = node
        self._at_start = at_start
        self._finder = ChangeFinder(tells_status)
        self._sending: Told | None = None
        self._failures = 0
        self._retry_s = -inf
        self._claimed_s = inf
        self._is_rival_sending = False
        self._tries = 0
        """All nodes' tries lengthen the pause, or a large network would try many times as often."""

    def told(self, board: Board) -> Told:
        return board.told.get(self._address, self._at_start)

    @property
    def claim(self) -> Claim | None:
        if self._claimed_s == inf:
            return None
        return Claim(self._address, self._failures, bool(self._sending))

    @property
    def is_failing(self) -> bool:
        return self._failures > 0

    def advance(self, board: Board, now: Situation, now_s: float) -> Change | None:
        """The change to send now, if any. Call `finish` with the result."""
        self._finder.follow(self.told(board), now, now_s)
        rivals = {
            report.id: claim
            for report in now.reports.values()
            for claim in report.claims
            if claim.address == self._address and report.id != self._node
        }
        was_rival_sending = self._is_rival_sending
        self._is_rival_sending = any(claim.is_sending for claim in rivals.values())
        if was_rival_sending and not self._is_rival_sending:
            self._count_try(now_s)
        is_taken = bool(self._sending) or self._is_rival_sending
        self._finder.is_in_doubt |= is_taken  # The sender may die before it can say how that went.
        if self._sending:
            return None
        change = self._finder.find(now)
        if not change:
            self._failures = 0
            self._tries = 0
            self._retry_s = -inf
        if not change or now_s < self._retry_s:
            self._claimed_s = inf
            return None
        self._claimed_s = min(self._claimed_s, now_s)
        ranks = [(claim.failures, now.ids.index(name)) for name, claim in rivals.items()]
        is_first = all((self._failures, now.ids.index(self._node)) < rank for rank in ranks)
        if is_taken or not is_first or now_s < self._claimed_s + CLAIM_S:
            return None
        self._sending = change.told
        return change

    def _count_try(self, now_s: float) -> None:
        self._tries += 1
        if self._failures:  # A node that has not tried yet may well get through.
            self._retry_s = now_s + pause_s(self._tries)

    def finish(self, is_delivered: bool, board: Board, clock_s: float, now_s: float) -> None:
        sent = self._sending
        self._sending = None
        self._claimed_s = inf
        if not (sent and is_delivered):
            self._failures += 1
            self._count_try(now_s)
            return
        self._failures = self._tries = 0
        last = board.told.get(self._address)
        if last:  # Its sender's clock may be ahead of ours.
            clock_s = max(clock_s, last.clock_s + 1e-3)
        board.add([], [replace(sent, address=self._address, clock_s=clock_s)], now_s)
