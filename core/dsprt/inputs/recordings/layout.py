"""Work out a table's shape from its first lines: where the data starts, and its columns' names."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path

from dsprt.common.plurals import counted
from dsprt.errors import InputError, suggestion
from dsprt.inputs.recordings.cells import is_missing_mark, is_number
from dsprt.inputs.recordings.delimiter import find_delimiter
from dsprt.inputs.recordings.lines import SPACES, TextLine, extent, read_lines, split
from dsprt.inputs.scenario import SourceSpec
from dsprt.inputs.text.spelling import composed
from dsprt.limits import MAX_HEADER_LINE

_SAMPLE_CHARS = 2**18
"""The layout is worked out from this much text, or from `_SAMPLE_LINES` if that is less."""
_SAMPLE_LINES = MAX_HEADER_LINE + 200
"""There are lines of data in it even below the lowest header that is allowed."""
_LEAST_SAMPLE_LINES = 20
"""However long the lines are, the sample has more than this many."""
_BODY_LINES = 100
"""The delimiter and the shape of a row are judged by this many lines."""
_SAMPLE_ROWS = 3 * _BODY_LINES
"""A column's decimal mark and unit are judged by this many of its cells."""
_HEADER_SEARCH_LINES = 50
"""A header below a line that looks like data is found only within this many lines."""
_LEAST_TRANSPOSED_COLUMNS = 8
"""A table with fewer columns is never called transposed, as it may just be a short example."""
_TRANSPOSE = (
    "The file may be transposed: save it with a column for each sensor and a row for each time."
)
_UNIT_IN_NAME = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def folded(name: object) -> str:
    """A name as it is compared: whatever its case, padding or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


@dataclass(frozen=True)
class Layout:
    path: str
    delimiter: str
    first_line: int
    """The line on which the data starts."""
    header: TextLine | None
    names: list[str]
    """One for each of the data's fields; empty if there is no header, or it does not fit."""
    least: int
    width: int
    """A row with fewer cells than `least`, or more than `width`, cannot be matched to columns."""
    sample: list[list[str]]
    """Each column's first cells."""
    skipped: list[int]
    """Lines above the data that are neither header, comment nor blank."""
    encoding: str | None = None
    surplus: int = 0
    """How many more fields the rows have than the header, counting empty ones at their ends."""

    def surplus_problem(self) -> str:
        """If decimal commas may have split cells in two, sentences that say so."""
        whole = [
            all(re.fullmatch(r"-?\d*", cell) for cell in self.sample[k]) for k in self.numeric()
        ]
        if self.surplus < 1 or self.delimiter != "," or sum(whole) < max(2, len(whole)):
            return ""
        return (
            f"the rows have {self.width + self.surplus} fields, but the header has {self.width}. "
            "Decimal commas without quotes would do that, and put numbers under the wrong "
            "headings. If so, export it again with semicolons between the fields."
        )

    def numeric(self) -> list[int]:
        return [field for field, cells in enumerate(self.sample) if _mostly_numbers(cells)]

    def transposed_hint(self) -> str:
        """If there are more columns of numbers than rows, sentences to add to a message."""
        columns = len(self.numeric())
        if columns < _LEAST_TRANSPOSED_COLUMNS:
            return ""
        lines = read_lines(Path(self.path), self.encoding)
        plain = (line for line in lines if not (line.is_blank or line.is_comment))
        data = (line for line in plain if line.number >= self.first_line)
        rows = sum(1 for _ in islice(data, columns))
        if rows == columns:
            return ""
        shape = f"{columns:,} columns of numbers but only {counted(rows, 'row')}"
        return f" There are {shape}. {_TRANSPOSE}"

    def _missing_name_hint(self, column: str) -> str:
        if 0 not in self.numeric() and len(_matches(self.sample[0], column)) == 1:
            return f" A row starts with {column!r}. {_TRANSPOSE}"
        return self.transposed_hint()

    def has_column(self, name: str) -> bool:
        return len(_matches(self.names, name)) == 1

    def find(self, column: str | int, key: str) -> int:
        """The field that a name or number means. `key` is the scenario key that gave it."""
        if isinstance(column, int):
            if column > self.width:
                problem = f"{self.path} has {self.width} columns, but {key} is {column}."
                raise InputError(problem + self.transposed_hint())
            return column - 1
        by_number = f"Give {key} as a number, from 1"
        if not self.header:
            problem = f"{self.path} has no header to find {column!r} in. {by_number}."
            raise InputError(problem + self._missing_name_hint(column))
        where = f"{self.path}, line {self.header.number}"
        if not self.names:
            problem = f"the header does not fit the data's {self.width} fields"
            raise InputError(f"{where}: {problem}, so {column!r} is ambiguous. {by_number}.")
        fields = _matches(self.names, column)
        if len(fields) > 1:
            raise InputError(f"{where}: {len(fields)} columns are named {column!r}. {by_number}.")
        if not fields:
            garbled = not (column.isascii() or self.header.text.isascii())
            hint = " If they look garbled, set source.encoding." if garbled else ""
            hint += self._missing_name_hint(column)
            others = suggestion(column, filter(None, self.names))
            raise InputError(f"{where}: no column is named {column!r} ({key}). {others}{hint}")
        return fields[0]


