"""A sweep over the error rate: delay against the real error rate, and against traffic."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsprt.common.arrays import Floats
from dsprt_lab.figures.style import log_axis
from dsprt_lab.sweeping.figure_lines import SweepRow, column, error_bars, line_style

_ACROSS = {
    "estimated_error_rate": "real error rate",
    "messages": "messages per node",
    "bytes": "bytes per node",
}
_WIDE_RANGE = 8
"""Traffic that varies by more than this factor gets a logarithmic axis."""


def draw_tradeoffs(figure: Figure, rows: Sequence[SweepRow], lines: dict[str, list[int]]) -> None:
    """`lines` has the points of each, in the order of their rates."""
    delays = column(rows, "mean_stopping_time")
    grid = figure.subplots(1, len(_ACROSS), sharey=True, width_ratios=[1.4, 1, 1])
    for letter, axes, (name, label) in zip("abc", grid, _ACROSS.items(), strict=True):
        values = column(rows, name)
        for number, (text, points) in enumerate(lines.items()):
            x, y = values[:, points], delays[:, points]
            bars = {"xerr": error_bars(*x), "yerr": error_bars(*y), "elinewidth": 0.8}
            axes.errorbar(x[0], y[0], linewidth=1.2, label=text, **bars, **line_style(number))
        axes.set(xlabel=label, title=f"({letter})")
        axes.title.set_fontsize("medium")
        _scale_x(axes, values[0][~np.isnan(values[0])], is_rate=letter == "a")
    grid[0].set_ylabel("mean stopping time (slots)")
    grid[0].set_ylim(0, 1.05 * grid[0].get_ylim()[1])


def _scale_x(axes: Axes, values: Floats, is_rate: bool) -> None:
    if not len(values) or values.min() <= 0:
        return
    if is_rate or values.max() > _WIDE_RANGE * values.min():
        log_axis(axes.xaxis)
        low, high = axes.get_xlim()
        if high < 100 * low:  # At least two powers of ten are labelled.
            axes.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    else:
        axes.set_xlim(left=0)
    if is_rate:
        axes.invert_xaxis()
