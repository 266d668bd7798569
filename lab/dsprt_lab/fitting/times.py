"""A recording's time column: how far apart its rows are, and where it has gaps."""

import math
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.recordings import Recording
from dsprt.recordings.layout import folded

_NAME = re.compile(
    r"(unix|epoch|elapsed)?[ _]?(t|ts|time|timestamp|seconds|secs?|millis|epoch|elapsed)"
    r"([ _]?[(\[]?(?P<unit>s|sec|ms|min|h)[)\]]?)?"
)
_VAGUE = ("t", "ts")
"""These may as well name a temperature."""
_UNITS_S = {"ms": 1e-3, "min": 60.0, "h": 3600.0}
_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})(?:[ T,]+|$)")
_CLOCK = re.compile(r"(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*([ap]m)?$", re.IGNORECASE)
_DAY_S = 86_400
_GAP_PERIODS = 2.5
"""One late or skipped row is no gap."""


class Timing(NamedTuple):
    field: int
    period_s: float
    gaps: Ints
    """The rows, from 0, that follow a gap or a step back in time."""
    steps_s: Floats
    """The length of each gap. It is negative for a step back."""


def find_timing(recording: Recording) -> Timing | None:
    """None if no column holds times that mostly rise."""
    for field, readers in _candidates(recording):
        cells = list(recording.texts([field, min(field + 1, recording.layout.width - 1)]))
        may_repeat = (
            not recording.layout.names or folded(recording.layout.names[field]) not in _VAGUE
        )
        times = (np.array([read(*pair) for pair in cells]) for read in readers)
        timings = [_timing(field, times_s, may_repeat) for times_s in times]
        if found := [timing for timing in timings if timing]:
            return min(found, key=lambda timing: (len(timing.gaps), timing.period_s))
    return None


def _candidates(recording: Recording) -> Iterator[tuple[int, list[Callable[[str, str], float]]]]:
    """Each column that may hold times, with the ways to read its cell and the next one."""
    layout = recording.layout
    for field, sample in enumerate(layout.sample):
        first = next((cell for cell in sample if cell), "")
        name = _NAME.fullmatch(folded(layout.names[field])) if layout.names else None
        if (date := _DATE.match(first)) or (":" in first and _CLOCK.match(first)):
            orders = [True, False] if date and len(date[1]) < 4 else [True]
            yield field, [partial(_timestamp_s, is_day_first=order) for order in orders]
        elif name and not math.isnan(start := _number(first, "", 1.0)):
            # A count since 1970 that is too large for seconds is in ms, µs or ns.
            usual_s = 1e-3 ** max("millis" in name[0], sum(start > 10**n for n in (11, 14, 17)))
            unit_s = _UNITS_S.get(name["unit"], usual_s)
            yield field, [partial(_number, unit_s=unit_s)]


def _number(cell: str, _: str, unit_s: float) -> float:
    try:
        return unit_s * float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _timestamp_s(cell: str, following: str, is_day_first: bool) -> float:
    """A date, a time of day, or both. A date's time of day may be in the following cell."""
    date = _DATE.match(cell)
    try:
        if date and len(date[1]) == 4 and re.search(r"(Z|[-+]\d\d:?\d\d)$", cell[date.end() :]):
            return datetime.fromisoformat(cell).timestamp()
        if not date:
            return _time_of_day_s(cell)
        first, second, third = map(int, date.groups())
        day, month = (first, second) if is_day_first else (second, first)
        parts = (first, second, third) if first > 31 else (third % 2000 + 2000, month, day)
        midnight_s = datetime(*parts, tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan
    if rest := cell[date.end() :]:
        return midnight_s + _time_of_day_s(rest)
    return midnight_s + (
        _time_of_day_s(following) if re.match(r"\d\d?(:|\.\d\d\.)", following) else 0
    )


def _time_of_day_s(text: str) -> float:
    if not (clock := _CLOCK.match(text)):
        return math.nan
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))


def _timing(field: int, times_s: Floats, may_repeat: bool) -> Timing | None:
    rows = np.flatnonzero(np.isfinite(times_s))
    if len(rows) < max(3, 0.9 * len(times_s)):
        return None
    steps_s = np.diff(times_s[rows]) / np.diff(rows)
    if times_s[rows].max() < _DAY_S:  # Times of day start again at midnight.
        steps_s = np.where(steps_s < -_DAY_S / 2, steps_s + _DAY_S, steps_s)
    rises, falls = np.mean(steps_s > 0), np.mean(steps_s < 0)
    if rises <= 9 * falls or not (may_repeat or rises > 0.98):
        return None
    # Several rows may share a time stamp, so the period is the mean of the steps that are no gaps.
    is_gap = (steps_s < 0) | (steps_s > _GAP_PERIODS * np.median(steps_s[steps_s > 0]))
    period_s = float(np.median(steps_s)) if steps_s.all() else float(steps_s[~is_gap].mean())
    return Timing(field, float(f"{period_s:.3g}"), rows[1:][is_gap], steps_s[is_gap])
