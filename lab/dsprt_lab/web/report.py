"""A run as one page that needs nothing else."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from importlib.resources import files
from typing import Any

import jinja2

from dsprt.common.plurals import agreeing, counted
from dsprt.inputs.scenario.writing import as_table, toml_text
from dsprt.outputs.incidents.joining import describe, when
from dsprt.outputs.results.summary import Summary
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.figures import run as figures
from dsprt_lab.figures.incident import incident_figure
from dsprt_lab.figures.network import network_figure
from dsprt_lab.figures.style import NARROW, WIDE
from dsprt_lab.results import wording
from dsprt_lab.results.assessment import assess
from dsprt_lab.results.findings import findings, table_by_node
from dsprt_lab.results.theory import theory_of
from dsprt_lab.status.assessment import SILENT_S
from dsprt_lab.status.wording import INCIDENT_HEADINGS, incident_rows

_MAX_EVENTS = 500
_INCIDENTS_LISTED, _INCIDENTS_DRAWN = 50, 3


def report(run: StoredRun) -> str:
    plan = run.plan
    summary = summarise(run)
    theory = theory_of(plan)
    has_links = bool(summary.links)
    headings, rows = table_by_node(summary, plan)
    here = files("dsprt_lab.web")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    has_times = summary.mean_stopping_time and not plan.scenario.is_monitor
    return environment.from_string(here.joinpath("report.html").read_text("utf-8")).render(
        style=here.joinpath("static/style.css").read_text("utf-8"),
        run=run,
        plan=plan,
        summary=summary,
        words=wording,
        agreeing=agreeing,
        headline=wording.headline(plan.scenario, summary.nodes),
        assessment=assess(summary, plan),
        monitor=plan.scenario.is_monitor and _monitor(run, summary),
        findings=findings(summary, plan, theory.optimum if theory else math.nan),
        headings=headings,
        rows=rows,
        stopping_times=has_times and _drawn(figures.stopping_times, summary, theory, headings[-1]),
        network=_drawn(network_figure, plan, figures.last_stop(run, 1) or run.last_slot()),
        trajectories=_drawn(figures.trajectories, run),
        latency=has_links and _drawn(figures.latency, summary),
        traffic=has_links and _drawn(figures.traffic, summary),
        events=list(deque(run.events(), _MAX_EVENTS)),
        scenario=toml_text(as_table(plan.scenario)),
    )


def _drawn(draw: Callable[..., str | None], *arguments: object) -> str:
    """A picture in both widths, of which the style sheet shows one."""
    wide, narrow = (draw(*arguments, width) for width in (WIDE, NARROW))
    if not (wide and narrow):
        return ""
    return f'<figure class="wide">{wide}</figure><figure class="narrow">{narrow}</figure>'


def _monitor(run: StoredRun, summary: Summary) -> dict[str, Any]:
    incidents = summary.incidents or []
    period_s = float(run.plan.scenario.clock.period)
    last = incidents[-1] if incidents else None
    if not last:
        state, line = "quiet", f"No incident in {counted(run.last_slot(), 'slot')}."
    elif last.end_slot:
        count = counted(last.number, "incident")
        state, line = "quiet", f"{count}. Quiet since {when(last.end_slot, last.end_time)}."
    else:
        state, line = "incident", f"In an incident since {when(last.start_slot, last.start_time)}."
    sensors = [["sensor", "last reading", "health"], *_sensor_rows(run, summary)]
    with_excerpts = (
        (incident, run.excerpts(incident)) for incident in reversed(incidents[-_INCIDENTS_DRAWN:])
    )
    return {
        "state": state,
        "line": line,
        "last_slot": run.last_slot(),
        "incidents": [INCIDENT_HEADINGS, *incident_rows(incidents[-_INCIDENTS_LISTED:], period_s)],
        "sensors": sensors if run.is_live else [[name, health] for name, _, health in sensors],
        "pictures": [
            (describe(incident), _drawn(incident_figure, run.plan, incident, excerpts))
            for incident, excerpts in with_excerpts
            if excerpts
        ],
    }


def _sensor_rows(run: StoredRun, summary: Summary) -> Iterator[list[str]]:
    lives = sorted(run.counters(), key=lambda life: life.reading_slot)
    readings = {life.node: f"{life.reading:.6g}" for life in lives if life.reading is not None}
    last_slots = {life.node: life.slot for life in sorted(lives, key=lambda life: life.slot)}
    period_s = float(run.plan.scenario.clock.period)
    front = max(last_slots.values(), default=0)
    longest_silence = 2 + SILENT_S / period_s if period_s else math.inf
    lasting = [spell for spell in summary.sensor_troubles if spell.until_slot is None]
    for node, name in enumerate(run.plan.graph.ids):
        troubles = ", ".join(spell.trouble for spell in lasting if spell.id == name)
        last = last_slots.get(node, 0)
        if last < front - longest_silence and run.is_live:
            troubles = f"node not heard after slot {last:,}"
        yield [name, readings.get(node, wording.DASH), troubles or "ok"]
