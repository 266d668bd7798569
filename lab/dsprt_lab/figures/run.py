"""A run's pictures, as SVG."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby, takewhile
from operator import attrgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dsprt.experiment.plan import TRACE_FIRST
from dsprt.network.faults.fault import Fault
from dsprt.outputs.results.summary import LinkSummary, Summary
from dsprt.outputs.wire.records import Sample
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_lab.figures.style import (
    AMBER,
    GREY,
    INK,
    PALETTE,
    RED,
    WIDE,
    as_svg,
    drawing,
    legend_above,
)
from dsprt_lab.figures.thresholds import draw_thresholds, scaler, statistic_label
from dsprt_lab.results.theory import Theory

_MAX_LABELS = 50
_MAX_POINTS = 150_000
_MAX_PATHS = 120
_FAULT_COLOURS = {
    "loss": AMBER,
    "delay": PALETTE[2],
    "duplicate": PALETTE[3],
    "cut": GREY,
    "partition": PALETTE[6],
    "crash": RED,
    "pause": PALETTE[5],
    "corrupt": PALETTE[1],
    "stuck": PALETTE[3],
    "spike": AMBER,
    "bias": PALETTE[2],
    "drift": PALETTE[6],
}


def stopping_times(summary: Summary, theory: Theory | None, quantity: str, width: float) -> str:
    with drawing(width, 3.2) as figure:
        axes = figure.subplots()
        places = range(summary.nodes)
        times = [node.mean_stopping_time or math.nan for node in summary.by_node]
        _bars(axes, times, [node.id for node in summary.by_node], "measured")
        if theory and not np.isnan(theory.expected).all():
            label = f"expected under h{theory.hypothesis}"
            size = min(14, 40 * width / summary.nodes)
            axes.plot(places, theory.expected, "_", color=INK, markersize=size, label=label)
        if theory and not math.isnan(theory.optimum):
            axes.axhline(theory.optimum, color=RED, linestyle="--", label="fusion centre")
        axes.set(xlabel="node", ylabel=quantity)
        axes.set_ylim(0, 1.08 * axes.dataLim.ymax)
        legend_above(figure)
        return as_svg(figure)


def trajectories(run: StoredRun, width: float) -> str | None:
    size = len(run.plan.graph)
    every = math.ceil(size / _MAX_PATHS)
    slots = min(TRACE_FIRST.slots, _MAX_POINTS // min(size, _MAX_PATHS))
    shown = TRACE_FIRST.trials if width >= WIDE else 1
    first = takewhile(lambda sample: sample.trial <= shown, run.samples())
    kept = (sample for sample in first if sample.slot <= slots and not sample.node % every)
    trials = {trial: list(samples) for trial, samples in groupby(kept, attrgetter("trial"))}
    if not trials:
        return None
    with drawing(width, 3.6) as figure:
        panels = figure.subplots(1, len(trials), sharey=True, squeeze=False)[0]
        for axes, (trial, samples) in zip(panels, trials.items(), strict=True):
            _trajectory(axes, run, trial, samples)
        panels[0].set_ylabel(statistic_label(run.plan))
        legend_above(figure)
        return as_svg(figure)


def _trajectory(axes: Axes, run: StoredRun, trial: int, samples: list[Sample]) -> None:
    plan = run.plan
    last = samples[-1].slot
    scaled = scaler(plan)
    paths: dict[int, np.ndarray] = defaultdict(lambda: np.append(0.0, np.full(last, np.nan)))
    for sample in samples:
        paths[sample.node][sample.slot] = scaled(sample.node, sample.statistic)
    opacity = min(0.8, 3 / math.sqrt(len(paths)) - 0.05)
    for path in paths.values():
        axes.plot(path, color=PALETTE[0], linewidth=0.9, alpha=opacity, label="a node")
    draw_thresholds(axes, plan)
    stops = [o for o in run.outcomes_of(trial) if o.decision != "undecided" and o.slot <= last]
    marks = [(o.slot, scaled(o.node, o.statistic or 0.0)) for o in stops]
    marks += [
        (alarm.slot, scaled(alarm.node, alarm.statistic))
        for alarm in takewhile(lambda a: a.slot <= last, run.alarms())
    ]
    if marks:
        axes.plot(
            *np.array(marks).T,
            "o",
            color=INK,
            markersize=3,
            label="alarm" if plan.scenario.is_monitor else "decides",
        )
    spans = fault_spans(run, trial, last)
    for fault, first, until in spans:
        alike = sum(other.kind == fault.kind for other, _, _ in spans)
        look: dict[str, Any] = {
            "color": _FAULT_COLOURS.get(fault.kind, GREY),
            "alpha": 0.18 / alike**0.7,
            "lw": 0,
        }
        axes.axvspan(first - 0.5, until + 0.5, label=fault.kind, **look)
    axes.set(
        title="" if plan.scenario.is_monitor else f"trial {trial}",
        xlabel="slot",
        xlim=(0, last + 0.5),
    )
    axes.locator_params(axis="x", integer=True)


def fault_spans(run: StoredRun, trial: int, last: int) -> list[tuple[Fault, int, int]]:
    """Each fault with its first and last slot, in a trial that is shown up to `last`."""
    spans = [
        (fault, fault.first, fault.last) for fault in run.plan.faults if not fault.is_of_network
    ]
    for order in run.orders():
        if order.from_trial > trial:
            continue
        first = order.from_slot + 1 if order.from_trial == trial else 1
        if order.fault.stops_nodes:
            passed = sum(last_stop(run, earlier) for earlier in range(order.from_trial, trial))
            spans.append((order.fault, first, order.from_slot + order.fault.last - passed))
        elif trial <= (order.until_trial or trial):
            until = order.until_slot if order.until_trial == trial else last
            spans.append((order.fault, first, until or 0))
    shown = ((fault, first, min(until, last)) for fault, first, until in spans)
    return [(fault, first, until) for fault, first, until in shown if first <= until]


def last_stop(run: StoredRun, trial: int) -> int:
    """The slot in which the trial's last node stopped, or 0 if no outcome is stored."""
    return max((outcome.slot for outcome in run.outcomes_of(trial)), default=0)


