"""Stream some columns of a recording, and count each cell or row that cannot be used."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, listing
from dsprt.inputs.recordings.cells import AmbiguousNumberError, CellReader, decimal_mark
from dsprt.inputs.recordings.data_rows import DataRow, DataRows
from dsprt.inputs.recordings.labels import LabelReader
from dsprt.inputs.recordings.layout import Layout, find_layout, folded
from dsprt.inputs.recordings.lines import TextLine, lines_of, read_pages
from dsprt.inputs.recordings.plain_pages import plain_cells, plain_numbers
from dsprt.inputs.recordings.problems import Problem, ProblemTally, unusable_cells
from dsprt.inputs.recordings.standing import standing, standing_slots
from dsprt.inputs.recordings.time_column import TimeColumn, given_time
from dsprt.inputs.scenario import SourceSpec
from dsprt.limits import ENDLESS

_MAX_SENSORS_LISTED = 10_000
"""This bounds the memory if source.sensor_column names a column in which every cell differs."""
_CHARS_FOR_BLOCKS = 2**16
"""A file is read in pages of this size: enough for NumPy to pay, in bounded memory."""
_COLUMNS_FOR_DECIMAL_MARK = 50
"""A column that does not show its decimal mark takes that of the first so many columns."""


class Survey(NamedTuple):
    rows: int
    notes: list[str]


class Recording:
    """The rows that a replay source's keys select.

    If no `columns` are given, all the columns that hold numbers are read.
    """

    def __init__(
        self, spec: SourceSpec, columns: Sequence[str | int] = (), period_s: float = 0.0
    ) -> None:
        self.spec = spec
        self._columns = columns
        self._period_s = period_s
        naming = (
            spec.sensor_column if isinstance(spec.sensor_column, list) else [spec.sensor_column]
        )
        named = [*columns, spec.label, *naming, spec.time]
        self.layout: Layout = find_layout(spec, [name for name in named if isinstance(name, str)])
        self.label_field = self._find(spec.label, "source.label")
        self.sensor_fields = [
            self.layout.find(name, "source.sensor_column") for name in naming if name is not None
        ]
        self._sensor = next(iter(self.sensor_fields), None)
        time = self._find(spec.time, "source.time")
        self.time_column = None if time is None else TimeColumn(self.layout, time)
        others = [self.label_field, *self.sensor_fields]
        if self.time_column:
            others += self.time_column.fields
        if columns:
            self.fields = [self.layout.find(column, "source.column") for column in columns]
        else:
            self.fields = [field for field in self.layout.numeric() if field not in others]
        if self.label_field in self.fields:
            raise InputError(
                f"{spec.path}: {self.name(self.label_field)} is both source.label and "
                "source.column. A label scores decisions, and must not feed them."
            )
        self._label_numbers = self._reader(self.label_field or 0)
        self._labels = None if self.label_field is None else LabelReader(spec, self._label_numbers)
        self._start_s = given_time(spec, "start", 0.0)
        self._rows_before = spec.rows[0] - 1 if spec.rows else 0
        self._readers: dict[int, CellReader] = {}
        self._problems = ProblemTally()
        starts_with_label = self.label_field == 0 and spec.label_h0 is not None
        self._rows = DataRows(self.layout, self._problems, self._sensor == 0 or starts_with_label)

    def name(self, field: int) -> str:
        names = self.layout.names
        return f"column {names[field]!r}" if names and names[field] else f"column {field + 1}"

    @property
    def series(self) -> list[int]:
        """What each of its columns of readings is."""
        return self.fields

    def time_of(self, row: int) -> float:
        """In seconds. `row` counts within the selection, from 1."""
        return self._start_s + (self._rows_before + row - 1) * (self._period_s or 1.0)

    def next_reading(self, row: int) -> int:
        """Only a recording with times knows where it has gaps."""
        return row

    def blocks(self, skip: int = 0, chars: int = _CHARS_FOR_BLOCKS) -> Iterator[Floats]:
        """The selected rows, without the first `skip` of them. The last column has the labels."""
        if not (self.spec.max_age and self._period_s):
            yield from self._blocks(skip, chars)
            return
        slots = standing_slots(float(self.spec.max_age), self._period_s)
        extra = min(skip, slots)
        for block in standing(self._blocks(skip - extra, chars), slots):
            if len(block) > extra:
                yield block[extra:]
            extra = max(0, extra - len(block))

    def pages(self, fields: Sequence[int]) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
        """Some columns of all the file's rows, a page at a time, with the rows' line numbers."""
        layout = self.layout
        for number, page in read_pages(Path(layout.path), self.spec.encoding, _CHARS_FOR_BLOCKS):
            plain = plain_cells(page, layout) if number >= layout.first_line else None
            if plain:
                lines = range(number, number + len(plain) // layout.width)
                yield lines, [plain[field :: layout.width] for field in fields]
                continue
            rows = [
                (line, cells) for line, cells in self._rows.read(lines_of(number, page)) if cells
            ]
            if rows:
                columns = [[cells[field] for _, cells in rows] for field in fields]
                yield [line for line, _ in rows], columns

    def numbers(self, field: int, cells: list[str], lines: Sequence[int]) -> Floats:
        """What these cells of a column hold, or NaN."""
        if field == self.label_field and self._labels:
            return np.array([self._labels(cell) for cell in cells])
        if field not in self._readers:
            self._readers[field] = self._reader(field)
        read = self._readers[field]
        with suppress(ValueError):
            plain = np.array(cells, dtype=float)
            if read.reads_plainly(plain) and "_" not in "".join(cells):
                return plain
        try:
            return np.array([read(cell) if cell else math.nan for cell in cells])
        except AmbiguousNumberError as error:
            raise self._ambiguous(lines[cells.index(str(error))], error) from None

    def _ambiguous(self, line: int, error: AmbiguousNumberError) -> InputError:
        return InputError(
            f"{self.spec.path}, line {line}: the comma in {str(error)!r} may mark "
            'decimals or thousands. Set source.decimal to "," or ".".'
        )

    def _blocks(self, skip: int, chars: int) -> Iterator[Floats]:
        first, last = self.spec.rows or (1, ENDLESS)
        readers = [self._reader(field) for field in self.fields]
        unwanted = first - 1 + skip
        wanted = last - unwanted
        for number, page in read_pages(Path(self.layout.path), self.spec.encoding, chars):
            block = self._plain_block(number, page, readers)
            if block is not None:
                seen = len(block)
                block = block[unwanted : unwanted + wanted]
            else:
                rows = self._cells(lines_of(number, page))
                seen = sum(1 for _ in islice(rows, unwanted))
                values = [self._values(*row, readers) for row in islice(rows, wanted)]
                block = np.array(values).reshape(-1, len(readers) + 1)
            unwanted = max(0, unwanted - seen)
            wanted -= len(block)
            if len(block):
                yield block
            if wanted <= 0:
                return

    def _plain_block(self, number: int, page: str, readers: list[CellReader]) -> Floats | None:
        if number < self.layout.first_line or self._sensor is not None:
            return None
        fields = self.fields
        if self.label_field is not None:
            if self.spec.label_h0 is not None:
                return None
            fields = [*fields, self.label_field]
            readers = [*readers, self._label_numbers]
        table = plain_numbers(page, self.layout, fields)
        if table is None or not all(map(CellReader.reads_plainly, readers, table.T)):
            return None
        if self.label_field is None:
            return np.column_stack((table, np.full(len(table), np.nan)))
        return table

    def _values(self, number: int, cells: list[str], readers: list[CellReader]) -> list[float]:
        """A row's readings, and then its label."""
        if not cells:
            return [math.nan] * (len(readers) + 1)
        try:
            values = [read(cells[field]) for field, read in zip(self.fields, readers, strict=True)]
            if self.label_field is not None and self._labels:
                values.append(self._labels(cells[self.label_field]))
        except AmbiguousNumberError as error:
            raise self._ambiguous(number, error) from None
        if math.isnan(sum(values)):
            fields = self.fields if self.label_field is None else [*self.fields, self.label_field]
            self._note_unusable(number, cells, fields, values)
        return [*values, math.nan] if self.label_field is None else values

    def texts(self, fields: Sequence[int]) -> Iterator[list[str]]:
        """Some cells of each selected row, as they are written."""
        first, last = self.spec.rows or (1, None)
        for _, cells in islice(self._cells(), first - 1, last):
            yield [cells[field].strip() if cells else "" for field in fields]

    def survey(self, dead_columns: bool = False) -> Survey:
        """Read the whole recording once, to count its rows and note its problems.

        Raises InputError if it has no rows, or if a column has no usable number and `dead_columns`
        does not allow that.
        """
        self.forget_problems()
        count = sum(map(len, self.blocks()))
        first, last = self.spec.rows or (1, 0)
        if not count:
            raise InputError(self._why_empty(first))
        if not dead_columns:
            for field in self.fields:
                if self._is_dead(field, count) and not self._has_other_rows_of(field):
                    raise self._no_usable_number(field)
        if self.label_field is not None and self._is_dead(self.label_field, count):
            raise self._no_usable_number(self.label_field, self.label_advice())
        name = Path(str(self.spec.path)).name
        notes = self.notes()
        if first + count - 1 < last:
            notes.append(f"{name} ends at row {first + count - 1:,}, before source.rows does.")
        hint = "" if self._is_read_by_name() else self.layout.transposed_hint()
        if hint:
            notes.append(f"{name} is wider than it is long.{hint}")
        return Survey(count, notes)

    def _is_dead(self, field: int, rows: int) -> bool:
        """Whether none of the column's cells was usable, in the rows that have been read."""
        return self._problems.counts[self._unusable(field)] == rows

    def _no_usable_number(self, field: int, advice: str = "") -> InputError:
        since = self._problems.first_seen[self._unusable(field)]
        return InputError(
            f"{self.spec.path}: {self.name(field)} holds no usable number, from {since} on."
            f"{advice}{self.layout.transposed_hint()}"
        )

    def _has_other_rows_of(self, field: int) -> bool:
        """Whether the column holds a number outside the selected rows."""
        whole = Recording(replace(self.spec, rows=None), [field + 1])
        return bool(self.spec.rows) and any(
            np.isfinite(block[:, 0]).any() for block in whole.blocks()
        )

    def forget_problems(self) -> None:
        self._problems.counts.clear()

    def notes(self) -> list[str]:
        """On the rows read so far, and on the file's layout."""
        name = Path(str(self.spec.path)).name
        notes = self._problems.notes(name)
        notes += self._label_notes(name)
        if self.layout.skipped:
            notes.append(f"{name}: skipped above the data: line {listing(self.layout.skipped)}.")
        problem = self.layout.surplus_problem()
        if problem:
            notes.append(f"{name}: {problem}")
        return notes

    def label_advice(self) -> str:
        """If the rows read so far have labels that need source.label_h0, sentences that say so."""
        return self._labels.advice_on_words() if self._labels else ""

    def _label_notes(self, name: str) -> list[str]:
        """Raises InputError."""
        if self.label_field is None or not self._labels:
            return []
        field = self.label_field
        all_labels = (cells[field] if cells else None for _, cells in self._rows.read())
        return self._labels.notes(name, self.name(field), all_labels)

    def sensors(self) -> list[str]:
        """The sensors of a table in long format, in order of appearance."""
        found: dict[str, str] = {}
        for _, cells in self._rows.read():
            if cells and self._sensor is not None and len(found) < _MAX_SENSORS_LISTED:
                found.setdefault(sensor_key(cells[self._sensor]), cells[self._sensor].strip())
        return list(found.values())

    def _is_read_by_name(self) -> bool:
        """Whether the columns were asked for by name, which shows that the file is not transposed.

        The names must be words, or else be the ids of nodes for more than half of the columns.
        """
        names = self.layout.names
        asked = [column for column in self._columns if isinstance(column, str)]
        has_words = any(re.search(r"[^\W\d_]", name) for name in asked)
        return has_words or 2 * len(asked) > len(names) > 0

    def _cells(self, lines: Iterable[TextLine] | None = None) -> Iterator[DataRow]:
        """In a long table, only the rows of source.sensor."""
        rows = self._rows.read(lines)
        if self._sensor is None:
            return rows
        field = self._sensor
        wanted = sensor_key(self.spec.sensor)
        return (
            (line, cells) for line, cells in rows if cells and sensor_key(cells[field]) == wanted
        )

    def _find(self, column: str | int | None, key: str) -> int | None:
        return None if column is None else self.layout.find(column, key)

    def _reader(self, field: int) -> CellReader:
        sample = self.layout.sample
        decimal = self.spec.decimal or decimal_mark(sample[field])
        if not decimal:
            columns = sample[:_COLUMNS_FOR_DECIMAL_MARK]
            decimal = decimal_mark(cell for column in columns for cell in column)
        return CellReader(sample[field], decimal, self.spec.missing)

    def _unusable(self, field: int) -> Problem:
        return unusable_cells(self.name(field))

    def _note_unusable(
        self, number: int, cells: list[str], fields: list[int], values: list[float]
    ) -> None:
        for field, value in dict(zip(fields, values, strict=True)).items():
            if math.isnan(value):
                self.note(self._unusable(field), number, f" ({cells[field].strip()[:30]!r})")

    def note(self, problem: Problem, number: int, detail: str = "") -> None:
        self._problems.add(problem, number, detail)

    def _why_empty(self, first: int) -> str:
        spec = self.spec
        total = sum(1 for _ in self._cells())
        if self._sensor is not None and not total:
            return (
                f"{spec.path} has no row for sensor {spec.sensor!r}. Set source.sensor to one of: "
                f"{listing(self.sensors())}."
            )
        problem = f"{spec.path} has {total:,} data rows, but source.rows starts at {first:,}."
        return problem + self.layout.transposed_hint()


def sensor_key(cell: object) -> str:
    """A sensor's name as it is compared. A final .0 is dropped, as spreadsheets write 3 as 3.0."""
    return folded(cell).removesuffix(".0")
