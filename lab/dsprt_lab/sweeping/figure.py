"""Delay and error rate across a sweep, as a figure for a paper."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsprt.common.arrays import Floats
from dsprt.inputs.scenario import Scenario
from dsprt.pipeline.schemes import SCHEMES
from dsprt_lab.figures.style import (
    GREY,
    INK,
    drawing,
    legend_entries,
    log_axis,
    save_for_print,
)
from dsprt_lab.sweeping.figure_axes import SweptKey, swept_key
from dsprt_lab.sweeping.figure_lines import SweepRow, column, error_bars, line_style
from dsprt_lab.sweeping.grid import RATE, GridPoint
from dsprt_lab.sweeping.tradeoffs import draw_tradeoffs

_MAX_NAMED_LINES = 24
_PAGE_WIDTH, _MAX_WORD_CHARS = 7.2, 30


class _Panel(NamedTuple):
    label: str
    values: Floats
    """One column for each point: its value, and the two ends of its interval. NaN is unknown."""
    targets: Floats | None = None
    """A panel with targets is logarithmic. NaN is no target."""


def draw_sweep(points: Sequence[GridPoint], rows: Sequence[SweepRow], stem: Path) -> Figure:
    """The numeric key with most values runs along x. Each setting of the others gets a line.

    If the error rate is varied, a line joins the rates, and x is what they came to.
    """
    by_name = {name: swept_key(name, points) for name in points[0].values}
    keys = list(by_name.values())
    across = by_name.get(RATE) or max(reversed(keys), key=_fitness_for_x)
    others = [key for key in keys if key is not across and len(key.distinct) > 1]
    lines: dict[str, list[int]] = defaultdict(list)
    for point in range(len(points)):
        lines[", ".join(_setting(key, point) for key in others)].append(point)
    panels = _panels([point.scenario for point in points], rows)
    panels = panels[:1] if RATE in by_name else panels
    columns = 2 if len(panels) == 4 else len(panels)
    is_crowded = len(lines) > _MAX_NAMED_LINES
    named = [label for label in lines if label and not is_crowded]
    legend_columns = max(1, min(5, 84 // (6 + max([22, *map(len, named)]))))
    height = 2.6 * len(panels) / columns + 0.2 * (2 + (len(named) + 1) // legend_columns)
    is_slanted = not across.numbers and len(across.distinct) * _longest(across) > 84 / columns
    if is_slanted:
        height += 0.035 * _longest(across) * len(panels) / columns
    with drawing(_PAGE_WIDTH, height, font_size=8.5) as figure:
        if RATE in by_name:
            rates = across.numbers or []
            in_order = {text: sorted(own, key=rates.__getitem__) for text, own in lines.items()}
            draw_tradeoffs(figure, rows, in_order)
        else:
            _draw_panels(figure, panels, columns, across, lines, is_slanted)
        marks = legend_entries(figure)
        texts = [*named, *(text for text in marks if text not in lines)]
        title = "Bars are 95% intervals."
        if is_crowded:
            title += " The lines are too many to name: see sweep.csv."
        figure.legend(
            [marks[text] for text in texts],
            texts,
            loc="outside lower center",
            ncols=legend_columns,
            title=title,
        )
        save_for_print(figure, stem)
    return figure


def _draw_panels(
    figure: Figure,
    panels: list[_Panel],
    columns: int,
    across: SweptKey,
    lines: dict[str, list[int]],
    is_slanted: bool,
) -> None:
    rows = len(panels) // columns
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw={"wspace": 0.06}).ravel()
    for letter, axes, panel in zip("abcd", grid, panels, strict=False):
        _draw_panel(axes, panel, across, lines)
        axes.set_title(f"({letter})", fontsize="medium")
        if is_slanted:
            for label in axes.get_xticklabels():
                label.set(rotation=30, horizontalalignment="right")


def _fitness_for_x(key: SweptKey) -> tuple[bool, bool, bool, int]:
    return len(key.distinct) > 1, key.name != "seed", bool(key.numbers), len(key.distinct)


def _longest(key: SweptKey) -> int:
    return min(_MAX_WORD_CHARS, max(map(len, key.distinct)))


def _setting(key: SweptKey, point: int) -> str:
    text = key.texts[point]
    return text if key.name in ("scheme", "network") else f"{key.name} = {text}"


def _panels(scenarios: Sequence[Scenario], rows: Sequence[SweepRow]) -> list[_Panel]:
    targets = np.array([_target(scenario) for scenario in scenarios])
    is_cusum = np.array([scenario.test.rule == "cusum" for scenario in scenarios])
    if is_cusum.all():
        panels = [
            _Panel("mean detection delay (slots)", column(rows, "mean_detection_delay")),
            _Panel("slots between false alarms", column(rows, "run_length"), targets),
        ]
    else:
        panels = [
            _Panel("mean stopping time (slots)", column(rows, "mean_stopping_time")),
            _Panel("error rate", column(rows, "error_rate"), np.where(is_cusum, np.nan, targets)),
        ]
        # The other panels leave out the nodes that never decided, so these must be seen.
        if any(row["undecided"] for row in rows):
            outcomes = sum(column(rows, name)[0] for name in ("h0", "h1", "undecided"))
            panels.append(_Panel("share of nodes undecided", column(rows, "undecided") / outcomes))
        elif any(scenario.test.scheme not in SCHEMES for scenario in scenarios):
            panels.append(_Panel("bytes sent by a node in a trial", column(rows, "bytes")))
    panels.append(_Panel("mean time to decide (s)", column(rows, "mean_decision_latency_s")))
    return [panel for panel in panels if not np.isnan(panel.values).all()] or panels[:1]


def _target(scenario: Scenario) -> float:
    test = scenario.test
    if not isinstance(test.thresholds, str):
        return np.nan
    if test.rule == "cusum":
        return test.arl
    if test.change_at or any(
        sensor.source.is_real or sensor.source.label for sensor in scenario.sensors
    ):
        # Its trials may be under either hypothesis, so only a shared target applies to them all.
        return test.alpha if test.alpha == test.beta else np.nan
    return test.beta if scenario.truth == "h1" else test.alpha


def _draw_panel(axes: Axes, panel: _Panel, across: SweptKey, lines: dict[str, list[int]]) -> None:
    xs = np.array(across.numbers or [*map(across.distinct.index, across.texts)], dtype=float)
    for number, (label, points) in enumerate(lines.items()):
        line = sorted(points, key=lambda point: xs[point])
        # Words have no order, so their points stand side by side and are not joined.
        aside = 0.0 if across.numbers else 0.5 * (number - (len(lines) - 1) / 2) / len(lines)
        style = line_style(number) | {"label": label}
        if not across.numbers:
            style["linestyle"] = "none"
        _draw_line(axes, xs[line] + aside, panel.values[:, line], panel.targets is not None, style)
        if panel.targets is not None:
            _draw_targets(axes, xs[line], panel.targets[line])
    axes.set(xlabel=across.label, ylabel=panel.label)
    _scale_x(axes, across)
    if panel.targets is None:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    else:
        log_axis(axes.yaxis)
        low, high = axes.get_ylim()
        bottom = 10 ** np.floor(np.log10(0.9 * max(low, axes.dataLim.minposy)))
        axes.set_ylim(bottom, max(high, 15 * bottom))  # At least two powers of ten are labelled.


def _draw_line(axes: Axes, xs: Floats, values: Floats, is_log: bool, style: dict[str, Any]) -> None:
    """Zero and infinity have no place on a logarithmic axis, so their bounds are drawn instead."""
    y, low, high = values
    is_zero = is_log & (y == 0)
    is_infinite = np.isnan(y) & (low > 0)
    for where, bounds, marker, label in (
        (is_zero, high, "v", "no errors: upper bound"),
        (is_infinite, low, "^", "no alarms: lower bound"),
    ):
        if where.any():
            look: dict[str, Any] = {"marker": marker, "ls": "none", "fillstyle": "none", "ms": 6}
            axes.plot(xs[where], bounds[where], color=style["color"], **look)
            axes.plot([], [], color=INK, label=label, **look)
    y = np.where(is_zero, np.nan, y)
    bars = error_bars(y, low, high)
    axes.errorbar(xs, y, bars, linewidth=1.2, elinewidth=0.8, capsize=2, clip_on=is_log, **style)


def _draw_targets(axes: Axes, xs: Floats, targets: Floats) -> None:
    style: dict[str, Any] = {"color": GREY, "dashes": (6, 3), "linewidth": 1, "zorder": 1.9}
    if (targets == targets[0]).all():
        axes.axhline(targets[0], label="target", **style)
    elif not np.isnan(targets).all():
        axes.plot(xs, targets, marker="_", label="target", **style)


def _scale_x(axes: Axes, across: SweptKey) -> None:
    numbers = across.numbers
    if not numbers:
        words = across.distinct
        axes.set_xticks(range(len(words)), [word[-_MAX_WORD_CHARS:] for word in words])
        axes.set_xlim(-0.5, len(words) - 0.5)
    elif len(across.distinct) == 1:
        axes.set_xticks(numbers[:1])
    elif 0 < min(numbers) <= max(numbers) / 100:
        log_axis(axes.xaxis)
    elif all(isinstance(number, int) for number in numbers):
        axes.locator_params(axis="x", integer=True)
