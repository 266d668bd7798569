"""The readings to fit, under each hypothesis, and where each sensor's come from."""

import dataclasses
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.common.plurals import agreeing, counted
from dsprt.errors import InputError
from dsprt.inputs.recordings import Recording
from dsprt.inputs.scenario import SourceSpec
from dsprt.inputs.scenario.durations import time_span
from dsprt.inputs.text.spelling import composed
from dsprt.limits import MAX_FIT_CELLS, MAX_FIT_SENSORS, MAX_LLR
from dsprt_lab.fitting.columns import choose_fields, why_no_sensor
from dsprt_lab.fitting.outliers import outlier_note
from dsprt_lab.fitting.times import Timing, find_timing, is_surely_time, time_columns

MIN_ROWS = 20
"""The fewest rows of each hypothesis that a fit accepts."""
_PACE_TOLERANCE = 0.1
"""The user is told if two recordings' periods differ by more than this share."""

_TIME_NAME = re.compile(r"^\s*(date|time|date.?time|time.?stamp)\b", re.IGNORECASE)


@dataclass
class FitData:
    """What was read of a recording. `readings` is shaped [sensor, row], with NaN where missing."""

    names: list[str]
    sources: list[dict[str, Any]]
    """The keys that select each sensor's readings for a replay."""
    readings: Floats
    labels: Floats
    rows: int
    """How many rows the whole recording has, including those that are not fitted."""
    notes: list[str] = field(default_factory=list)
    hint: str = ""
    """What to add to a message that says why these readings cannot be fitted."""
    period_s: float | None = None
    breaks: list[int] = field(default_factory=list)
    """The rows that do not follow on the one before: after a gap, or in another recording."""
    starts: list[int] = field(default_factory=list)
    """The first row of each recording."""
    ids: list[str] | None = None
    """The nodes' own names, if the rows are slots of a recording with times."""
    slots: Ints | None = None
    """Each row's number in such a recording, whose long gaps are left out."""

    def place_of(self, index: int, first_row: int) -> str:
        """Where a row is in its file. `first_row` is the first that was read of each file."""
        if self.slots is not None and len(self.starts) < 2:
            return f"slot {self.slots[index] + first_row - 1:,}"
        number = max(0, bisect_right(self.starts, index) - 1)
        row = index - (self.starts[number] if self.starts else 0) + first_row
        if len(self.starts) > 1:
            return f"row {row:,} of recording {number + 1}"
        return f"row {row:,}"

    def stretches(self, wanted: Bools) -> list[slice]:
        """Each run of the `wanted` rows that has no break in it."""
        changes = np.flatnonzero(np.diff(wanted)) + 1
        edges = sorted({0, len(wanted), *self.breaks, *changes.tolist()})
        return [
            slice(first, end)
            for first, end in pairwise(edges)
            if first < len(wanted) and wanted[first]
        ]


def read_fit_data(spec: SourceSpec, columns: list[str | int]) -> FitData:
    """In long format, each column of each sensor becomes a node. Raises InputError."""
    if spec.sensor_column is None or spec.sensor is not None:
        return _read_wide(spec, columns)
    sensors = Recording(spec, columns).sensors()
    check_width(len(sensors), spec)
    parts = [_read_wide(replace(spec, sensor=sensor), columns) for sensor in sensors]
    length = min(part.readings.shape[1] for part in parts)
    labels = np.array([part.labels[:length] for part in parts])
    names, sources = [], []
    for sensor, part in zip(sensors, parts, strict=True):
        names += [f"{name} of {sensor}" for name in part.names]
        sources += [source | {"sensor": sensor} for source in part.sources]
    data = FitData(
        names=names,
        sources=sources,
        readings=np.vstack([part.readings[:, :length] for part in parts]),
        labels=np.fmax.reduce(np.abs(labels)),  # As in a run, h1 holds where any label says so.
        rows=min(part.rows for part in parts),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        hint=parts[0].hint,
        period_s=parts[0].period_s,
        breaks=[row for part in parts for row in part.breaks if row < length],
    )
    check_width(len(data.names), spec)
    return data


def read_like(first: FitData, spec: SourceSpec, path: Path) -> FitData:
    """Read the same sensors from another recording. `spec` is the source of the first."""
    columns = list(dict.fromkeys(source["column"] for source in first.sources))
    other = read_fit_data(replace(spec, path=str(path)), columns)
    if composed(str(other.sources)) != composed(str(first.sources)):
        raise InputError(f"{path} must hold the same sensors as {spec.path}.")
    if (
        first.period_s
        and other.period_s
        and abs(other.period_s / first.period_s - 1) > _PACE_TOLERANCE
    ):
        other.notes.append(
            f"{path.name} has a row every {time_span(other.period_s)}, but the first recording "
            f"every {time_span(first.period_s)}. A fit is right for one pace only."
        )
    return other


def joined(parts: Sequence[FitData]) -> FitData:
    """Several recordings of the same sensors, one after another."""
    starts = np.cumsum([0, *(len(part.labels) for part in parts)]).tolist()
    if starts[-1] * len(parts[0].names) > MAX_FIT_CELLS:
        raise InputError(
            f"The recordings have more readings than the limit for a fit, {MAX_FIT_CELLS:,}."
        )
    breaks = []
    for start, part in zip(starts[:-1], parts, strict=True):
        breaks += [start + row for row in (0, *part.breaks)]
    return dataclasses.replace(
        parts[0],
        readings=np.hstack([part.readings for part in parts]),
        labels=np.concatenate([part.labels for part in parts]),
        rows=parts[-1].rows,
        starts=starts[:-1],
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        breaks=breaks,
    )


