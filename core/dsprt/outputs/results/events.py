"""Score events, and not only alarms: how many there were, how many were seen, and how late.

Sensors take a while to return to normal, so alarms often go on after an event's label has ended.
An alarm under h0 trails the event if it comes within `hold` slots of the event's end, or of another
alarm that does. Only the others are false alarms here.
"""

import numpy as np

from dsprt.common.arrays import Ints
from dsprt.limits import ENDLESS
from dsprt.outputs.results.summary import EventSummary
from dsprt.outputs.results.truth import Truth
from dsprt.pipeline.rules import H0, H1


class EventScorer:
    def __init__(self, truth: Truth, hold: int) -> None:
        self._truth, self._hold = truth, hold
        self._found = EventSummary(0, 0, 0, None, None, 0, 0, 0)
        self._delays = self._last_seen = 0
        self._last_alarm = -ENDLESS
        self._is_trailing = False

    def add(self, times: Ints) -> None:
        """The times at which nodes said h1. None may be before those of an earlier call."""
        times, counts = np.unique(times, return_counts=True)
        columns = times, counts, *self._truth.at(times), self._truth.since_event(times)
        found = self._found
        for time, count, truth, since, age in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            goes_on = time - self._last_alarm <= self._hold
            self._is_trailing = truth == H1 or age <= self._hold or (goes_on and self._is_trailing)
            self._last_alarm = time
            if truth == H1 and since != self._last_seen:
                self._last_seen = since
                self.add_seen(np.array([time - since + 1]))
            elif truth == H0 and self._is_trailing:
                found.trailing_alarms += count
            elif truth == H0:
                self.add_false(count, incidents=not goes_on)

    def add_seen(self, delays: Ints) -> None:
        if len(delays):
            self._found.seen += len(delays)
            self._delays += int(delays.sum())
            self._found.max_delay = max(self._found.max_delay or 0, int(delays.max()))

    def add_false(self, alarms: int, incidents: int) -> None:
        self._found.false_alarms += alarms
        self._found.false_incidents += incidents

    def summary(self, total: int) -> EventSummary:
        found = self._found
        found.total = max(total, found.seen)
        found.missed = found.total - found.seen
        found.mean_delay = self._delays / found.seen if found.seen else None
        return found
