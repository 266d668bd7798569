"""Records on their way to the sink. Each is kept until the sink has committed it."""

from collections import deque
from itertools import accumulate, islice

from dsprt.outputs.wire.codec import encode
from dsprt.outputs.wire.control import Batch
from dsprt.outputs.wire.records import (
    Alarm,
    Counters,
    Excerpt,
    NodeIncident,
    Readings,
    Record,
    Sample,
    Windows,
)

MAX_RECORDS = 50_000
"""A full outbox holds an unpaced node back, and keeps the coordinator from opening a trial."""
_BATCH_RECORDS = 400
"""The most in one batch. Once so many are waiting, they wait no longer."""
_BATCH_NUMBERS = 20_000
"""Some records are long, so a batch with them must be cut short to fit in a frame."""
_ROOM: dict[type, int] = {Sample: 1, Excerpt: 1, Readings: 1, NodeIncident: 4}
"""A record is dropped once this many times `MAX_RECORDS` are waiting. For other kinds it is 2."""
_RESEND_S = 0.5
"""A batch that has not been acknowledged is sent again after this long."""
_ATTEMPTS_EXPECTED = 4
"""After more tries than this, the sink is taken to be away, and not merely slow."""


class Outbox:
    """One batch is in flight at a time, and is repeated until it is acknowledged.

    A record added with `can_wait` is held for up to `_RESEND_S`, so that it can share a batch with
    later ones.
    """

    def __init__(self, run: int, first_number: int) -> None:
        self.lost = 0
        self._run, self._number = run, first_number
        self._records: deque[Record] = deque()
        self._in_flight = self._attempts = 0
        self._resend_s = 0.0
        self._is_urgent = False

    def __len__(self) -> int:
        return len(self._records)

    @property
    def is_full(self) -> bool:
        return len(self._records) >= MAX_RECORDS

    @property
    def is_stuck(self) -> bool:
        """Whether the outbox is full, and the sink has left several repeats unanswered."""
        return self.is_full and self._attempts > _ATTEMPTS_EXPECTED

    def add(self, record: Record, can_wait: bool = False) -> None:
        """Queue a record, or count it as lost if there is no room.

        A paced node cannot stop when the outbox is full. Samples are then dropped, and other
        records are dropped once it holds twice `MAX_RECORDS`. Incidents have room beyond that.
        """
        if len(self._records) >= MAX_RECORDS * _ROOM.get(type(record), 2):
            self.lost += 1
        else:
            self._records.append(record)
            self._is_urgent |= not can_wait or len(self._records) >= _BATCH_RECORDS

    def discard(self, kind: type) -> None:
        """For a sink that is too old for them. The rest go in a new batch."""
        if any(type(record) is kind for record in self._records):
            self._records = deque(each for each in self._records if type(each) is not kind)
            self._in_flight = 0
            self._number += 1

    def take_all(self) -> list[Record]:
        """For a node that has no sink."""
        records = list(self._records)
        self._records = deque()
        return records

    def undelivered(self) -> tuple[int, int]:
        """How many records of lasting value it holds, and how many of those are alarms."""
        kinds = [type(record) for record in self._records]
        return len(kinds) - kinds.count(Counters) - kinds.count(Windows), kinds.count(Alarm)

    def next_frame(self, now_s: float, at_once: bool = False) -> bytes | None:
        """The batch to send now, if any. `at_once` also sends the records that could wait."""
        is_due = now_s >= self._resend_s or ((self._is_urgent or at_once) and not self._in_flight)
        if not (is_due and self._records):
            return None
        if not self._in_flight:
            sizes = accumulate(map(_numbers_in, islice(self._records, _BATCH_RECORDS)))
            self._in_flight = sum(size <= _BATCH_NUMBERS for size in sizes)
            self._is_urgent = len(self._records) > self._in_flight
        self._resend_s = now_s + _RESEND_S
        self._attempts += 1
        return encode(Batch(self._run, self._number, list(islice(self._records, self._in_flight))))

    def acknowledge(self, number: int) -> None:
        if self._in_flight and number == self._number:
            for _ in range(self._in_flight):
                self._records.popleft()
            self._in_flight = 0
            self._attempts = 0
            self._number = number + 1


def _numbers_in(record: Record) -> int:
    if type(record) is NodeIncident:
        return 2 * len(record.evidence)
    if type(record) is Readings:
        return len(record.packed) // 8
    return 2 * len(record.readings) if type(record) is Excerpt else 0