def latency(summary: Summary, width: float) -> str:
    nodes = summary.timing or []
    links = _by_link(summary)
    with drawing(width, 5.2) as figure:
        upper, lower = figure.subplots(2)
        times = [1e3 * (node.mean_slot_time_s or math.nan) for node in nodes]
        _bars(upper, times, [node.id for node in nodes])
        upper.set(title="Time to finish a slot, by node", ylabel="mean, ms")
        heard = ([way.latency_s for way in ways if way.latency_s] for ways in links.values())
        _bars(
            lower,
            [1e3 * float(np.mean(ways_s)) if ways_s else math.nan for ways_s in heard],
            list(links),
        )
        lower.set(title="Latency by link: half a round trip", ylabel="mean, ms")
        return as_svg(figure)


def traffic(summary: Summary, width: float) -> str:
    links = _by_link(summary)
    with drawing(width, 4.8) as figure:
        upper, lower = figure.subplots(2)
        _bars(upper, [sum(way.bytes for way in ways) / 1e3 for ways in links.values()], list(links))
        upper.set(title="Traffic by link, both ways", ylabel="kB")
        losses = [100 * float(np.mean([way.loss or 0 for way in ways])) for ways in links.values()]
        _bars(lower, losses, list(links), colour=AMBER)
        lower.set(
            title="Messages lost or late, by link", ylabel="%", ylim=(0, 1.1 * max([1, *losses]))
        )
        return as_svg(figure)


def _by_link(summary: Summary) -> dict[str, list[LinkSummary]]:
    names: dict[frozenset[str], str] = {}
    links = defaultdict(list)
    for way in summary.links or []:
        name = f"{way.sender} - {way.receiver}"
        links[names.setdefault(frozenset((way.sender, way.receiver)), name)].append(way)
    return links


def _bars(
    axes: Axes, values: Sequence[float], names: list[str], label: str = "", colour: str = PALETTE[5]
) -> None:
    count = len(values)
    room = axes.figure.bbox.width / axes.figure.dpi / WIDE
    most = int(_MAX_LABELS * room)
    if count > 3 * _MAX_LABELS:
        axes.stairs(
            np.nan_to_num(values), np.arange(count + 1) - 0.5, fill=True, color=colour, label=label
        )
    else:
        axes.bar(range(count), values, color=colour, label=label)
    # There are too many bars to label each one, so the highest gets a label.
    if count > most and not label and not np.isnan(values).all():
        top = int(np.nanargmax(values))
        axes.annotate(f" {names[top][:24]}", (top, values[top]), fontsize=8, va="center")
    step = 1 if count <= most else math.ceil(2 * count / most)
    shown = [name if len(name) <= 24 else f"{name[:23]}…" for name in names[::step]]
    crowded = sum(len(name) + 2 for name in shown) > 110 * room
    axes.set_xticks(
        range(0, count, step), shown, rotation=90 if crowded else 0, fontsize=8 if crowded else 10
    )
    axes.set(xlim=(-0.7, count - 0.3), ylim=(0, None))
    axes.tick_params(color=GREY)
    axes.grid(axis="x", visible=False)
