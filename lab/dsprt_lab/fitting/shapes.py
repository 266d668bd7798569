"""Recognise a long table, or a file for each sensor. Either is read by its times."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dsprt.errors import InputError, listing
from dsprt.inputs.recordings import Recording
from dsprt.inputs.recordings.layout import folded
from dsprt.inputs.recordings.time_column import TimeColumn
from dsprt.inputs.recordings.timed_table import timed_table
from dsprt.inputs.replay import VALUE_NAMES
from dsprt.inputs.scenario import SourceSpec
from dsprt.limits import MAX_FIT_CELLS
from dsprt_lab.fitting.columns import ID_NAME, choose_fields
from dsprt_lab.fitting.times import VAGUE, is_dated, is_surely_time, read_times, time_columns

_SENSOR_NAME = re.compile(
    r"(entity|sensor|device|mote|node|station|location|room|topic|channel|variable|parameter"
    r"|metric|measurement|quantity|field|tag)s?([\s_]?name)?|name"
)
_INFLUX_OWN = ("", "result", "table", "_start", "_stop", "_time", "_value")
_MAX_SENSORS = 10_000
"""The search for a long table's sensors reads no further once it has seen this many."""
_LEAST_ROWS_EACH = 3
"""A column names sensors only if they have this many rows each, on average."""
_REPEATED_TIMES_SHARE = 0.4
"""A table may be long if this share of its rows repeat a time. Two sensors in step give a half."""
_TURNS_SHARE = 0.25
"""Sensors take turns in a column that differs from the row before in this share of the rows."""
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".log")


class TimedSources(NamedTuple):
    """By the name of each sensor: the source that reads it."""

    sources: dict[str, SourceSpec]
    notes: list[str]
    is_file_for_each: bool = False

    def in_file(self, path: Path) -> "TimedSources":
        """The same sensors, in another recording."""
        sources = {name: replace(spec, path=str(path)) for name, spec in self.sources.items()}
        return self._replace(sources=sources)


class _File(NamedTuple):
    """One of several files, which may each hold other sensors."""

    path: Path
    spec: SourceSpec
    recording: Recording
    clocks: list[TimeColumn]


class _FileSensor(NamedTuple):
    path: Path
    column: str | int
    is_alone: bool
    """Whether its file holds no other."""
    spec: SourceSpec


