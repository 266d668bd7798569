"""Keep a real sensor's readings for the sink, in batches that spare its disk.

All nodes end their batches in the same slots, so that the sink can commit them together. Batches
are short at first, so that a short run has little to lose, and grow to about two minutes.
"""

import math
from collections.abc import Callable

from dsprt.outputs.wire.control import NO_SINK, READINGS_REVISION, Assignment, Roster
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import MAX_READINGS, Readings, packed

NormalRange = Callable[[], tuple[float, float] | None]
_LONGEST_S, _SHORTEST_S = 128.0, 1.0
_SHARE_OF_AGE = 0.25
"""A batch spans up to this share of the rows so far, within the two times above."""
_SAME_TIME_S = 0.5
"""A batch stores only its first time, so a reading this far from its place begins another."""


class ReadingLog:
    def __init__(self, assignment: Assignment, outbox: Outbox, normal: NormalRange) -> None:
        self._normal = normal
        self._node = assignment.node
        self._period_s = assignment.period_s
        self._outbox = outbox
        self._readings: list[float] = []
        self._row = self._offset = self._last_row = 0
        self._time = 0.0
        self._is_stored = True

    def on_roster(self, roster: Roster) -> None:
        self._is_stored = roster.sink_revision >= READINGS_REVISION or roster.sink == NO_SINK
        if not self._is_stored:
            self._outbox.discard(Readings)

    def add(self, row: int, offset: int, time: float, reading: float) -> None:
        count = len(self._readings)
        is_on_time = abs(self._time + count * self._period_s - time) < _SAME_TIME_S
        if not (count and is_on_time and (row, offset) == (self._row + count, self._offset)):
            self.flush()
            self._row = row
            self._offset = offset
            self._time = time
            size = self._batch_size(row)
            self._last_row = math.ceil(row / size) * size
        self._readings.append(reading)
        if row == self._last_row:
            self.flush()

    def flush(self) -> None:
        if self._readings and self._is_stored:
            low, high = self._normal() or (None, None)
            content = packed(self._readings)
            record = Readings(self._row, self._node, self._offset, self._time, content, low, high)
            self._outbox.add(record)
        self._readings = []

    def _batch_size(self, row: int) -> int:
        """A power of two, so that the ends of longer batches are also those of shorter ones."""
        if not self._period_s:
            return MAX_READINGS
        span_s = min(max(_SHARE_OF_AGE * row * self._period_s, _SHORTEST_S), _LONGEST_S)
        return min(MAX_READINGS, 1 << max(0, int(span_s / self._period_s).bit_length() - 1))
