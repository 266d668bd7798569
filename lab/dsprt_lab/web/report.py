"""A run as one page that needs nothing else."""

import math
from importlib.resources import files
from itertools import islice

import jinja2

from dsprt.scenario.writing import as_table, toml_text
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.figures import run as figures
from dsprt_lab.results import wording
from dsprt_lab.results.assessment import assess
from dsprt_lab.results.findings import findings, table_by_node
from dsprt_lab.results.theory import theory_of

_MAX_EVENTS = 500


def report(run: StoredRun) -> str:
    plan, summary = run.plan, summarise(run)
    theory, has_links = theory_of(plan), bool(summary.links)
    headings, rows = table_by_node(summary, plan)
    here = files("dsprt_lab.web")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(here.joinpath("report.html").read_text("utf-8")).render(
        style=here.joinpath("static/style.css").read_text("utf-8"),
        run=run,
        plan=plan,
        summary=summary,
        words=wording,
        headline=wording.headline(plan.scenario, summary.nodes),
        assessment=assess(summary, plan),
        findings=findings(summary, plan, theory.optimum if theory else math.nan),
        headings=headings,
        rows=rows,
        stopping_times=summary.mean_stopping_time
        and figures.stopping_times(summary, theory, headings[-1]),
        trajectories=figures.trajectories(run),
        faults=[] if run.is_live else [fault.describe(plan.graph.ids) for fault in plan.faults],
        latency=has_links and figures.latency(summary),
        traffic=has_links and figures.traffic(summary),
        events=list(islice(run.events(), _MAX_EVENTS)),
        scenario=toml_text(as_table(plan.scenario)),
    )