def tables_in(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the tables in it. Raises InputError."""
    found = []
    for path in paths:
        inside = sorted(path.glob("[!.]*")) if path.is_dir() else []
        found += [file for file in inside if file.suffix.lower() in _TABLE_ENDINGS] or [path]
    return found


def one_table(spec: SourceSpec, columns: Sequence[str | int]) -> TimedSources | None:
    """None for a table whose rows are slots. Raises InputError."""
    recording = Recording(replace(spec, rows=None))
    clocks = time_columns(recording)
    if not clocks or (spec.sensor is not None and not spec.time):
        return None
    naming = recording.sensor_fields or _sensor_fields(recording, clocks, columns)
    if not (spec.time or (naming and clocks[0].heading not in VAGUE)):
        return None
    keys = [_key(recording, field) for field in naming]
    spec = replace(spec, time=_key(recording, clocks[0].fields[0]))
    spec = replace(spec, sensor_column=keys if len(keys) > 1 else next(iter(keys), None))
    headings = {folded(name) for name in recording.layout.names}
    # In a long table, a name that is no heading chooses a sensor.
    chosen = [
        name
        for name in columns
        if naming and isinstance(name, str) and folded(name) not in headings
    ]
    values, notes = _value_columns(spec, [name for name in columns if name not in chosen], clocks)
    if not naming:
        return TimedSources({_title(value): replace(spec, column=value) for value in values}, notes)
    sensors = chosen or timed_table(spec, values).sensors
    sources = {}
    for sensor in sensors if spec.sensor is None else [spec.sensor]:
        for value in values:
            name = f"{sensor}_{_title(value)}" if len(values) > 1 else str(sensor)
            sources[name] = replace(spec, sensor=sensor, column=value)
    return TimedSources(sources, notes)


def file_for_each(
    spec: SourceSpec, paths: Sequence[Path], columns: Sequence[str | int]
) -> TimedSources | None:
    """None if the files hold the same sensors, one after another. Raises InputError."""
    files = []
    for path in dict.fromkeys(paths):
        own = replace(spec, path=str(path.absolute()), rows=None)
        recording = Recording(own)
        clocks = time_columns(recording)
        if not clocks or clocks[0].heading in VAGUE or _sensor_fields(recording, clocks, columns):
            return None
        own = replace(own, time=_key(recording, clocks[0].fields[0]), rows=spec.rows)
        files.append(_File(path, own, recording, clocks))
    if len(files) < 2 or spec.sensor_column:
        return None
    headings = [{folded(name) for name in file.recording.layout.names} for file in files]
    time_headings = {file.clocks[0].heading for file in files}
    are_alike = bool(set.intersection(*headings) - time_headings)
    if (are_alike or not headings[0]) and not _overlap(files):
        return None
    found, notes = [], []
    for file, names in zip(files, headings, strict=True):
        wanted = [
            column for column in columns if isinstance(column, int) or folded(column) in names
        ]
        if columns and not wanted:
            notes.append(f"{file.path.name} has none of --columns: it is left out.")
            continue
        values, left_out = _value_columns(file.spec, wanted, file.clocks)
        for value in values:
            own = replace(file.spec, column=value)
            found.append(_FileSensor(file.path, value, len(values) == 1, own))
        notes += left_out
    return TimedSources(_named(found), notes, is_file_for_each=True)


def _named(sensors: list[_FileSensor]) -> dict[str, SourceSpec]:
    """By their headings if those all differ, or else by their files, or else by their folders."""
    by_heading, by_file, by_folder = [], [], []
    for path, column, is_alone, _ in sensors:
        name = path.stem if is_alone else f"{path.stem}_{_title(column)}"
        by_heading.append(column if isinstance(column, str) else "")
        by_file.append(name)
        by_folder.append(f"{path.parent.name}_{name}")
    for names in (by_heading, by_file, by_folder):
        if names and all(names) and len(set(map(folded, names))) == len(names):
            return {name: sensor.spec for name, sensor in zip(names, sensors, strict=True)}
    raise InputError(f"The files do not name different sensors: {listing(by_file)}.")


def _overlap(files: list[_File]) -> bool:
    """Whether two files share most of the shorter one's time. Exports may share their ends."""
    if not all(is_dated(file.clocks[0]) for file in files):
        return False
    spans = []
    for file in files:
        ways = read_times(file.recording, file.clocks[0])
        times_s = min(ways, key=lambda way: np.ptp(np.nan_to_num(way)))
        if np.isfinite(times_s).any():
            spans.append((np.nanmin(times_s), np.nanmax(times_s)))
    return any(
        2 * (min(end, last) - first) > min(end - start, last - first)
        for (start, end), (first, last) in pairwise(sorted(spans))
    )


def _value_columns(
    spec: SourceSpec, columns: Sequence[str | int], clocks: Sequence[TimeColumn]
) -> tuple[list[str | int], list[str]]:
    recording = Recording(spec, columns)
    names = recording.layout.names
    notes = []
    usual = [field for field, name in enumerate(names) if folded(name) in VALUE_NAMES]
    numeric = [field for field in usual if field in recording.fields] or usual
    if not columns and recording.sensor_fields and len(numeric) == 1:
        taken = {*numeric, recording.label_field, *recording.sensor_fields, *clocks[0].fields}
        others = [name for field, name in enumerate(names) if field not in taken]
        recording.fields = numeric
        others = [name for name in others if name not in _INFLUX_OWN]
        if others:
            notes.append(f"The readings are in {names[numeric[0]]}. Left out: {listing(others)}.")
    elif not columns:
        notes = choose_fields(recording, list(filter(is_surely_time, clocks)))
    if not recording.fields:
        raise InputError(f"{spec.path} has no column of numbers beside its times.")
    return [_key(recording, field) for field in recording.fields], notes


def _sensor_fields(
    recording: Recording, clocks: Sequence[TimeColumn], asked: Sequence[str | int]
) -> list[int]:
    """The columns that together name a row's sensor. A wide table has none."""
    layout = recording.layout
    names = [folded(name) for name in layout.names] or [""] * layout.width
    if "entity_id" in names:
        return [names.index("entity_id")]
    is_influx = "_value" in names
    numeric = layout.numeric()
    taken = {recording.label_field, *(field for clock in clocks for field in clock.fields)}
    taken |= {k for k, name in enumerate(names) if k + 1 in asked or name in map(folded, asked)}
    is_named = [bool(_SENSOR_NAME.fullmatch(name) or ID_NAME.fullmatch(name)) for name in names]
    free = [field for field in range(len(names)) if field not in taken]
    if is_influx:
        fields = [field for field in free if names[field] not in _INFLUX_OWN]
    else:
        fields = [field for field in free if is_named[field] or field not in numeric]
    if not fields:
        return []
    fields.sort(key=lambda field: not is_named[field])
    series, rows, repeats, turns = _series(recording, fields, clocks[0].fields)
    chosen: list[int] = []
    for place, field in enumerate(fields):
        count = _distinct(series, [*chosen, place])
        is_varied = _distinct(series, chosen) < count
        is_id = ID_NAME.fullmatch(names[field]) or field not in numeric
        is_likely = is_influx or bool(is_named[field] and is_id)
        if is_varied and not (is_likely or chosen):
            may_be_long = repeats > _REPEATED_TIMES_SHARE * rows or (
                field not in numeric and len(numeric) == 1
            )
            is_likely = may_be_long and (
                turns[place] > _TURNS_SHARE * rows or _times_back(recording, clocks[0]) >= count - 1
            )
        has_gaps = any(not cells[place] for cells in series) and not is_influx
        if is_varied and is_likely and not has_gaps and count * _LEAST_ROWS_EACH <= rows:
            chosen.append(place)
    if is_influx and not chosen and "_field" in names:
        return [names.index("_field")]
    return [fields[place] for place in chosen]


def _distinct(series: set[tuple[str, ...]], places: list[int]) -> int:
    """How many sensors the cells in these places tell apart."""
    return len({tuple(cells[place] for place in places) for cells in series})


def _times_back(recording: Recording, clock: TimeColumn) -> int:
    """How often the time goes back by over half its span, as where a sensor's rows begin."""
    read = [times_s[~np.isnan(times_s)] for times_s in read_times(recording, clock)]
    return min(
        int(np.sum(np.diff(times_s) < -np.ptp(times_s) / 2)) if len(times_s) else 0
        for times_s in read
    )


def _series(
    recording: Recording, fields: list[int], time_fields: list[int]
) -> tuple[set[tuple[str, ...]], int, int, list[int]]:
    """The different rows of these fields, the number of rows, how many of them repeat a time,
    and how often each field differs from the row before.
    """
    series: set[tuple[str, ...]] = set()
    stamps: set[tuple[str, ...]] = set()
    rows = repeats = 0
    turns = [0] * len(fields)
    for lines, cells in recording.pages([*fields, *time_fields]):
        own = list(zip(*cells[: len(fields)], strict=True))
        times = list(zip(*cells[len(fields) :], strict=True))
        rows += len(lines)
        before = len(stamps)
        series.update(
            names for names, time in zip(own, times, strict=True) if time[0][:1].isalnum()
        )
        stamps.update(times)
        repeats += len(times) - (len(stamps) - before)
        for place, column in enumerate(cells[: len(fields)]):
            turns[place] += sum(cell != following for cell, following in pairwise(column))
        if len(series) > _MAX_SENSORS or rows > MAX_FIT_CELLS:
            break
    return series, rows, repeats, turns


def _key(recording: Recording, field: int) -> str | int:
    """Its name, if that is the only one like it, or else its number."""
    names = [folded(name) for name in recording.layout.names]
    is_unique = names and names[field] and names.count(names[field]) == 1
    return recording.layout.names[field] if is_unique else field + 1


def _title(column: str | int) -> str:
    return column if isinstance(column, str) else f"column{column}"
