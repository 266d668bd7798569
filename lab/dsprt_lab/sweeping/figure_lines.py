"""What the panels of a sweep's figure share: a line's values, and its look."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsprt.common.arrays import Floats
from dsprt_lab.figures.style import PALETTE
from dsprt_lab.sweeping.folder import ENDS

SweepRow = dict[str, Any]
_MARKERS = "osDP<>X*"
_DASHES = ["-", "--", "-.", ":"]


def column(rows: Sequence[SweepRow], name: str) -> Floats:
    """Three rows: each point's value, and the two ends of its interval. NaN is unknown."""
    return np.array([[row.get(name + end) for row in rows] for end in ENDS], dtype=float)


def error_bars(middle: Floats, low: Floats, high: Floats) -> Floats:
    """Their lengths below and above each value, which are 0 where they are unknown."""
    bars: Floats = np.nan_to_num([middle - low, high - middle]).clip(min=0)
    return bars


def line_style(number: int) -> dict[str, Any]:
    """Markers and dashes vary too, so that lines stay distinct in grey print."""
    return {
        "color": PALETTE[number % len(PALETTE)],
        "marker": _MARKERS[(number + number // len(PALETTE)) % len(_MARKERS)],
        "linestyle": _DASHES[number % len(_DASHES)],
    }
