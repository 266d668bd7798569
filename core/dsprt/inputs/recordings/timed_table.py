"""Read a file with source.time once, into rows of (time, sensor, values)."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.common.plurals import counted
from dsprt.errors import InputError
from dsprt.inputs.recordings.local_times import clocks_set_back, to_utc
from dsprt.inputs.recordings.problems import rows_without
from dsprt.inputs.recordings.recording import Recording, sensor_key
from dsprt.inputs.recordings.sorted_rows import SortedRows, TimedRows
from dsprt.inputs.recordings.times import TimeReader, time_text, zone_named
from dsprt.inputs.scenario import SourceSpec

UNUSABLE = math.inf
"""The value of a cell such as "unavailable", which ends a standing reading. A blank one is NaN."""
_CELLS_IN_RUN = 1_000_000
"""So many are sorted in memory at once, and then go to the temporary file."""
_MAX_SENSORS = 10_000
"""With more names, source.sensor_column is probably not a column of sensors."""
_LATEST_S = 2e11
"""Some 6,000 years from 1970. A time beyond that is taken to be none."""
_TABLES_KEPT = 256
"""Reading a table is slow, and several steps need the same one. The oldest is dropped first."""
_tables: dict[object, "TimedTable"] = {}


def timed_table(spec: SourceSpec, columns: Sequence[str | int]) -> "TimedTable":
    """The same object for as long as the file is unchanged. Raises InputError."""
    unused = dict.fromkeys(("column", "sensor", "rows", "max_age", "valid", "start", "end"))
    recording = Recording(replace(spec, **unused), columns)
    status = Path(str(spec.path)).stat()
    fields = tuple(sorted(set(recording.fields)))
    key = msgspec.json.encode(recording.spec), fields, status.st_mtime_ns, status.st_size
    if key not in _tables:
        if len(_tables) >= _TABLES_KEPT:
            del _tables[next(iter(_tables))]
        recording.fields = list(fields)
        _tables[key] = TimedTable(recording)
    return _tables[key]


class TimedTable:
    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._spec = recording.spec
        self.name = Path(str(self._spec.path)).name
        self.fields = list(recording.fields)
        if recording.label_field is not None:
            self.fields.append(recording.label_field)
        self.rows = SortedRows(len(self.fields))
        self.sensors: list[str] = [] if recording.sensor_fields else [""]
        self.usable: Counter[tuple[int, int]] = Counter()
        self.unusable: Counter[tuple[int, int]] = Counter()
        self.first_unusable: dict[tuple[int, int], str] = {}
        """All three are by sensor and field."""
        self._codes: dict[str, int] = {}
        self._by_key: dict[str, int] = {}
        self._repeated = 0
        self._set_back_s: list[float] = []
        self._read()
        self.notes = [*recording.notes(), *self._clock_notes()]

    def sensor_named(self, name: object) -> int | None:
        return self._by_key.get(sensor_key(name)) if self.recording.sensor_fields else 0

    def _read(self) -> None:
        recording = self.recording
        spec = self._spec
        column = self.recording.time_column
        assert column
        dates = (cell for _, [cells] in recording.pages(column.fields[:1]) for cell in cells)
        read = TimeReader(spec.time_format or column.format_or_error(dates), spec.timezone)
        recording.forget_problems()
        fields = [*column.fields, *recording.sensor_fields, *self.fields]
        first_name = len(column.fields)
        first_value = first_name + len(recording.sensor_fields)
        parts: list[tuple[Floats, Ints, Floats, Bools]] = []
        count = total = 0
        for lines, cells in recording.pages(fields):
            time_cells = column.joined(cells[:first_name])
            times, is_local = read(time_cells)
            is_kept = np.abs(times) < _LATEST_S
            names = cells[first_name:first_value]
            if len(names) == 1 and not all(map(str.strip, names[0])):
                is_kept &= np.array([bool(name.strip()) for name in names[0]])
            if not is_kept.all():
                for row in np.flatnonzero(~is_kept).tolist():
                    lacking = "sensor" if abs(times[row]) < _LATEST_S else "time"
                    cell = f" ({time_cells[row].strip()[:40]!r})"
                    recording.note(rows_without(lacking), lines[row], cell)
                kept = np.flatnonzero(is_kept).tolist()
                lines = [lines[k] for k in kept]
                cells = [[page_cells[k] for k in kept] for page_cells in cells]
            sensors = self._sensor_codes(cells[first_name:first_value], len(lines))
            values = self._values(lines, cells[first_value:], sensors)
            parts.append((times[is_kept], sensors, values, is_local[is_kept]))
            count += len(lines)
            total += len(lines)
            if count * (len(self.fields) + 2) >= _CELLS_IN_RUN:
                self._add_run(*map(np.concatenate, zip(*parts, strict=True)))
                parts = []
                count = 0
        if count:
            self._add_run(*map(np.concatenate, zip(*parts, strict=True)))
        if not total and any("without a sensor" in note for note in recording.notes()):
            raise InputError(f"{spec.path}: source.sensor_column names no sensor in any row.")
        if not total:
            example = f", such as {column.sample[0][:40]!r}" if column.sample else ""
            raise InputError(
                f"{spec.path}: the times in {recording.name(column.fields[0])}{example} cannot be "
                'read. Set source.time_format to their pattern, such as "%d %b %Y %H:%M".'
            )

    def _sensor_codes(self, columns: list[list[str]], count: int) -> Ints:
        if not columns:
            return np.zeros(count, dtype=np.int64)
        names = columns[0] if len(columns) == 1 else list(map("_".join, zip(*columns, strict=True)))
        for name in dict.fromkeys(names):
            if name in self._codes:
                continue
            code = self._by_key.setdefault(sensor_key(name), len(self.sensors))
            self._codes[name] = code
            if code == len(self.sensors):
                self.sensors.append(name.strip())
            if len(self._codes) > _MAX_SENSORS:
                raise InputError(
                    f"{self._spec.path} names more sensors than the limit, {_MAX_SENSORS:,}. "
                    "Check source.sensor_column."
                )
        return np.fromiter(map(self._codes.__getitem__, names), np.int64, count)

    def _values(self, lines: Sequence[int], columns: list[list[str]], sensors: Ints) -> Floats:
        values = np.empty((len(lines), len(columns)))
        for field, cells, own in zip(self.fields, columns, values.T, strict=True):
            own[:] = self.recording.numbers(field, cells, lines)
            for row in np.flatnonzero(np.isnan(own)).tolist():
                cell = cells[row].strip()
                if cell:
                    own[row] = UNUSABLE
                    key = (int(sensors[row]), field)
                    self.unusable[key] += 1
                    self.first_unusable.setdefault(key, f"line {lines[row]} ({cell[:30]!r})")
            counts = np.bincount(sensors[np.isfinite(own)])
            self.usable.update(
                {(k, field): int(counts[k]) for k in np.flatnonzero(counts).tolist()}
            )
        return values

    def _add_run(self, times: Floats, sensors: Ints, values: Floats, is_local: Bools) -> None:
        local = times[is_local].clip(0), sensors[is_local]
        if self._spec.timezone and is_local.any():
            times[is_local], repeated = to_utc(*local, zone_named(self._spec.timezone))
            self._repeated += repeated
        else:
            back_s = clocks_set_back(*local)
            if back_s is not None:
                self._set_back_s.append(back_s)
        self.rows.add(TimedRows(times, sensors, values))

    def _clock_notes(self) -> list[str]:
        if self._set_back_s:
            return [
                f"{self.name}: time goes back to {time_text(min(self._set_back_s))}, so two hours "
                'are mixed. If the clocks were changed, set source.timezone, as to "Europe/Berlin".'
            ]
        if self._repeated:
            rows_are = counted(self._repeated, "row is", "rows are")
            return [
                f"{self.name}: {rows_are} in an hour that the clocks went through twice. "
                "Such rows are taken in the file's order."
            ]
        return []
