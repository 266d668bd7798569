"""Durations as scenarios write them."""

import re

from dsprt.errors import InputError

_UNITS_S = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(\w+)\s*")
_DAY_S = 86_400


def seconds(duration: float | str | None) -> float:
    """A duration in seconds. None is 0.

    >>> seconds("20ms"), seconds(2)
    (0.02, 2.0)
    """
    if not isinstance(duration, str):
        return float(duration or 0)
    if duration.strip() == "0":
        return 0.0
    match = _DURATION.fullmatch(duration[:100])
    if not match or match[2] not in _UNITS_S or float(match[1]) * _UNITS_S[match[2]] > _DAY_S:
        raise InputError('it must be a duration such as "20ms", "2s" or "5min", up to a day')
    return float(match[1]) * _UNITS_S[match[2]]
