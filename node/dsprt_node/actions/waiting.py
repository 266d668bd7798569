"""Messages that wait for one action, and what has gone wrong with it."""

import logging
import threading
import time
from collections import Counter, deque
from math import inf
from typing import Any, NamedTuple

from dsprt_node.machine.notices.turns import pause_s

_MAX_WAITING = 100
"""This bounds the memory while an action is slow, or its broker is away."""
_MAX_KINDS_OF_PROBLEM = 20
"""Further kinds count as one, since a text may differ each time."""
_MAX_LOGGED = 100
"""So many repeats of a problem go to the log."""


class ActionMessage(NamedTuple):
    values: dict[str, Any]
    made_s: float
    retry_for_s: float = 0.0
    """If it fails, it is tried again until it is this old."""

    def is_outdated_by(self, newer: "ActionMessage") -> bool:
        """Only its end makes the news of an incident useless. Any other message says it all."""
        state = self.values.get("state")
        newer_state = newer.values.get("state")
        if state == "raised":
            return newer_state in ("cleared", "raised")
        return state != "spread" or newer_state not in ("trouble", "well")

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.made_s


class Problems:
    """Any thread may add one. Of each kind, the 1st, 10th, 100th and so on become warnings."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._untold: deque[str] = deque()

    def add(self, text: str, times: int = 1) -> None:
        if text not in self._counts and len(self._counts) >= _MAX_KINDS_OF_PROBLEM:
            text = "its action had other failures"
        before = self._counts[text]
        count = before + times
        self._counts[text] = count
        has_more_digits = len(str(count)) > len(str(before))
        if not before or has_more_digits:
            how_often = f" That has happened {count:,} times." if count > 1 else ""
            self._untold.append(f"{text}.{how_often}")
        elif count <= _MAX_LOGGED:
            logging.getLogger(__name__).info("Again: %s.", text)

    def take(self) -> list[str]:
        return [self._untold.popleft() for _ in range(len(self._untold))]


class WaitingMessages:
    """When it is full, the oldest go, because the newest says how things stand now."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._messages: deque[ActionMessage] = deque()
        self._changed = threading.Condition()
        self.current: ActionMessage | None = None
        """The one that is being acted on."""
        self._failures = 0
        self._retry_s = -inf

    def __len__(self) -> int:
        with self._changed:
            return len(self._messages) + bool(self.current)

    def put(self, message: ActionMessage) -> None:
        with self._changed:
            self._messages.append(message)
            if len(self._messages) > _MAX_WAITING:
                self._skip(2)  # A pair, so that "raised" and "cleared" still alternate.
            self._retry_s = -inf  # It must not wait out the pause of one that has failed.
            self._changed.notify()

    def next(self, timeout_s: float, stale_s: float = inf) -> ActionMessage | None:
        """`take`, which waits up to that long for a message."""
        with self._changed:
            now_s = time.monotonic()
            message = self.take(now_s, stale_s)
            if message:
                return message
            self._changed.wait(min(timeout_s, self._retry_s - now_s if self.current else inf))
            return self.take(time.monotonic(), stale_s)

    def take(self, now_s: float, stale_s: float = inf) -> ActionMessage | None:
        """The current message until it is `done` or outdated, or else the next, if one is due.

        Those older than `stale_s` are skipped, but never the newest.
        """
        with self._changed:
            current = self.current
            if current and self._failures and any(map(current.is_outdated_by, self._messages)):
                self.done()
            if not self.current and self._messages:
                older = list(self._messages)[:-1]
                self._skip(sum(now_s - message.made_s > stale_s for message in older))
                self.current = self._messages.popleft()
            return self.current if now_s >= self._retry_s else None

    def done(self) -> None:
        with self._changed:
            self.current = None
            self._failures = 0
            self._retry_s = -inf

    def failed(self, now_s: float) -> None:
        with self._changed:
            if self.current and now_s - self.current.made_s < self.current.retry_for_s:
                self._failures += 1
                self._retry_s = now_s + pause_s(self._failures)
            else:
                self.done()

    def skip_to_newest(self) -> None:
        with self._changed:
            self._skip(len(self._messages) - 1)

    def _skip(self, count: int) -> None:
        if count > 0:
            for _ in range(count):
                self._messages.popleft()
            self._problems.add("an action was skipped, since newer ones were waiting", count)
