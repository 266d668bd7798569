"""How numbers are written beside a sensor's normal range."""

import math

_DIGITS = 3
"""The range's width is shown to this many significant digits."""


def rounded(value: float, width: float) -> str:
    """With as many decimals as tell it from the ends of a range of this positive width.

    >>> rounded(21.23456, 2.5), rounded(1013.26, 400.0)
    ('21.23', '1013')
    """
    decimals = _DIGITS - 1 - math.floor(math.log10(width))
    return f"{round(value, max(0, decimals)):.12g}"
