"""The network of a run, as SVG: where its nodes are, and which links they have."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dsprt.common.arrays import Floats
from dsprt.experiment.plan import Plan
from dsprt.limits import MAX_LIVE_NODES
from dsprt.network import Graph
from dsprt.network.faults.fault import movement_in
from dsprt.network.geometric import Movement, Points
from dsprt.network.graph import arc_number
from dsprt_lab.figures.layout import positions
from dsprt_lab.figures.style import AMBER, GREY, INK, PALETTE, WIDE, as_svg, drawing

_MAX_LABELS, _MAX_LABEL_CHARS = 60, 16


def network_figure(plan: Plan, last_slot: int, width: float) -> str | None:
    """None for a plain graph, whose name says enough. `last_slot` is that of the first trial."""
    is_plain = not (plan.graph.points or any(fault.is_of_network for fault in plan.faults))
    if is_plain or len(plan.graph) > MAX_LIVE_NODES:
        return None
    movement = movement_in(plan.faults)
    if not movement:
        with drawing(width, min(width, 6.0)) as figure:
            _draw_standing(figure.subplots(), plan)
            return as_svg(figure)
    moments = [(1, 1), (1, max(2, last_slot))] if movement.speed else [(1, 1), (2, 1)]
    is_wide = width >= WIDE
    with drawing(width, width / 2 if is_wide else 2 * width) as figure:
        panels = figure.subplots(1, 2) if is_wide else figure.subplots(2)
        for axes, (trial, slot) in zip(panels, moments, strict=True):
            _draw_moving(axes, plan, movement, trial, slot)
        return as_svg(figure)


def _draw_standing(axes: Axes, plan: Plan) -> None:
    links = plan.links
    places = np.array(positions(plan.graph)) * [1, -1] + [0, 1]
    shares: Floats = np.ones(2 * len(links.edges))
    for fault in plan.faults:
        if fault.trace and fault.kind == "loss":
            shares = 1 - fault.trace.means(arc_number(*links.arcs))
            axes.set_title("A fainter link delivers less")
    by_edge = (shares * links.carries).reshape(2, -1).sum(axis=0)
    _draw(axes, links, places, by_edge / links.carries.reshape(2, -1).sum(axis=0))


def _draw_moving(axes: Axes, plan: Plan, movement: Movement, trial: int, slot: int) -> None:
    points = Points(movement, plan.scenario.seed, [trial])
    pairs = np.argwhere(np.triu(points.in_range(slot)[..., 0], 1)).tolist()
    links = Graph(plan.graph.ids, [(one, other) for one, other in pairs])
    _draw(axes, links, points.at(slot)[..., 0].T, np.ones(len(pairs)))
    axes.set_title(
        f"slot {slot:,}" if plan.scenario.is_monitor else f"trial {trial}, slot {slot:,}"
    )


def _draw(axes: Axes, links: Graph, places: Floats, shares: Floats) -> None:
    if links.edges:
        lines = [places[list(edge)] for edge in links.edges]
        opacities = (0.1 + 0.9 * shares).clip(0, 1)
        axes.add_collection(LineCollection(lines, colors=GREY, linewidths=1, alpha=opacities))
    for sender, receiver in links.one_way:
        arrow = {"arrowstyle": "-|>", "color": AMBER, "shrinkA": 4, "shrinkB": 4}
        axes.annotate("", tuple(places[receiver]), tuple(places[sender]), arrowprops=arrow)
    axes.plot(*places.T, "o", color=PALETTE[0], markersize=6)
    if len(links) <= _MAX_LABELS:
        for name, (x, y) in zip(links.ids, places, strict=True):
            shown = name[:_MAX_LABEL_CHARS]
            axes.annotate(shown, (x, y), (4, 4), textcoords="offset points", color=INK, fontsize=8)
    axes.set(xlim=(-0.04, 1.06), ylim=(-0.04, 1.06), aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color=GREY)
