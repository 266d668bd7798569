"""Delay and error rate across a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dsprt_lab.figures.style import MARKERS, PALETTE, drawing, log_axis

SweepRow = dict[str, Any]
_MAX_NAMED_LINES = 24


def draw_sweep(rows: Sequence[SweepRow], keys: Sequence[str], file: Path) -> None:
    """The numeric key with most values runs along x. Each setting of the others gets a line."""
    values = {key: list({str(row[key]): row[key] for row in rows}.values()) for key in keys}
    numeric = {key: all(isinstance(v, int | float) for v in of) for key, of in values.items()}
    across = max(reversed(keys), key=lambda key: (numeric[key], len(values[key])))
    lines = defaultdict(list)
    for row in sorted(rows, key=lambda row: row[across] if numeric[across] else 0):
        others = [key for key in keys if key != across]
        lines[", ".join(f"{key.rpartition('.')[2]} = {row[key]}" for key in others)].append(row)
    panels = {"mean_stopping_time": "mean stopping time, slots", "error_rate": "error rate"}
    if any(row.get("mean_detection_delay") for row in rows):
        panels = {"mean_detection_delay": "mean detection delay, slots"}
        panels["mean_slots_between_false_alarms"] = "slots between false alarms"
    with drawing(10, 3.9) as figure:
        for axes, (column, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            for number, (label, line) in enumerate(lines.items()):
                xs = [row[across] if numeric[across] else str(row[across]) for row in line]
                _draw_line(axes, xs, line, column, label, number, joined=numeric[across])
            axes.set(
                xlabel=across,
                title=f"{title}, with 95% intervals" if "_between_" not in column else title,
            )
            _scale(
                axes, values[across] if numeric[across] else [], [row.get(column) for row in rows]
            )
        if 1 < len(lines) <= _MAX_NAMED_LINES:
            figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        figure.savefig(file)


def _draw_line(
    axes: Axes,
    xs: list[Any],
    line: list[SweepRow],
    column: str,
    label: str,
    number: int,
    joined: bool,
) -> None:
    ends = ("", "_low", "_high")
    y, low, high = np.array([[row.get(column + end) for row in line] for end in ends], dtype=float)
    axes.errorbar(
        xs,
        y,
        np.nan_to_num([y - low, high - y]).clip(min=0),
        label=label,
        color=PALETTE[number % len(PALETTE)],
        marker=MARKERS[(number + number // len(PALETTE)) % len(MARKERS)],
        linestyle="-" if joined else "none",
        elinewidth=1,
        capsize=2,
    )


def _scale(axes: Axes, xs: list[Any], ys: list[Any]) -> None:
    """Make an axis logarithmic if its values span a factor of 100 or more."""
    for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys)):
        if values and all(values) and 0 < min(values) <= max(values) / 100:
            log_axis(axis)
        elif axis is axes.yaxis:
            axes.set_ylim(bottom=0)
        elif values and all(isinstance(value, int) for value in values):
            axes.locator_params(axis="x", integer=True)
