"""The paper's three kinds of figure, for each network."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from dsprt_lab.figures.style import GREY, INK, MARKERS, PALETTE, drawing, log_axis
from dsprt_lab.results.paper import NETWORKS, PaperPoint

_COLOURS = {"central": INK, "local": GREY, "sd": PALETTE[0], "tree": PALETTE[2]}
_CA_COLOURS = {1: PALETTE[1], 2: PALETTE[4], 3: PALETTE[3]}


def draw_paper(points: Sequence[PaperPoint], folder: Path) -> list[Path]:
    files = []
    for network in NETWORKS:
        own = [point for point in points if point.network == network.name]
        for name, draw in _PANELS.items():
            with drawing(7.2, 4.6) as figure:
                axes = figure.subplots()
                draw(axes, own)
                axes.set_title(f"{network.name}, {network.family.capitalize()} samples")
                figure.legend(loc="outside right center")
                file = folder / f"g{network.nodes}-{name}.png"
                figure.savefig(file)
            files.append(file)
    with drawing(11, 3.8) as figure:
        for network, axes in zip(NETWORKS, figure.subplots(1, len(NETWORKS)), strict=True):
            own = [p for p in points if p.network == network.name and p.scheme != "local"]
            _time_against_error(axes, own)
            axes.set_title(f"{network.name}, {network.family.capitalize()}")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        overview = folder / "overview.png"
        figure.savefig(overview)
    return [*files, overview]


def _curves(points: Sequence[PaperPoint]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each scheme's columns, with how to draw them."""
    for number, ((scheme, q), curve) in enumerate(groupby(points, lambda p: (p.scheme, p.q))):
        style = {"color": _COLOURS.get(scheme, _CA_COLOURS[q]), "marker": MARKERS[number]}
        columns = dict(zip(PaperPoint._fields, zip(*curve, strict=True), strict=True))
        yield columns, style | {"label": f"ca, q = {q}" if scheme == "ca" else scheme}


def _against_threshold(
    axes: Axes, points: Sequence[PaperPoint], keys: Sequence[str], theory: str
) -> None:
    measured, approximate, earlier = keys
    for curve, style in _curves(points):
        axes.plot(curve["threshold"], curve[measured], **style)
        axes.plot(curve["threshold"], curve[approximate], "--", color=style["color"], linewidth=1)
        if curve[earlier][0] is not None:
            label = "earlier bound\n(Sahu and Kar)"
            axes.plot(curve["threshold"], curve[earlier], ":", color=style["color"], label=label)
    axes.plot([], [], "--", color=INK, linewidth=1, label=theory)
    axes.set_xlabel("threshold b, on the summed-LLR scale")
    log_axis(axes.yaxis)


def _error_against_threshold(axes: Axes, points: Sequence[PaperPoint]) -> None:
    keys = "error_rate", "approximate_error_rate", "earlier_error_bound"
    _against_threshold(axes, points, keys, "Wald's bound, or\nfor ca the refined\napproximation")
    axes.set_ylabel("error rate")


def _time_against_threshold(axes: Axes, points: Sequence[PaperPoint]) -> None:
    keys = "stopping_time", "asymptotic_stopping_time", "earlier_stopping_time_bound"
    _against_threshold(axes, points, keys, "asymptote")
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:g}"[0] in "25" else "")
    axes.set_ylabel("mean stopping time, slots")


def _time_against_error(axes: Axes, points: Sequence[PaperPoint]) -> None:
    for curve, style in _curves(points):
        axes.plot(curve["error_rate"], curve["stopping_time"], **style)
    log_axis(axes.xaxis)
    axes.invert_xaxis()
    axes.set(xlabel="error rate", ylabel="mean stopping time, slots", ylim=(0, None))


_PANELS = {
    "error-vs-threshold": _error_against_threshold,
    "time-vs-threshold": _time_against_threshold,
    "time-vs-error": _time_against_error,
}
