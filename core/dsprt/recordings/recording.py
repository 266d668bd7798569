"""Stream some columns of a recording, and count each cell or row that cannot be used."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, listing
from dsprt.limits import ENDLESS
from dsprt.recordings.cells import AmbiguousNumberError, CellReader, decimal_mark
from dsprt.recordings.labels import LabelReader, quoted
from dsprt.recordings.layout import Layout, find_layout, folded
from dsprt.recordings.lines import TextLine, extent, lines_of, read_lines, read_pages, split
from dsprt.recordings.plain_pages import plain_numbers
from dsprt.scenario import SourceSpec

_SUMMARY_ROW = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)
_MAX_SENSORS_LISTED = 10_000
_CHARS_FOR_ROWS, _CHARS_FOR_BLOCKS = 2**12, 2**16
"""A live node reads rows within its slots, so it takes only a few at a time."""


class RecordingRow(NamedTuple):
    readings: list[float]
    label: float
    """A missing reading, or a missing label, is NaN."""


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
        self._spec, self._columns, self._period_s = spec, columns, period_s
        named = [*columns, spec.label, spec.sensor_column]
        self.layout: Layout = find_layout(spec, [name for name in named if isinstance(name, str)])
        self._label = self._find(spec.label, "source.label")
        self._sensor = self._find(spec.sensor_column, "source.sensor_column")
        self.fields = [self.layout.find(column, "source.column") for column in columns] or [
            field for field in self.layout.numeric() if field not in (self._label, self._sensor)
        ]
        if self._label in self.fields:
            raise InputError(
                f"{spec.path}: {self.name(self._label)} is both source.label and source.column. "
                "A label scores decisions, and must not feed them."
            )
        self._label_numbers = self._reader(self._label or 0)
        self._labels = None if self._label is None else LabelReader(spec, self._label_numbers)
        self._problem_counts: Counter[str] = Counter()
        self._first_seen: dict[str, str] = {}

    def name(self, field: int) -> str:
        names = self.layout.names
        return f"column {names[field]!r}" if names and names[field] else f"column {field + 1}"

    def time_of(self, row: int) -> float:
        """In seconds. `row` counts within the selection, from 1."""
        return (row + (self._spec.rows or (1, 1))[0] - 2) * (self._period_s or 1.0)

    def rows(self, skip: int = 0) -> Iterator[RecordingRow]:
        """The selected rows, without the first `skip` of them."""
        for block in self.blocks(skip, _CHARS_FOR_ROWS):
            for values in block.tolist():
                yield RecordingRow(values, values.pop())

    def blocks(self, skip: int = 0, chars: int = _CHARS_FOR_BLOCKS) -> Iterator[Floats]:
        """The same rows, many at a time. The last column has the labels."""
        first, last = self._spec.rows or (1, ENDLESS)
        readers = [self._reader(field) for field in self.fields]
        unwanted, wanted = first - 1 + skip, last - (first - 1 + skip)
        for number, page in read_pages(Path(self.layout.path), self._spec.encoding, chars):
            if (block := self._plain_block(number, page, readers)) is not None:
                block, seen = block[unwanted : unwanted + wanted], len(block)
            else:
                rows = self._cells(lines_of(number, page))
                seen = sum(1 for _ in islice(rows, unwanted))
                values = [self._values(*row, readers) for row in islice(rows, wanted)]
                block = np.array(values).reshape(-1, len(readers) + 1)
            unwanted, wanted = max(0, unwanted - seen), wanted - len(block)
            if len(block):
                yield block
            if wanted <= 0:
                return

    def _plain_block(self, number: int, page: str, readers: list[CellReader]) -> Floats | None:
        if number < self.layout.first_line or self._sensor is not None:
            return None
        fields = self.fields
        if self._label is not None:
            if self._spec.label_h0 is not None:
                return None
            fields, readers = [*fields, self._label], [*readers, self._label_numbers]
        table = plain_numbers(page, self.layout, fields)
        if table is None or not all(map(CellReader.reads_plainly, readers, table.T)):
            return None
        return (
            np.column_stack((table, np.full(len(table), np.nan))) if self._label is None else table
        )

    def _values(self, number: int, cells: list[str], readers: list[CellReader]) -> list[float]:
        """A row's readings, and then its label."""
        if not cells:
            return [math.nan] * (len(readers) + 1)
        try:
            values = [read(cells[field]) for field, read in zip(self.fields, readers, strict=True)]
            if self._label is not None and self._labels:
                values.append(self._labels(cells[self._label]))
        except AmbiguousNumberError as error:
            raise InputError(
                f"{self._spec.path}, line {number}: the comma in {str(error)!r} may mark "
                'decimals or thousands. Set source.decimal to "," or ".".'
            ) from None
        if math.isnan(sum(values)):
            fields = self.fields if self._label is None else [*self.fields, self._label]
            self._note_unusable(number, cells, fields, values)
        return [*values, math.nan] if self._label is None else values

    def texts(self, fields: Sequence[int]) -> Iterator[list[str]]:
        """Some cells of each selected row, as they are written."""
        first, last = self._spec.rows or (1, None)
        for _, cells in islice(self._cells(), first - 1, last):
            yield [cells[field].strip() if cells else "" for field in fields]

    def survey(self, dead_columns: bool = False) -> Survey:
        """Read the whole recording once, to count its rows and note its problems.

        Raises InputError if it has no rows, or if a column has no usable number and `dead_columns`
        does not allow that.
        """
        self._problem_counts.clear()
        path, count = self._spec.path, sum(map(len, self.blocks()))
        first, last = self._spec.rows or (1, 0)
        if not count:
            raise InputError(self._why_empty(first))
        needed = [] if dead_columns else self.fields
        for field in [*needed, *([] if self._label is None else [self._label])]:
            if self._problem_counts[kind := self._unusable(field)] == count:
                problem = f"{self.name(field)} holds no usable number"
                hint = self.label_advice() * (field == self._label) + self.layout.transposed_hint()
                raise InputError(f"{path}: {problem}, from {self._first_seen[kind]} on.{hint}")
        name = Path(str(path)).name
        notes = [
            f"{name}: {times:,} {kind}; the first is on {self._first_seen[kind]}."
            for kind, times in self._problem_counts.items()
        ]
        notes += self._label_notes(name)
        if self.layout.skipped:
            notes.append(f"{name}: skipped above the data: line {listing(self.layout.skipped)}.")
        if first + count - 1 < last:
            notes.append(f"{name} ends at row {first + count - 1:,}, before source.rows does.")
        if not self._is_read_by_name() and (hint := self.layout.transposed_hint()):
            notes.append(f"{name} is wider than it is long.{hint}")
        return Survey(count, notes)

    def label_advice(self) -> str:
        """If the rows read so far have labels that need source.label_h0, sentences that say so."""
        return self._labels.advice_on_words() if self._labels else ""

    def _label_notes(self, name: str) -> list[str]:
        """Notes on the labels, without which a misspelt one would silently count as h1.

        Raises InputError if there are several labels and none is the one that source.label_h0
        names.
        """
        if self._label is None or not (labels := self._labels):
            return []
        column, h0 = self.name(self._label), self._spec.label_h0
        if advice := self.label_advice():
            return [f"{name}: {column} holds words, which are not scored.{advice}"]
        if h0 is None:
            return []
        # The label of h0 may occur only outside the selected rows, so the whole file is searched.
        for _, cells in self._all_cells():
            if labels.has_seen_h0:
                break
            if cells:
                labels(cells[self._label])
        h1 = labels.h1_labels()
        if not labels.has_seen_h0:
            problem = f"source.label_h0 is {h0!r}, but {column} holds only {quoted(h1)}."
            if len(h1) > 1:
                raise InputError(f"{self._spec.path}: {problem} Name those that mean h0.")
            return [f"{name}: {problem} No row counts as h0."]
        return [f"{name}: the labels {quoted(h1)} all count as h1."] if len(h1) > 1 else []

    def sensors(self) -> list[str]:
        """The sensors of a table in long format, in order of appearance."""
        found: dict[str, str] = {}
        for _, cells in self._all_cells():
            if cells and self._sensor is not None and len(found) < _MAX_SENSORS_LISTED:
                found.setdefault(_sensor_name(cells[self._sensor]), cells[self._sensor].strip())
        return list(found.values())

    def _is_read_by_name(self) -> bool:
        """Whether the columns were asked for by name, which shows that the file is not transposed.

        The names must be words, or else be the ids of nodes for more than half of the columns.
        """
        names = self.layout.names
        asked = [column for column in self._columns if isinstance(column, str)]
        has_words = any(re.search(r"[^\W\d_]", name) for name in asked)
        return has_words or 2 * len(asked) > len(names) > 0

    def _cells(self, lines: Iterable[TextLine] | None = None) -> Iterator[tuple[int, list[str]]]:
        if self._sensor is None:
            return self._all_cells(lines)
        field, wanted = self._sensor, _sensor_name(self._spec.sensor)
        rows = self._all_cells(lines)
        return (row for row in rows if row[1] and _sensor_name(row[1][field]) == wanted)

    def _all_cells(
        self, lines: Iterable[TextLine] | None = None
    ) -> Iterator[tuple[int, list[str]]]:
        """Each data row's line number and cells: none if they cannot be matched to columns."""
        layout = self.layout
        header = layout.header.text if layout.header and layout.header.text[:1].isalpha() else None
        for line in read_lines(Path(layout.path), self._spec.encoding) if lines is None else lines:
            if line.number < layout.first_line or line.is_comment or not line.text.strip():
                continue
            cells = split(line.text, layout.delimiter)
            if line.is_blank:
                self._note("row(s) of bare separators skipped", line.number)
            elif line.text == header or (cells and self._is_summary(cells)):
                self._note("repeated header or summary row(s) skipped", line.number)
            elif len(cells) == layout.width:
                yield line.number, cells
            elif layout.least <= len(cells) and extent(cells) <= layout.width:
                yield line.number, cells + [""] * (layout.width - len(cells))
            else:
                self._note(f"row(s) without {layout.width} fields count as missing", line.number)
                yield line.number, []

    def _is_summary(self, cells: list[str]) -> bool:
        is_name = self._sensor == 0 or (self._label == 0 and self._spec.label_h0 is not None)
        return not is_name and _SUMMARY_ROW.fullmatch(cells[0].strip()) is not None

    def _find(self, column: str | int | None, key: str) -> int | None:
        return None if column is None else self.layout.find(column, key)

    def _reader(self, field: int) -> CellReader:
        sample = self.layout.sample
        decimal = self._spec.decimal or decimal_mark(sample[field])
        decimal = decimal or decimal_mark(cell for column in sample[:50] for cell in column)
        return CellReader(sample[field], decimal, self._spec.missing)

    def _unusable(self, field: int) -> str:
        return f"cell(s) of {self.name(field)} count as missing"

    def _note_unusable(
        self, number: int, cells: list[str], fields: list[int], values: list[float]
    ) -> None:
        for field, value in dict(zip(fields, values, strict=True)).items():
            if math.isnan(value):
                self._note(self._unusable(field), number, f" ({cells[field].strip()[:30]!r})")

    def _note(self, kind: str, number: int, detail: str = "") -> None:
        self._problem_counts[kind] += 1
        self._first_seen.setdefault(kind, f"line {number}{detail}")

    def _why_empty(self, first: int) -> str:
        spec, total = self._spec, sum(1 for _ in self._cells())
        if self._sensor is not None and not total:
            return (
                f"{spec.path} has no row for sensor {spec.sensor!r}. Set source.sensor to one of: "
                f"{listing(self.sensors())}."
            )
        problem = f"{spec.path} has {total:,} data rows, but source.rows starts at {first:,}."
        return problem + self.layout.transposed_hint()


def _sensor_name(cell: object) -> str:
    """A sensor's name as it is compared. A final .0 is dropped, as spreadsheets write 3 as 3.0."""
    return folded(cell).removesuffix(".0")
