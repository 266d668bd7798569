"""From rows with times to slots, by the rule of a live node.

A slot takes the newest reading that has come since the slot before. With source.max_age, a slot
without one takes the last reading again, unless that is too old.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.common.plurals import counted
from dsprt.errors import InputError, listing
from dsprt.inputs.recordings.problems import unusable_cells
from dsprt.inputs.recordings.recording import Recording, Survey
from dsprt.inputs.recordings.standing import latest_rows
from dsprt.inputs.recordings.timed_table import UNUSABLE, TimedTable
from dsprt.inputs.recordings.times import time_text
from dsprt.inputs.scenario import SourceSpec
from dsprt.limits import ENDLESS, MAX_SLOTS

_SLACK_S = 2e-6
"""A time since 1970 is only this exact, so a reading that is this late still counts as on time."""
_CELLS_IN_BLOCK = 2**16
"""Slots are made in blocks of about this many readings, which bounds the memory."""
_LEAST_SLOTS = 1024
"""Each block searches all the sorted runs, so even a wide table's blocks are this long."""


class Series(NamedTuple):
    """One node's readings in a table."""

    sensor: int
    field: int
    max_age_s: float


class Timeline(NamedTuple):
    first_s: float
    last_s: float
    period_s: float

    def slots_of(self, times_s: Floats) -> Ints:
        return np.ceil((times_s - _SLACK_S - self.first_s) / self.period_s).astype(np.int64) + 1

    def time_of(self, slot: int) -> float:
        return self.first_s + (slot - 1) * self.period_s

    @property
    def slots(self) -> int:
        """Raises InputError."""
        if not 0 <= (self.last_s - self.first_s) / self.period_s < MAX_SLOTS:
            raise InputError(
                f"The times run from {time_text(self.first_s)} to {time_text(self.last_s)}, which "
                f"must be from 1 to {MAX_SLOTS:,} slots of {self.period_s:g} s. Raise "
                "clock.period, or set source.start and source.end."
            )
        return int(self.slots_of(np.array(self.last_s)))