def _read_wide(spec: SourceSpec, columns: list[str | int]) -> FitData:
    recording = Recording(spec, columns)
    clocks = [] if columns else list(filter(is_surely_time, time_columns(recording)))
    left_out = [] if columns else choose_fields(recording, clocks)
    fields, names = recording.fields, recording.layout.names
    if not fields:
        raise InputError(f"{spec.path} has no column of numbers beside its label.")
    if len(set(fields)) < len(fields):
        raise InputError("--columns names one column twice. Counting it twice would void alpha.")
    transposed_hint = recording.layout.transposed_hint()
    check_width(len(fields), spec, transposed_hint)
    most = MAX_FIT_CELLS // len(fields)
    rows = islice(chain.from_iterable(recording.blocks()), most + 1)
    cells = np.fromiter(rows, (float, len(fields) + 1)).T
    if len(cells[-1]) > most:
        raise InputError(
            f"{spec.path} has more readings than the limit for a fit, {MAX_FIT_CELLS:,}. Choose "
            f"some with --rows 1:{most}."
        )
    keys = _column_keys(names, fields)
    notes = [*recording.survey(dead_columns=True).notes, *left_out]
    whole = sum(map(len, Recording(replace(spec, rows=None), columns).blocks())) if spec.rows else 0
    titles = [name if isinstance(name, str) else f"column {name}" for name in keys]
    readings, labels = cells[:-1], cells[-1]
    notes += drop_overflowing(readings, titles, spec)
    sources = [{"column": key} for key in keys]
    hint = recording.label_advice() + transposed_hint
    data = FitData(titles, sources, readings, labels, whole or len(labels), notes, hint)
    timing = find_timing(recording)
    unread = [name for name in names or () if _TIME_NAME.search(name)]
    if timing:
        data.period_s, data.breaks = timing.period_s, timing.gaps.tolist()
        data.notes += _gap_notes(timing, spec)
        if timing.question:
            data.notes.append(f"The period and the gaps are a guess, since {timing.question}")
        if not columns and len(fields) > 1:
            _keep_sensors(data, np.array(fields) != timing.field)
    elif unread:
        data.notes.append(
            f"The times in column {unread[0]} were not understood, so gaps go unnoticed. Set "
            "clock.period to the time between rows, or source.time_format to their pattern."
        )
    return data


def _column_keys(names: Sequence[str], fields: Sequence[int]) -> list[str | int]:
    """Each field's name, if no other has it, or else its number."""
    uses = Counter(map(composed, names))
    keys: list[str | int] = []
    for place in fields:
        is_unique = names and names[place] and uses[composed(names[place])] == 1
        keys.append(names[place] if is_unique else place + 1)
    return keys


def _gap_notes(timing: Timing, spec: SourceSpec) -> list[str]:
    name = Path(str(spec.path)).name
    rows = timing.gaps + (spec.rows[0] if spec.rows else 1)
    steps_s = timing.steps_s
    notes = []
    count = int(np.count_nonzero(steps_s > 0))
    if count:
        notes.append(
            f"{name} has {counted(count, 'gap')} in time. {agreeing(count, 'It', 'The longest')} "
            f"is {time_span(steps_s.max())}, before row {rows[steps_s.argmax()]:,}. The fit allows "
            f"for {agreeing(count, 'it', 'them')}, but a replay takes the rows as consecutive, "
            "unless you set source.time."
        )
    back = rows[steps_s < 0]
    if len(back):
        often = agreeing(len(back), "once,", f"{len(back):,} times, first")
        notes.append(f"In {name}, time goes back {often} at row {back[0]:,}.")
    return notes


def drop_overflowing(readings: Floats, titles: list[str], spec: SourceSpec) -> list[str]:
    """Replace readings too large to compute with by NaN, and return notes on them."""
    low, high = spec.valid or (-np.inf, np.inf)
    of_sensor = "" if spec.sensor is None else f" of {spec.sensor}"
    notes = []
    for title, column in zip(titles, readings, strict=True):
        is_huge = np.abs(column) >= MAX_LLR**0.5
        unexpected = column[is_huge & (low <= column) & (column <= high)]
        if unexpected.size:
            notes.append(outlier_note(title + of_sensor, unexpected))
        column[is_huge] = np.nan
    return notes


def check_width(sensors: int, spec: SourceSpec, hint: str = "") -> None:
    if sensors > MAX_FIT_SENSORS:
        raise InputError(
            f"{spec.path} has {sensors:,} sensors, above the limit for a fit, {MAX_FIT_SENSORS}. "
            f"Choose some with --columns.{hint}"
        )


def drop_non_sensors(data: FitData) -> None:
    """Leave out empty columns, counters and ids, unless there are no others."""
    reasons = [why_no_sensor(*each) for each in zip(data.names, data.readings, strict=True)]
    if not all(reasons):
        named = zip(data.names, reasons, strict=True)
        data.notes += [f"{name} {why}: it is left out." for name, why in named if why]
        _keep_sensors(data, np.array([not why for why in reasons]))


def _keep_sensors(data: FitData, is_kept: Bools) -> None:
    kept = np.flatnonzero(is_kept)
    data.names = [data.names[k] for k in kept]
    data.sources = [data.sources[k] for k in kept]
    data.readings = data.readings[kept]


def check_enough(rows: int, of_what: str, hint: str) -> None:
    if rows < MIN_ROWS:
        raise InputError(
            f"There {agreeing(rows, 'is', 'are')} {counted(rows, 'row')} of {of_what} to fit, and "
            f"it takes at least {MIN_ROWS}. Choose other --rows, or record more.{hint}"
        )
