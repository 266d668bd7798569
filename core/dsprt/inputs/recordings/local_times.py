"""From local times to UTC, across changes of the clocks."""

from datetime import datetime, timedelta, tzinfo

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints

_STEP_S = 900
"""Clocks change on a quarter of an hour."""
_HOUR_S = 3600
_EPOCH = datetime(1970, 1, 1)
_NIGHT_HOURS = 4
"""Clocks are set back to a time within this many hours after midnight."""
_MOST_STEPS_BACK = 0.1
"""If this share of the steps go back, the rows are merely out of order."""


def to_utc(local_s: Floats, sensors: Ints, zone: tzinfo) -> tuple[Floats, int]:
    """The times, and how many of them fall in an hour that the clocks went through twice.

    In that hour, a sensor's rows are of the second pass once its time has gone back. A file with
    the newest row first is read from its end.
    """
    steps, places = np.unique(local_s // _STEP_S, return_inverse=True)
    moments = [_EPOCH + timedelta(seconds=step * _STEP_S) for step in steps.tolist()]
    first, second = (
        np.array([_offset_s(moment, zone, fold) for moment in moments])[places] for fold in (0, 1)
    )
    twice = np.flatnonzero(first > second)
    if len(twice) and np.mean(_steps(local_s, sensors)[1] < 0) > 0.5:
        twice = twice[::-1]
    utc_s: Floats = local_s - first
    latest_s: dict[tuple[int, float], float] = {}
    for row in twice.tolist():
        key = int(sensors[row]), local_s[row] // (24 * _HOUR_S)
        if utc_s[row] <= latest_s.get(key, -np.inf):
            utc_s[row] = local_s[row] - second[row]
        latest_s[key] = utc_s[row]
    return utc_s, len(twice)


def clocks_set_back(local_s: Floats, sensors: Ints) -> float | None:
    """The first time at which rows that are mostly in order go back an hour or less, at night."""
    after_s, steps_s = _steps(local_s, sensors)
    if np.count_nonzero(steps_s < 0) > np.count_nonzero(steps_s > 0):
        after_s = after_s - steps_s
        steps_s = -steps_s
    is_back: Bools = steps_s < 0
    is_like = is_back & (steps_s >= -_HOUR_S) & (after_s // _HOUR_S % 24 < _NIGHT_HOURS)
    if is_like.any() and is_back.mean() < _MOST_STEPS_BACK:
        return float(after_s[is_like].min())
    return None


def _steps(times_s: Floats, sensors: Ints) -> tuple[Floats, Floats]:
    """Each time but a sensor's first, and the step to it from that sensor's row before."""
    order = np.argsort(sensors, kind="stable")
    is_same = np.diff(sensors[order]) == 0
    return times_s[order][1:][is_same], np.diff(times_s[order])[is_same]


def _offset_s(moment: datetime, zone: tzinfo, fold: int) -> float:
    offset = moment.replace(tzinfo=zone, fold=fold).utcoffset()
    return offset.total_seconds() if offset else 0.0
