"""A recording's time column: how far apart its rows are, and where it has gaps."""

import re
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.inputs.recordings import Recording, times
from dsprt.inputs.recordings.time_column import TimeColumn
from dsprt_lab.fitting.columns import ALWAYS_RISING

_NAME = re.compile(
    r"(unix|epoch|elapsed)?[ _]?"
    r"(t|ts|time|time.?stamp|date|date.?time|seconds|secs?|millis|epoch|elapsed)"
    r"([ _]?[(\[]?(s|sec|ms|us|ns|min|h|utc)[)\]]?)?"
)
VAGUE = ("t", "ts")
"""These may as well name a temperature."""
_USUAL_NAMES = ("_time", "last_changed")
"""InfluxDB and Home Assistant export other columns of times beside these."""
_YEAR_1990_S, _YEAR_2100_S = 6.3e8, 4.1e9
"""A number between these is taken for a date, in seconds since 1970."""
_RISES_PER_FALL = 9
"""Times rise more than this many times as often as they fall. A clock may be set back."""
_LEAST_TIMES, _LEAST_TIMED_SHARE = 3, 0.9
"""A column gives the period only if this many rows, and this share of all, have a time in it."""
_GAP_PERIODS = 2.5
"""One late or skipped row is no gap."""


class Timing(NamedTuple):
    field: int
    period_s: float
    gaps: Ints
    """The rows, from 0, that follow a gap or a step back in time."""
    steps_s: Floats
    """The length of each gap. It is negative for a step back."""
    question: str = ""
    """What the user must say, if the times can be read in two ways."""


def seconds_text(span_s: float) -> str:
    """As a scenario writes it, in seconds or milliseconds."""
    return f"{span_s:g}s" if span_s >= 1 else f"{span_s * 1e3:g}ms"


def time_columns(recording: Recording) -> list[TimeColumn]:
    """Those that look like times, the likeliest first."""
    if recording.time_column:
        return [recording.time_column]
    layout = recording.layout
    found: list[TimeColumn] = []
    for field in range(layout.width):
        if field == recording.label_field or any(field in column.fields for column in found):
            continue
        column = TimeColumn(layout, field)
        if _holds_times(column):
            found.append(column)
    return sorted(
        found, key=lambda column: (column.heading not in _USUAL_NAMES, column.heading in VAGUE)
    )


def _holds_times(column: TimeColumn) -> bool:
    if not column.sample:
        return False
    if not column.number_format:
        first = column.sample[0]
        return times.has_date(first) or (":" in first and times.is_clock(first))
    if column.heading in _USUAL_NAMES or _NAME.fullmatch(column.heading):
        return True
    is_in_order = not column.heading or _rises(column)
    return column.fields == [0] and is_dated(column) and is_in_order


def is_surely_time(column: TimeColumn) -> bool:
    """A sensor may measure a time too, but then its readings do not keep rising."""
    is_evident = not column.number_format or is_dated(column) or _rises(column)
    return column.heading not in VAGUE and is_evident


def _rises(column: TimeColumn) -> bool:
    steps = np.diff([times.number_in(cell) for cell in column.sample])
    return bool(np.sum(steps > 0) > _RISES_PER_FALL * np.sum(steps < 0))


def is_dated(column: TimeColumn) -> bool:
    """Whether its times are dates, and not counted from a start or from midnight."""
    if not column.number_format:
        return times.has_date(column.sample[0])
    first_s = times.TimeReader(column.number_format, None)(column.sample[:1])[0]
    return bool(_YEAR_1990_S < first_s[0] < _YEAR_2100_S)


def read_times(recording: Recording, column: TimeColumn) -> list[Floats]:
    """The selected rows' times. There are two readings if the order of day and month is unknown."""
    spec = recording.spec
    rows = list(recording.texts(column.fields))
    cells = column.joined([list(texts) for texts in zip(*rows, strict=True)]) if rows else []
    found = spec.time_format or column.found_format(iter(cells))
    formats = [times.DAY_FIRST, times.MONTH_FIRST] if found is None else [found]
    return [times.TimeReader(each, spec.timezone)(cells)[0] for each in formats]


def find_timing(recording: Recording) -> Timing | None:
    """None if no column holds times that mostly rise."""
    for column in time_columns(recording):
        may_repeat = column.heading not in VAGUE
        timings = [
            _timing(column.fields[0], times_s, may_repeat)
            for times_s in read_times(recording, column)
        ]
        found = [timing for timing in timings if timing]
        if found:
            best = min(found, key=lambda timing: (len(timing.gaps), timing.period_s))
            kinds = {(timing.period_s, *timing.steps_s.tolist()) for timing in found}
            return best._replace(question=column.question()) if len(kinds) > 1 else best
    return None


def _timing(field: int, times_s: Floats, may_repeat: bool) -> Timing | None:
    rows = np.flatnonzero(np.isfinite(times_s))
    if len(rows) < max(_LEAST_TIMES, _LEAST_TIMED_SHARE * len(times_s)):
        return None
    steps_s = np.diff(times_s[rows]) / np.diff(rows)
    steps_s = steps_s.round(6)
    rises, falls = np.mean(steps_s > 0), np.mean(steps_s < 0)
    if rises <= _RISES_PER_FALL * falls or not (may_repeat or rises > ALWAYS_RISING):
        return None
    # Several rows may share a time stamp, so the period is the mean of the steps that are no gaps.
    is_gap = (steps_s < 0) | (steps_s > _GAP_PERIODS * np.median(steps_s[steps_s > 0]))
    period_s = float(np.median(steps_s)) if steps_s.all() else float(steps_s[~is_gap].mean())
    return Timing(field, float(f"{period_s:.3g}"), rows[1:][is_gap], steps_s[is_gap])
