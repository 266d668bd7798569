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
    chosen = [of for of in columns if naming and isinstance(of, str) and folded(of) not in headings]
    values, notes = _value_columns(spec, [of for of in columns if of not in chosen], clocks)
    if not naming:
        return TimedSources({_title(of): replace(spec, column=of) for of in values}, notes)
    sensors = chosen or timed_table(spec, values).sensors
    sources = {
        f"{sensor}_{_title(value)}" if len(values) > 1 else str(sensor): replace(
            spec, sensor=sensor, column=value
        )
        for sensor in (sensors if spec.sensor is None else [spec.sensor])
        for value in values
    }
    return TimedSources(sources, notes)


def file_for_each(
    spec: SourceSpec, paths: Sequence[Path], columns: Sequence[str | int]
) -> TimedSources | None:
    """None if the files hold the same sensors, one after another. Raises InputError."""
    parts = []
    for path in dict.fromkeys(paths):
        recording = Recording(own := replace(spec, path=str(path.absolute()), rows=None))
        clocks = time_columns(recording)
        if not clocks or clocks[0].heading in VAGUE or _sensor_fields(recording, clocks, columns):
            return None
        own = replace(own, time=_key(recording, clocks[0].fields[0]), rows=spec.rows)
        parts.append((path, own, recording, clocks))
    headings = [{folded(name) for name in of.layout.names} for _, _, of, _ in parts]
    are_alike = bool(set.intersection(*headings) - {of[0].heading for *_, of in parts})
    if (
        len(parts) < 2
        or spec.sensor_column
        or ((are_alike or not headings[0]) and not _overlap(parts))
    ):
        return None
    found, notes = [], []
    for (path, own, _, clocks), names in zip(parts, headings, strict=True):
        wanted = [of for of in columns if isinstance(of, int) or folded(of) in names]
        if columns and not wanted:
            notes.append(f"{path.name} has none of --columns: it is left out.")
            continue
        values, left_out = _value_columns(own, wanted, clocks)
        found += [(path, value, len(values), replace(own, column=value)) for value in values]
        notes += left_out
    return TimedSources(_named(found), notes, is_file_for_each=True)


def _named(found: list[tuple[Path, str | int, int, SourceSpec]]) -> dict[str, SourceSpec]:
    """By their headings if those all differ, or else by their files, or else by their folders."""
    by_heading = [value if isinstance(value, str) else "" for _, value, _, _ in found]
    by_file = [path.stem + f"_{_title(value)}" * (count > 1) for path, value, count, _ in found]
    by_folder = [f"{of[0].parent.name}_{name}" for of, name in zip(found, by_file, strict=True)]
    for names in (by_heading, by_file, by_folder):
        if names and all(names) and len(set(map(folded, names))) == len(names):
            return dict(zip(names, (spec for *_, spec in found), strict=True))
    raise InputError(f"The files do not name different sensors: {listing(by_file)}.")


def _overlap(parts: list[tuple[Path, SourceSpec, Recording, list[TimeColumn]]]) -> bool:
    """Whether two files share most of the shorter one's time. Exports may share their ends."""
    if not all(is_dated(clocks[0]) for *_, clocks in parts):
        return False
    spans = []
    for _, _, recording, clocks in parts:
        times_s = min(read_times(recording, clocks[0]), key=lambda of: np.ptp(np.nan_to_num(of)))
        spans += [(np.nanmin(times_s), np.nanmax(times_s))] if np.isfinite(times_s).any() else []
    return any(
        2 * (min(end, last) - first) > min(end - start, last - first)
        for (start, end), (first, last) in pairwise(sorted(spans))
    )


def _value_columns(
    spec: SourceSpec, columns: Sequence[str | int], clocks: Sequence[TimeColumn]
) -> tuple[list[str | int], list[str]]:
    recording = Recording(spec, columns)
    names, notes = recording.layout.names, []
    usual = [field for field, name in enumerate(names) if folded(name) in VALUE_NAMES]
    numeric = [field for field in usual if field in recording.fields] or usual
    if not columns and recording.sensor_fields and len(numeric) == 1:
        taken = {*numeric, recording.label_field, *recording.sensor_fields, *clocks[0].fields}
        others = [name for field, name in enumerate(names) if field not in taken]
        recording.fields = numeric
        if others := [name for name in others if name not in _INFLUX_OWN]:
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
    is_influx, numeric = "_value" in names, layout.numeric()
    taken = {recording.label_field, *(field for clock in clocks for field in clock.fields)}
    taken |= {k for k, name in enumerate(names) if k + 1 in asked or name in map(folded, asked)}
    is_named = [bool(_SENSOR_NAME.fullmatch(name) or ID_NAME.fullmatch(name)) for name in names]
    fields = [
        field
        for field, name in enumerate(names)
        if field not in taken
        and (name not in _INFLUX_OWN if is_influx else is_named[field] or field not in numeric)
    ]
    if not fields:
        return []
    fields.sort(key=lambda field: not is_named[field])
    series, rows, repeats, turns = _series(recording, fields, clocks[0].fields)
    chosen: list[int] = []
    for place, field in enumerate(fields):
        count = len({tuple(of[k] for k in (*chosen, place)) for of in series})
        is_varied = len({tuple(of[k] for k in chosen) for of in series}) < count
        is_id = ID_NAME.fullmatch(names[field]) or field not in numeric
        is_likely = is_influx or bool(is_named[field] and is_id)
        if is_varied and not (is_likely or chosen):
            may_be_long = repeats > _REPEATED_TIMES_SHARE * rows or (
                field not in numeric and len(numeric) == 1
            )
            is_likely = may_be_long and (
                turns[place] > _TURNS_SHARE * rows or _times_back(recording, clocks[0]) >= count - 1
            )
        has_gaps = any(not of[place] for of in series) and not is_influx
        if is_varied and is_likely and not has_gaps and count * _LEAST_ROWS_EACH <= rows:
            chosen.append(place)
    if is_influx and not chosen and "_field" in names:
        return [names.index("_field")]
    return [fields[place] for place in chosen]


def _times_back(recording: Recording, clock: TimeColumn) -> int:
    """How often the time goes back by over half its span, as where a sensor's rows begin."""
    read = [of[~np.isnan(of)] for of in read_times(recording, clock)]
    return min(int(np.sum(np.diff(of) < -np.ptp(of) / 2)) if len(of) else 0 for of in read)


def _series(
    recording: Recording, fields: list[int], time_fields: list[int]
) -> tuple[set[tuple[str, ...]], int, int, list[int]]:
    """The different rows of these fields, the number of rows, how many of them repeat a time,
    and how often each field differs from the row before.
    """
    series: set[tuple[str, ...]] = set()
    stamps: set[tuple[str, ...]] = set()
    rows, repeats, turns = 0, 0, [0] * len(fields)
    for lines, cells in recording.pages([*fields, *time_fields]):
        own = list(zip(*cells[: len(fields)], strict=True))
        times = list(zip(*cells[len(fields) :], strict=True))
        rows, before = rows + len(lines), len(stamps)
        series.update(of for of, time in zip(own, times, strict=True) if time[0][:1].isalnum())
        stamps.update(times)
        repeats += len(times) - (len(stamps) - before)
        for place, column in enumerate(cells[: len(fields)]):
            turns[place] += sum(map(str.__ne__, column, column[1:]))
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