class TimedRecording:
    """Its rows are slots. It serves as a `Recording` does."""

    def __init__(
        self, spec: SourceSpec, table: TimedTable, series: Sequence[Series], timeline: Timeline
    ) -> None:
        self.spec = spec
        self._table = table
        self.timeline = timeline
        self.series = list(series)
        first, last = spec.rows or (1, timeline.slots)
        self._before = first - 1
        self.count = min(last, timeline.slots) - first + 1
        self._distinct = list(dict.fromkeys((one.sensor, one.field) for one in series))
        self._columns = [self._distinct.index((one.sensor, one.field)) for one in series]
        self._labelled: list[tuple[int, int]] = []
        label = table.recording.label_field
        if label is not None:
            self._labelled = list(dict.fromkeys((one.sensor, label) for one in series))
        self._labels = 0, np.full(len(self._labelled), np.nan)
        """A slot, and each sensor's label in it. A label stands until the next."""
        self._size = max(_LEAST_SLOTS, _CELLS_IN_BLOCK // len(series))

    def time_of(self, row: int) -> float:
        return self.timeline.time_of(self._before + row)

    def next_reading(self, row: int) -> int:
        """No row before the one returned, from this one on, holds a reading or a new label."""
        longest_s = max(one.max_age_s for one in self.series)
        after_s = self.time_of(row - 1) - longest_s - _SLACK_S
        time_s = min(self._table.rows.next_after(after_s), self.time_of(self.count + 1))
        return max(row, int(self.timeline.slots_of(np.array(time_s))) - self._before)

    def blocks(self, skip: int = 0) -> Iterator[Floats]:
        """[row, series], and a last column with the labels."""
        for row in range(skip + 1, self.count + 1, self._size):
            first = self._before + row
            count = min(self._size, self.count + 1 - row)
            yield np.column_stack((self._readings(first, count), self._labels_of(first, count)))

    def _readings(self, first: int, count: int) -> Floats:
        max_ages_s = np.array([one.max_age_s for one in self.series])
        since_s = self.timeline.time_of(first - 1) - max_ages_s.max()
        made_s, values, ended_s = (
            grid[:, self._columns] for grid in self._newest(self._distinct, first, count, since_s)
        )
        if not max_ages_s.any():
            return values[1:]
        latest = latest_rows(values)
        made_s, standing = (np.take_along_axis(grid, latest, axis=0) for grid in (made_s, values))
        now_s = self.timeline.time_of(first - 1) + self.timeline.period_s * np.arange(count + 1)
        stands = now_s[:, None] - made_s <= max_ages_s + _SLACK_S
        stands &= np.maximum.accumulate(ended_s) < made_s
        return np.where(stands, standing, values)[1:]

    def _labels_of(self, first: int, count: int) -> Floats:
        if not self._labelled:
            return np.full(count, np.nan)
        slot, known = self._labels
        if slot >= first:  # The reader has gone back, so the labels are found from the start.
            slot = 0
            known = np.full(len(known), np.nan)
        since_s = self.timeline.time_of(slot) if slot else -math.inf
        labels = self._newest(self._labelled, first, count, since_s)[1]
        labels[0] = np.where(np.isnan(labels[0]), known, labels[0])
        labels = np.take_along_axis(labels, latest_rows(labels), axis=0)
        self._labels = first + count - 1, labels[-1]
        either: Floats = np.fmax.reduce(np.abs(labels[1:]), axis=1)  # h1 holds if any says so.
        return either

    def _newest(
        self, wanted: list[tuple[int, int]], first: int, count: int, since_s: float
    ) -> tuple[Floats, Floats, Floats]:
        """Each slot's newest reading, with its time, and the time of its newest unusable cell.

        They are [slot, one of the wanted]. Their first row stands for all slots before `first`.
        """
        made_s, ended_s = np.full((2, (count + 1) * len(wanted)), -np.inf)
        values = np.full(len(made_s), np.nan)
        for times_s, slots, columns, found in self._cells(wanted, since_s, first + count - 1):
            places = np.maximum(slots - first + 1, 0) * len(wanted) + columns
            is_end = found == UNUSABLE
            np.maximum.at(ended_s, places[is_end], times_s[is_end])
            is_newer = ~is_end & (times_s >= made_s[places])
            # Where a place comes several times, the last is kept, and the times are in order.
            made_s[places[is_newer]] = times_s[is_newer]
            values[places[is_newer]] = found[is_newer]
        shape = count + 1, len(wanted)
        return made_s.reshape(shape), values.reshape(shape), ended_s.reshape(shape)

    def _cells(
        self, wanted: list[tuple[int, int]], since_s: float, last: int
    ) -> Iterator[tuple[Floats, Ints, Ints, Floats]]:
        """The cells that are not blank: their times, slots, places among the wanted, and values."""
        table, timeline = self._table, self.timeline
        columns_of: dict[int, Ints] = {}
        for column, (sensor, field) in enumerate(wanted):
            columns_of.setdefault(field, np.full(len(table.sensors), -1))[sensor] = column
        for rows in table.rows.between(since_s - _SLACK_S, timeline.time_of(last) + 2 * _SLACK_S):
            slots = timeline.slots_of(rows.times)
            for field, by_sensor in columns_of.items():
                columns = by_sensor[rows.sensors]
                values = rows.values[:, table.fields.index(field)]
                kept = (columns >= 0) & ~np.isnan(values) & (slots <= last)
                yield rows.times[kept], slots[kept], columns[kept], values[kept]

    def survey(self) -> Survey:
        """Raises InputError if it has no rows, or a node has no reading in the whole file."""
        table, path = self._table, self.spec.path
        if self.count < 1:
            slots = self.timeline.slots
            raise InputError(f"{path} has {slots:,} slots, but source.rows starts later.")
        for key in self._distinct:
            if not table.usable[key]:
                raise InputError(f"{path}: {self._title(key)} holds no usable number.")
        notes = list(table.notes)
        unusable = [key for key in self._distinct if table.unusable[key]]
        if unusable:
            problem = unusable_cells(listing(map(self._title, unusable)))
            count = sum(table.unusable[key] for key in unusable)
            notes.append(
                f"{table.name}: {problem.describe(count)}; one is on "
                f"{table.first_unusable[unusable[0]]}."
            )
        replaced = self._replaced()
        if replaced:
            readings_are = counted(replaced, "reading is", "readings are")
            notes.append(
                f"{table.name}: {readings_are} not used, since a slot of "
                f"{self.timeline.period_s:g} s takes only a sensor's newest."
            )
        return Survey(self.count, notes)

    def readings_by_series(self, most: int) -> list[tuple[Floats, Floats]]:
        """Each one's times and readings, in order. It stops after about the `most` of all."""
        parts = []
        count = 0
        for times_s, _, columns, values in self._cells(self._distinct, -math.inf, ENDLESS):
            parts.append(np.array([times_s, values, columns])[:, values != UNUSABLE])
            count += len(times_s)
            if count > most:
                break
        cells = np.hstack(parts)
        cells = cells[:, np.lexsort((cells[0], cells[2]))]
        by_column = np.split(
            cells, cells[2].searchsorted(np.arange(1, len(self._distinct))), axis=1
        )
        return [(by_column[column][0], by_column[column][1]) for column in self._columns]

    def left_out(self) -> list[str]:
        """Notes on the sensors that no node replays, and on the rows beyond the two ends."""
        table = self._table
        read = {one.sensor for one in self.series}
        notes = []
        unread = [name for code, name in enumerate(table.sensors) if code not in read]
        if unread:
            notes.append(f"{table.name}: no node replays {listing(unread)}.")
        first_s, last_s = table.rows.span
        if first_s <= self.timeline.time_of(0) or last_s > self.timeline.last_s:
            notes.append(
                f"{table.name}: rows before source.start or after source.end are left out."
            )
        return notes

    def _replaced(self) -> int:
        row = 1
        replaced = 0
        while (row := self.next_reading(row)) <= self.count:
            first = self._before + row
            count = min(self._size, self.count + 1 - row)
            is_taken = np.zeros((count, len(self._distinct)), dtype=bool)
            since_s = self.timeline.time_of(first - 1)
            for _, slots, columns, values in self._cells(
                self._distinct, since_s, first + count - 1
            ):
                kept = (slots >= first) & (values != UNUSABLE)
                is_taken[slots[kept] - first, columns[kept]] = True
                replaced += int(kept.sum())
            replaced -= int(is_taken.sum())
            row += count
        return replaced

    def _title(self, key: tuple[int, int]) -> str:
        sensor = self._table.sensors[key[0]]
        column = self._table.recording.name(key[1])
        if not sensor:
            return column
        return f"{column} of {sensor}" if len(self._table.recording.fields) > 1 else sensor


AnyRecording = Recording | TimedRecording
