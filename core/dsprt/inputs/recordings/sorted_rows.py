"""Rows of (time, sensor, values), which can be looked up by time in bounded memory.

They are sorted in runs, and kept in a temporary file. The runs are never merged: a reader takes
what it needs from each.
"""

import mmap
import weakref
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.errors import InputError


class TimedRows(NamedTuple):
    times: Floats
    sensors: Any
    values: Floats
    """[row, column]"""


class _Run(NamedTuple):
    offset: int
    length: int
    first_s: float
    last_s: float


class SortedRows:
    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._runs: list[_Run] = []
        self._size = 0
        self._file: IO[bytes] | None = None

    def add(self, rows: TimedRows) -> None:
        """Rows with equal times keep their order."""
        order = np.argsort(rows.times, kind="stable")
        parts = rows.times[order], rows.values[order], rows.sensors[order].astype(np.int64)
        try:
            if not self._file:
                import tempfile  # A node that sorts nothing stays light.

                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.writelines(part.tobytes() for part in parts)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"A recording with times is sorted in a temporary file, which cannot be written: "
                f"{error.strerror}. Set TMPDIR to a folder with room."
            ) from None
        self._runs.append(_Run(self._size, len(order), float(parts[0][0]), float(parts[0][-1])))
        self._size += sum(part.nbytes for part in parts)

    @property
    def span(self) -> tuple[float, float]:
        return min(run.first_s for run in self._runs), max(run.last_s for run in self._runs)

    def between(self, after_s: float, until_s: float) -> Iterator[TimedRows]:
        """Each run's part. Runs come in the file's order."""
        for run in self._runs:
            if run.last_s > after_s and run.first_s <= until_s:
                rows = self._mapped(run)
                start, end = rows.times.searchsorted([after_s, until_s], "right")
                if end > start:
                    yield TimedRows(*(part[start:end] for part in rows))

    def next_after(self, time_s: float) -> float:
        """The earliest later time, or infinity."""
        return min((float(rows.times[0]) for rows in self.between(time_s, np.inf)), default=np.inf)

    def _mapped(self, run: _Run) -> TimedRows:
        """The mapping ends with these arrays, so the pages that were read do not add up."""
        assert self._file
        content = mmap.mmap(self._file.fileno(), self._size, access=mmap.ACCESS_READ)
        numbers = np.frombuffer(content, float, run.length * (self._columns + 2), run.offset)
        times, values, sensors = np.split(numbers, [run.length, len(numbers) - run.length])
        return TimedRows(times, sensors.view(np.int64), values.reshape(run.length, -1))
