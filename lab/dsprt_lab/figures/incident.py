"""Why an incident was raised: the readings and the statistics around its start."""

import numpy as np

from dsprt.experiment.plan import Plan
from dsprt.outputs.results.summary import Incident
from dsprt.outputs.wire.records import Excerpt
from dsprt_lab.figures.style import AMBER, PALETTE, as_svg, drawing, legend_above
from dsprt_lab.figures.thresholds import draw_thresholds, scaler, statistic_label

_SENSORS_SHOWN = 3
_HEIGHT_SHOWN = 4
"""In thresholds. A wild reading would otherwise flatten everything else."""


def incident_figure(plan: Plan, incident: Incident, excerpts: list[Excerpt], width: float) -> str:
    by_id = {plan.graph.ids[excerpt.node]: excerpt for excerpt in excerpts}
    names = [name for name in incident.sensors if name in by_id][:_SENSORS_SHOWN]
    with drawing(width, 2.2 + 1.4 * len(names)) as figure:
        *upper, lower = figure.subplots(len(names) + 1, sharex=True, squeeze=False)[:, 0]
        for axes, name in zip(upper, names, strict=True):
            slots, readings = _series(by_id[name], by_id[name].readings)
            axes.plot(slots, readings, ".-", color=PALETTE[1], linewidth=1, markersize=3)
            column = plan.scenario.sensor(name).source.column
            title = f"Sensor {name}: {column}" if isinstance(column, str) else f"Sensor {name}"
            axes.set(title=title[:40], ylabel="reading")
            axes.ticklabel_format(axis="y", useOffset=False)
        scaled = scaler(plan)
        for excerpt in excerpts:
            slots, levels = _series(excerpt, excerpt.levels)
            heights = [scaled(excerpt.node, level) for level in levels]
            lower.plot(slots, heights, color=PALETTE[0], linewidth=0.9, alpha=0.6, label="a node")
        draw_thresholds(lower, plan)
        lower.set_ylim(0, min(lower.get_ylim()[1], _HEIGHT_SHOWN * scaled(0, plan.b[0])))
        lower.set(xlabel="slot", ylabel=statistic_label(plan))
        lower.xaxis.set_major_formatter("{x:,.0f}")
        lower.locator_params(axis="x", integer=True, nbins=round(width))
        first, last = lower.get_xlim()
        for axes in (*upper, lower):
            end = min(incident.end_slot or last, last)
            axes.axvspan(incident.start_slot, end, color=AMBER, alpha=0.15, lw=0, label="incident")
        lower.set_xlim(first, last)
        legend_above(figure)
        return as_svg(figure)


def _series(excerpt: Excerpt, values: list[float | None]) -> tuple[range, list[float]]:
    return range(excerpt.first, excerpt.first + len(values)), np.array(values, float).tolist()
