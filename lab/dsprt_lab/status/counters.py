"""The counters that each node has sent lately, and what they say of it and of its links."""

from collections import deque
from math import inf
from typing import NamedTuple

from dsprt.outputs.wire.records import Counters, LinkCounters

_SPACING = 1 / 40
"""Counters that come closer together than this share of the long window replace each other."""


class LinkTraffic(NamedTuple):
    """Both directions together, over a window of time."""

    expected: int
    """The messages, without those that were away by plan."""
    away: int
    loss: float
    latency_s: float | None
    is_given_up: bool

    @property
    def is_down(self) -> bool:
        return self.is_given_up or (self.loss > 0.99 and self.expected >= 4)

    @property
    def is_away(self) -> bool:
        return bool(self.away and not self.expected)


class RecentCounters:
    def __init__(self, size: int, period_s: float) -> None:
        self.short_s, self.long_s = max(2.0, 4 * period_s), max(10.0, 20 * period_s)
        self._history: list[deque[tuple[float, Counters]]] = [deque() for _ in range(size)]
        self.front = 0
        """A slot for which every node that is there has delivered its records."""
        self.advanced_s = [-inf] * size
        """When each node was last seen to have run another slot."""

    def add(self, counters: Counters, now_s: float) -> None:
        history = self._history[counters.node]
        last = self.latest(counters.node)
        if last and last.life == counters.life and counters.serial <= last.serial:
            return
        if not last or last.life != counters.life:
            history.clear()
        if not (history and last) or counters.slots > last.slots:
            self.advanced_s[counters.node] = now_s
        if len(history) > 1 and history[-1][0] - history[-2][0] < _SPACING * self.long_s:
            history.pop()
        history.append((now_s, counters))
        there = (own[-1][1] for own in self._history if own and now_s - own[-1][0] < self.long_s)
        self.front = min(latest.slot for latest in there)
        while len(history) > 1 and history[1][0] <= now_s - self.long_s:
            history.popleft()

    def latest(self, node: int) -> Counters | None:
        return self._history[node][-1][1] if self._history[node] else None

    def traffic(self, one: int, other: int, window_s: float, now_s: float) -> LinkTraffic:
        expected = away = heard = trips = 0
        trip_s = 0.0
        is_given_up = False
        for end, neighbour in ((one, other), (other, one)):
            history = self._history[end]
            if not history:
                continue
            earlier = (
                counters for time_s, counters in reversed(history) if time_s <= now_s - window_s
            )
            old = _end(next(earlier, history[0][1]), neighbour)
            new = _end(history[-1][1], neighbour)
            expected += new.expected - old.expected
            away += new.away - old.away
            heard += new.heard - old.heard
            trips += new.round_trips - old.round_trips
            trip_s += new.round_trip_sum_s - old.round_trip_sum_s
            is_given_up |= neighbour in history[-1][1].given_up
        expected = max(heard, expected - away)
        loss = 1 - heard / expected if expected else 0.0
        return LinkTraffic(expected, away, loss, trip_s / trips / 2 if trips else None, is_given_up)


def _end(counters: Counters, neighbour: int) -> LinkCounters:
    return next(
        (link for link in counters.links if link.neighbour == neighbour), LinkCounters(neighbour)
    )
