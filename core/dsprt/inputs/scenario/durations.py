"""Durations as scenarios write them."""

import re

from dsprt.errors import InputError
from dsprt.limits import DAY_S

TEN_YEARS_S = 3653 * DAY_S
_UNITS_S = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY_S}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(\w+)\s*")
_EXPECTED = {
    False: 'it must be a duration such as "20ms", "2s" or "5min", up to a day',
    True: 'it must be a duration such as "5min", "12h" or "7d", up to ten years',
}


def seconds(duration: float | str | None, may_be_long: bool = False) -> float:
    """A duration in seconds. None is 0.

    >>> seconds("20ms"), seconds(2), seconds("7d", may_be_long=True)
    (0.02, 2.0, 604800.0)
    """
    if not isinstance(duration, str):
        return float(duration or 0)
    if duration.strip() == "0":
        return 0.0
    match, most_s = _DURATION.fullmatch(duration[:100]), TEN_YEARS_S if may_be_long else DAY_S
    if not match or match[2] not in _UNITS_S or float(match[1]) * _UNITS_S[match[2]] > most_s:
        raise InputError(_EXPECTED[may_be_long])
    return float(match[1]) * _UNITS_S[match[2]]


def time_span(span_s: float) -> str:
    """For people to read, in the unit that they would use.

    >>> time_span(0.02), time_span(45), time_span(5400), time_span(9e5)
    ('20 ms', '45 s', '90 minutes', '10 days')
    """
    for unit_s, name in ((DAY_S, "days"), (3600, "hours"), (60, "minutes")):
        if span_s >= 2 * unit_s:
            return f"{span_s / unit_s:,.0f} {name}"
    return f"{span_s:.3g} s" if span_s >= 0.9995 else f"{span_s * 1e3:.3g} ms"
