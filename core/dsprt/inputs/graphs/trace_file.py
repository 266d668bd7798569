"""Read the rows of network.trace: a table, perhaps after a line of JSON, and perhaps gzipped."""

import gzip
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.errors import InputError
from dsprt.inputs.graphs.generators import check_size
from dsprt.inputs.recordings.cells import is_missing_mark
from dsprt.inputs.recordings.layout import folded
from dsprt.inputs.recordings.lines import read_lines
from dsprt.inputs.recordings.problems import rows_without
from dsprt.inputs.recordings.recording import Recording, sensor_key
from dsprt.inputs.recordings.time_column import TimeColumn
from dsprt.inputs.recordings.times import TimeReader
from dsprt.inputs.scenario import SourceSpec
from dsprt.inputs.text.encodings import open_text
from dsprt.inputs.text.spelling import one_spelling
from dsprt.limits import MAX_HEADER_LINE, MAX_TRACE_BYTES, MAX_TRACE_ROWS

_COLUMNS = "A trace has the columns src, dst and pdr, and may have time, delay and channel."
_HEADER = re.compile(r"(?![{#])(?=.*\bsrc\b)(?=.*\bdst\b).*\bpdr\b", re.IGNORECASE)
_NEARLY_OPTIONAL = re.compile(r"time|date|delay|latency|chan")
_UNIT = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?\s*([^\W\d_]+|%)")
_SCALES = {
    "pdr": {"%": 0.01},
    "delay": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9},
}
_RANGES = {
    "pdr": (1.0, "a share from 0 to 1. For per cent, name the column pdr (%)"),
    "delay": (3600.0, "from 0 to 3,600 seconds"),
}
_AS_FLOAT = re.compile(r"(\d+\.0|NaN)?")
"""pandas writes a column of whole numbers so, once one is missing."""
_ESCAPED_FORMULA = re.compile(r"(^|;)'(?=[\s\"]*[-+=@])")
_OTHER_COLUMNS = re.compile(r" (Did you mean|Choose from).*")
_ADVICE_ON_KEYS = re.compile(r" (Give|Set|If [^.]*, set) source\..*")
"""A recording's messages name keys that a trace lacks."""


class TraceRows(NamedTuple):
    ids: list[str]
    senders: Ints
    receivers: Ints
    channels: Ints
    times_s: Floats
    shares: Floats
    delays_s: Floats
    """NaN where none is given."""
    notes: list[str]