def find_layout(spec: SourceSpec, wanted: list[str]) -> Layout:
    """`wanted` are column names that the caller will ask for: they tell a header from a title."""
    head = _head(spec)
    plain = [line for line in head if not line.is_comment and line.number > (spec.header or 0)]
    if not plain:
        raise InputError(f"{spec.path} holds no data.")
    body = _body(plain)
    delimiter = find_delimiter(spec, plain, body)
    shape = _DataShape(body, delimiter)
    if not shape.numeric and (shape.time_field is None or shape.usual < 2):
        raise InputError(
            f"{spec.path} holds no column of numbers; line {body[0].number} is "
            f"{body[0].text[:60]!r}. If it should, set source.delimiter."
        )
    header, data = shape.divide(spec, head, plain, wanted)
    if not data:
        hint = f" {_TRANSPOSE}" if header and shape.is_named_row(header) else ""
        raise InputError(f"{spec.path} holds no data below its header.{hint}")
    names = shape.aligned(header) if header else []
    width = len(names) or shape.width
    rows = [shape.cells(line) for line in data[:_SAMPLE_ROWS]]
    sample = [[row[field] for row in rows if field < len(row)] for field in range(width)]
    skipped = [line.number for line in plain if line.number < data[0].number and line != header]
    least = min(width, shape.usual)
    surplus = shape.usual - len(shape.cells(header)) if header and names and names[0] else 0
    return Layout(
        path=str(spec.path),
        delimiter=delimiter,
        first_line=data[0].number,
        header=header,
        names=names,
        least=least,
        width=width,
        sample=sample,
        skipped=skipped,
        encoding=spec.encoding,
        surplus=surplus,
    )


def _head(spec: SourceSpec) -> list[TextLine]:
    lines = read_lines(Path(str(spec.path)), spec.encoding)
    head: list[TextLine] = []
    size = 0
    for line in islice((line for line in lines if not line.is_blank), _SAMPLE_LINES):
        head.append(line)
        size += len(line.text)
        if size > _SAMPLE_CHARS and len(head) > _LEAST_SAMPLE_LINES:
            break
    return head


