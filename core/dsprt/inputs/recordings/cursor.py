"""A live node's way through a recording, one row at a time."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from dsprt.errors import RunError
from dsprt.inputs.recordings.labels import hypothesis_of
from dsprt.inputs.recordings.recording import Recording
from dsprt.inputs.recordings.timed import AnyRecording
from dsprt.pipeline.rules import UNKNOWN

_ROWS_REMEMBERED = 256
"""An unpaced node may run this far ahead of the slowest, and so past the end of a trial."""
_CHARS_AT_ONCE = 2**12
"""A node reads rows within its slots, so it takes only a few at a time."""


class RecordingRow(NamedTuple):
    readings: list[float]
    label: float
    """A missing reading, or a missing label, is NaN."""


def rows_of(recording: AnyRecording, skip: int = 0) -> Iterator[RecordingRow]:
    if isinstance(recording, Recording):
        blocks = recording.blocks(skip, _CHARS_AT_ONCE)
    else:
        blocks = recording.blocks(skip)
    for block in blocks:
        for row in block:
            values = row.tolist()
            label = values.pop()
            yield RecordingRow(values, label)


class Cursor:
    """Gives a recording's rows by number, in constant memory.

    A node may read past the end of a trial, and the next trial then starts at an earlier row. The
    most recent rows are kept for that, and going further back reads the file again.
    """

    def __init__(self, recording: AnyRecording) -> None:
        self._recording = recording
        self._rows: Iterator[RecordingRow] = rows_of(recording)
        self._recent: deque[RecordingRow] = deque(maxlen=_ROWS_REMEMBERED)
        self._read = 0
        self._labelled = 0
        self._label = UNKNOWN
        self._label_changes: list[tuple[int, int]] = []

    def row(self, number: int) -> RecordingRow:
        """Row `number` of the selection, from 1."""
        if number <= self._read - len(self._recent):
            self._rows = rows_of(self._recording, number - 1)
            self._read = number - 1
            self._recent.clear()
        while self._read < number:
            row = next(self._rows, None)
            if row is None:
                raise RunError(f"{self._recording.spec.path} became shorter during the run.")
            self._recent.append(row)
            self._read += 1
            if self._read > self._labelled:
                self._labelled = self._read
                label = hypothesis_of(row.label)
                if label != self._label:
                    self._label = label
                    self._label_changes.append((self._read, label))
        return self._recent[number - self._read - 1]

    def take_label_changes(self) -> list[tuple[int, int]]:
        """Each (row, new hypothesis) that has been read since the last call."""
        changes = self._label_changes
        self._label_changes = []
        return changes