def read_trace(path: Path) -> TraceRows:
    """Rows that cannot be read are left out, with a note. Raises InputError."""
    status = path.stat() if path.is_file() else None
    return _read_trace(path, status and (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)
def _read_trace(path: Path, version: object) -> TraceRows:
    """A sweep asks at each of its points, so the rows are kept while the file is unchanged."""
    with _unpacked(path) as table:
        try:
            _check_length(table)
            return _TraceTable(table).rows()
        except InputError as error:
            text = _ADVICE_ON_KEYS.sub(f" {_COLUMNS}", str(error)).replace(" (source.column)", "")
            text = _OTHER_COLUMNS.sub(f" {_COLUMNS}", text)
            raise InputError(text.replace(str(table), str(path))) from None


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    try:
        with path.open("rb") if path.is_file() else open_text(path, 0) as file:
            is_packed = file.read(2) == b"\x1f\x8b"
        content = b""
        if is_packed:
            with gzip.open(path) as packed:
                content = packed.read(MAX_TRACE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None
    if not is_packed:
        yield path
        return
    with TemporaryDirectory() as folder:
        table = Path(folder, path.name)
        table.write_bytes(content)
        yield table


def _check_length(path: Path) -> None:
    with open_text(path, MAX_TRACE_BYTES) as file:
        lines = sum(text.count("\n") for text in iter(lambda: file.read(2**20), ""))
    if lines > MAX_TRACE_ROWS:
        raise InputError(
            f"{path} has {lines:,} lines, above the limit of {MAX_TRACE_ROWS:,}. Keep a part of "
            "its time, or average its channels."
        )


def _header_delimiter(path: Path) -> Literal[",", ";"] | None:
    """The header shows it best, since ids may hold such marks too."""
    lines = (line.text for line in islice(read_lines(path, None), MAX_HEADER_LINE))
    header = next((text for text in lines if _HEADER.match(text)), "")
    return ";" if header.count(";") > 1 else "," if header.count(",") > 1 else None


class _TraceTable:
    def __init__(self, path: Path) -> None:
        self._path = path
        spec = SourceSpec(path=str(path), delimiter=_header_delimiter(path))
        self._recording = recording = Recording(spec, ["src", "dst", "pdr"])
        layout = recording.layout
        self._fields = dict(zip(("src", "dst", "pdr"), recording.fields, strict=True))
        for key, *others in (("time", "datetime"), ("delay",), ("channel",)):
            names = [name for name in (key, *others) if layout.has_column(name)]
            if names:
                self._fields[key] = layout.find(names[0], "source.column")
        self._time = TimeColumn(layout, self._fields["time"]) if "time" in self._fields else None
        self._used = [*self._fields.values(), *(self._time.fields if self._time else ())]
        self._lines: list[int] = []
        self._cells: dict[int, list[str]] = {field: [] for field in self._used}
        for lines, columns in recording.pages(list(self._cells)):
            self._lines += lines
            for cells, page in zip(self._cells.values(), columns, strict=True):
                cells += map(str.strip, page)
        self._is_kept = np.ones(len(self._lines), dtype=bool)

    def rows(self) -> TraceRows:
        ends = [self._ids(key) for key in ("src", "dst")]
        shares, delays_s = self._numbers("pdr"), self._numbers("delay")
        self._leave_out("pdr", np.isnan(shares))
        channels, times_s = self._channels(), self._times()
        kept = np.flatnonzero(self._is_kept)
        if not len(kept):
            problems = " ".join(self._notes())
            raise InputError(f"{self._path} has no row that can be used. {problems or _COLUMNS}")
        senders, receivers = ([names[row] for row in kept.tolist()] for names in ends)
        in_order = (name for pair in zip(senders, receivers, strict=True) for name in pair)
        ids = list(dict.fromkeys(in_order))
        if all(name.isdecimal() and len(name) < 20 for name in ids):
            ids.sort(key=int)
        check_size(self._path, len(ids), 0)
        index = {name: node for node, name in enumerate(ids)}
        return TraceRows(
            ids,
            np.array([index[name] for name in senders]),
            np.array([index[name] for name in receivers]),
            np.unique(channels[kept], return_inverse=True)[1],
            times_s[kept],
            shares[kept],
            delays_s[kept],
            self._notes(),
        )

    def _column(self, key: str) -> list[str]:
        return self._cells[self._fields[key]]

    def _ids(self, key: str) -> list[str]:
        """`export` puts a quote before an id that a spreadsheet would take for a formula."""
        usual = one_spelling([*self._column("src"), *self._column("dst")])
        usual = {cell: _ESCAPED_FORMULA.sub(r"\1", name) for cell, name in usual.items()}
        if all(map(_AS_FLOAT.fullmatch, set(self._column(key)))):
            usual = {cell: name.removesuffix(".0") for cell, name in usual.items()}
        self._leave_out(key, [cell in ("", "NaN") for cell in self._column(key)])
        return [usual[cell] for cell in self._column(key)]

    def _numbers(self, key: str) -> Floats:
        """A unit may follow each number, or the heading."""
        if key not in self._fields:
            return np.full(len(self._lines), np.nan)
        field, cells, scales = self._fields[key], self._column(key), _SCALES[key]
        heading = folded(self._recording.layout.names[field])
        bracket = re.search(r"[(\[](.*)[)\]]$", heading)
        if bracket and key == "delay" and bracket[1] not in scales:
            raise InputError(f"{self._path}: give delay in s, ms or us, not in {bracket[1]!r}.")
        usual = scales.get(bracket[1], 1.0) if bracket else 1.0
        scale_of, bare = dict.fromkeys(cells, usual), {cell: cell for cell in cells}
        for cell in scale_of:
            unit = _UNIT.fullmatch(cell)
            if unit and folded(unit[1]) not in scales:
                raise InputError(
                    f"{self._path}, line {self._lines[cells.index(cell)]}: {key} is {cell[:30]!r}, "
                    f"but its unit can only be {', '.join(scales)}."
                )
            if unit:
                scale_of[cell], bare[cell] = scales[folded(unit[1])], cell[: unit.start(1)].strip()
        values = self._recording.numbers(field, [bare[cell] for cell in cells], self._lines)
        values = values * [scale_of[cell] for cell in cells]
        most, wanted = _RANGES[key]
        wrong = np.flatnonzero((values < 0) | (values > most))
        if len(wrong):
            line, cell = self._lines[wrong[0]], cells[wrong[0]][:30]
            raise InputError(f"{self._path}, line {line}: {key} is {cell}, but must be {wanted}.")
        marks = set(filter(is_missing_mark, scale_of))
        is_given = np.array([cell not in marks for cell in cells], dtype=bool)
        self._leave_out(key, np.isnan(values) & is_given)
        return values

    def _channels(self) -> Ints:
        cells = self._column("channel") if "channel" in self._fields else []
        if not any(cells):
            return np.zeros(len(self._lines), dtype=np.int64)
        self._leave_out("channel", [not cell for cell in cells])
        codes: dict[str, int] = {}
        code_of = {
            cell: codes.setdefault(sensor_key(cell), len(codes)) for cell in dict.fromkeys(cells)
        }
        return np.array([code_of[cell] for cell in cells])

    def _times(self) -> Floats:
        if not (self._time and any(self._column("time"))):
            return np.zeros(len(self._lines))
        time_format = self._time.found_format(iter(self._column("time")))
        if time_format is None:
            raise InputError(
                f"{self._path}: dates such as {self._time.sample[0]!r} may have the day or the "
                "month first. Write the year first, as in 2025-03-04."
            )
        cells = self._time.joined([self._cells[field] for field in self._time.fields])
        times_s, _ = TimeReader(time_format, None)(cells)
        self._leave_out("time", ~np.isfinite(times_s))
        return times_s

    def _leave_out(self, key: str, is_bad: Sequence[bool] | np.ndarray) -> None:
        for row in np.flatnonzero(np.array(is_bad, dtype=bool) & self._is_kept).tolist():
            cell = f" ({self._column(key)[row][:30]!r})"
            self._recording.note(rows_without(key), self._lines[row], cell)
            self._is_kept[row] = False

    def _notes(self) -> list[str]:
        layout, notes = self._recording.layout, self._recording.notes()
        with open_text(self._path, MAX_TRACE_BYTES) as file:
            if layout.skipped == [1] and file.read(2).lstrip("\ufeff").startswith("{"):
                notes = [note for note in notes if "skipped above the data" not in note]
        for field, name in enumerate(layout.names):
            if field not in self._used and _NEARLY_OPTIONAL.search(folded(name)):
                notes.append(f"{self._path.name}: column {name!r} is ignored. {_COLUMNS}")
        return [note.replace("taken as missing", "left out") for note in notes]