def _body(plain: list[TextLine]) -> list[TextLine]:
    """Lines that are surely data: those with digits in the second half of the sample."""
    with_digits = [line for line in plain if re.search(r"\d", line.text)]
    lines = with_digits if 2 * len(with_digits) >= len(plain) - 1 and with_digits else plain
    return lines[len(lines) // 2 :][-_BODY_LINES:]


def _mostly_numbers(cells: list[str]) -> bool:
    given = [cell for cell in cells if not is_missing_mark(cell)]
    return 2 * sum(map(is_number, given)) > len(given)


def _matches(names: list[str], column: str) -> list[int]:
    """Exact matches, else those that differ in case, else those that add a unit in brackets."""
    for form in (composed, folded, lambda name: folded(_UNIT_IN_NAME.sub("", name))):
        target = composed(column) if form is composed else folded(column)
        fields = [field for field, name in enumerate(names) if form(name) == target]
        if fields:
            return fields
    return []


class _DataShape:
    """What the data rows look like, and so which of the lines above them are not data."""

    def __init__(self, body: list[TextLine], delimiter: str) -> None:
        self._delimiter = delimiter
        self._body = body
        rows = [self.cells(line) for line in body]
        self._longest = max(map(len, rows))
        self.usual = Counter(map(len, rows)).most_common(1)[0][0]
        self._rows = [row for row in rows if len(row) == self.usual]
        extents = sorted(map(extent, self._rows))
        # The widest twentieth of the rows is ignored, so that a stray cell does not add a column.
        self.width = extents[-1 - len(extents) // 20]
        columns = [[row[field] for row in self._rows] for field in range(self.width)]
        self.numeric = [field for field, cells in enumerate(columns) if _mostly_numbers(cells)]
        timed = (field for field, cells in enumerate(columns) if all(map(_is_timestamp, cells)))
        self.time_field = next(timed, None)
        first_column = columns[0] if columns else []
        self._timed = 0 not in self.numeric and all(map(_is_timestamp, first_column))

    def cells(self, line: TextLine) -> list[str]:
        return [cell.strip() for cell in split(line.text, self._delimiter)]

    def divide(
        self, spec: SourceSpec, head: list[TextLine], plain: list[TextLine], wanted: list[str]
    ) -> tuple[TextLine | None, list[TextLine]]:
        """The header, if there is one, and the data lines."""
        if spec.header is not None:
            return next((line for line in head if line.number == spec.header), None), plain
        start = next((line.number for line in plain if self._is_data(line)), plain[-1].number)
        above = [line for line in reversed(head) if line.number < start]
        first_row = next(line for line in plain if line.number == start)
        # A line of metadata above the header can look like data. So if the wanted names are words,
        # the header is also looked for below the first line that looks like data.
        words = wanted and not any(map(is_number, wanted))
        below = [first_row]
        if words:
            below = [line for line in plain[:_HEADER_SEARCH_LINES] if line.number >= start]
        candidates = [*above, *below] if wanted else []
        header = next((line for line in candidates if self._holds(line, wanted)), None)
        if not header:
            header = first_row if self._numbers_nodes(first_row) else self._likeliest(above)
        after = [line for line in plain if not header or line.number > header.number]
        if not header or header.is_comment:
            return header, [line for line in after if line.number >= start]
        units = list(takewhile(lambda line: not self._is_data(line), after[:2]))
        # A row of dashes below the header is a row of units that says "no unit". If later rows are
        # all dashes too, it is a row of missing samples instead.
        if not units and [line for line in after if self._is_dashes(line)] == after[:1]:
            units = after[:1]
        return header, after[len(units) :]

    def is_named_row(self, line: TextLine) -> bool:
        """Whether a line is a name and then readings, as in a file with a row for each sensor."""
        name, *rest = self.cells(line) or [""]
        return not is_number(name) and len(rest) > 1 and _mostly_numbers(rest)

    def aligned(self, header: TextLine) -> list[str]:
        """The header's names, one for each field of the data, or none if that is in doubt."""
        names = self._names(header)
        if self.width <= len(names) <= self._longest:
            return names
        if len(names) == self.width - 1 and self._first_field_is_unnamed():
            return ["", *names]
        return []

    def _names(self, line: TextLine) -> list[str]:
        text = re.sub(r"^\s*(#+|%+|//)\s*((columns?|fields?)\s*:)?", "", line.text, flags=re.I)
        for delimiter in (self._delimiter, ",", SPACES):
            names = [cell.strip() for cell in split(text, delimiter)]
            if extent(names) > 1 or self.width == 1:
                break
        return names[: extent(names)]

    def _holds(self, line: TextLine, wanted: list[str]) -> bool:
        names = self._names(line)
        distinct = len(set(names)) == len(names) or not self._is_data(line)
        return distinct and len(names) >= self.width - 1 and all(_matches(names, w) for w in wanted)

    def _likeliest(self, above: list[TextLine]) -> TextLine | None:
        """The nearest line with a name for each field, passing over a row of units."""
        fitting = [line for line in above if self.aligned(line)]
        plain = [line for line in fitting if not line.is_comment]
        if len(plain) > 1 and self._is_units(plain[0]):
            return plain[1]
        unfit = [line for line in above if not line.is_comment and len(self._names(line)) > 1]
        return next(iter(plain or fitting or unfit), None)

    def _is_units(self, line: TextLine) -> bool:
        names = self._names(line)
        marked = sum(not name or bool(re.search(r"^[(\[]|[%°/]|^-$", name)) for name in names)
        return self.width > 1 and (2 * marked >= len(names) or len(set(names)) < len(names))

    def _is_dashes(self, line: TextLine) -> bool:
        cells = self.cells(line)
        return extent(cells) > 1 and not "".join(cells).strip("-")

    def _numbers_nodes(self, line: TextLine) -> bool:
        """Whether a row is 0, 1, 2 and so on, as the ids of a generated graph are."""
        ids = [cell for cell in self.cells(line) if is_number(cell)]
        whole = all(row[field].isdigit() for row in self._rows for field in self.numeric)
        return len(ids) > (3 if whole else 1) and ids == [str(n) for n in range(len(ids))]

    def _is_data(self, line: TextLine) -> bool:
        cells = self.cells(line)
        if 2 * len(cells) <= self.width:
            return False
        if self.time_field is not None:  # The first rows may hold words, or no readings at all.
            has_time = any(map(_is_timestamp, cells[self.time_field :][:1]))
            if not self.numeric or (has_time and self.time_field and len(cells) == self.usual > 2):
                return has_time
        values = [cells[field] for field in self.numeric if field < len(cells)]
        numbers = sum(map(is_number, values))
        words = len(values) - numbers - sum(map(is_missing_mark, values))
        if self._timed:
            is_heading = folded(cells[0]) in ("time", "date", "timestamp", "datetime")
            return _is_timestamp(cells[0]) or (numbers > words + 1 and not is_heading)
        if numbers == words == 0:
            return all(values)
        return numbers > words or (numbers == words and is_number(cells[0]))

    def _first_field_is_unnamed(self) -> bool:
        """Whether the header has a reason to be one name short.

        R writes row names under no heading, and a date and a time often share one heading.
        """
        firsts = [row[0] for row in self._rows]
        if self._timed and self._delimiter == SPACES:
            return all(":" in row[1] for row in self._rows)
        quoted = all(line.text.lstrip().startswith('"') for line in self._body)
        counted = all(map(str.isdecimal, firsts)) and firsts == sorted(firsts, key=int)
        return len(set(firsts)) == len(firsts) and (quoted or counted)


def _is_timestamp(cell: str) -> bool:
    return re.match(r"\d+[-/.: ]\w+[-/.: ]\d|\d+:\d\d", cell) is not None
