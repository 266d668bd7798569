"""Print the summary of a run, or of a design, as tables."""

import math

import click

from dsprt.common.plurals import counted
from dsprt.errors import EXIT_FAILED, EXIT_FINISHED, EXIT_INTERRUPTED, printable
from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario import Scenario
from dsprt.inputs.scenario.values import WEIGHT_METHODS
from dsprt.outputs.incidents.joining import describe
from dsprt.outputs.results.summary import Summary
from dsprt.planning.design import Design, NodeDesign, SchemeDesign
from dsprt_lab.results.findings import findings, table_by_node
from dsprt_lab.results.theory import theory_of
from dsprt_lab.results.wording import DASH, headline, method, number, rate, threshold
from dsprt_lab.terminal.console import print_json, print_table, say, warn

_INCIDENTS_SHOWN = 5
_STYLES = {"complete": "green", "degraded": "yellow", "interrupted": "yellow", "failed": "red"}


def exit_status(summary: Summary) -> int:
    if summary.status == "failed":
        click.echo(f"Error: {printable(next(iter(summary.warnings), 'The run failed.'))}", err=True)
        return EXIT_FAILED
    return EXIT_INTERRUPTED if summary.status == "interrupted" else EXIT_FINISHED


def show_summary(summary: Summary, plan: Plan, as_json: bool) -> None:
    if as_json:
        print_json(summary)
        return
    if not summary.trials and summary.status == "failed":
        return
    theory = theory_of(plan) if summary.trials else None
    say(headline(plan.scenario, summary.nodes), "bold")
    headings, rows = table_by_node(summary, plan)
    mean = float(theory.expected.mean()) if theory else math.nan
    if theory and not math.isnan(mean):
        headings.append("expected slots")
        for row, expected in zip(rows, [*theory.expected.tolist(), mean], strict=True):
            row.append(number(expected, 1))
    print_table(headings, rows[:-1], rows[-1])
    lines = findings(summary, plan, theory.optimum if theory else math.nan)
    width = max(len(name) for name, _ in lines) + len(": ")
    for name, text in lines:
        say(f"{name}:".ljust(width) + text)
    for incident in (summary.incidents or [])[-_INCIDENTS_SHOWN:]:
        say(describe(incident))
    warn(summary.warnings)
    stored = f" It is stored in {summary.out}" if summary.out else " Nothing was stored."
    state = "has failed" if summary.status == "failed" else f"is {summary.status}"
    say(f"The run {state}.{stored}", _STYLES[summary.status])


def show_design(design: Design, scenario: Scenario) -> None:
    is_cusum = design.rule == "cusum"
    figures = ["run length", "delay"] if is_cusum else ["alpha", "beta", "slots h0", "slots h1"]
    weights = scenario.test.weights if scenario.test.weights in WEIGHT_METHODS else "your own"
    say(headline(scenario, len(design.nodes)), "bold")
    say(
        f"{counted(design.edges, 'link')}, diameter {design.diameter}, "
        f"sigma2 = {design.sigma2:.4f} with {weights} weights. "
        f"Thresholds: {method(design.chosen.thresholds)}."
    )
    rows = [
        [
            node.id,
            threshold(node.a),
            threshold(node.b),
            *_figures(node, is_cusum),
            _asymptotes(node),
        ]
        for node in design.nodes
    ]
    print_table(["node", "a", "b", *figures, "asymptotes"], rows)
    lines = [
        [
            f"{line.scheme} *" if line is design.chosen else line.scheme,
            method(line.thresholds),
            *_figures(line, is_cusum),
            f"{line.links:,}",
            f"{line.bytes_per_link:,}",
        ]
        for line in sorted([design.chosen, *design.alternatives], key=lambda line: line.t1 or 0)
    ]
    plain = design.without_tolerance
    if plain:
        lines.append(
            [
                f"{plain.scheme}, tolerate 0",
                method(plain.thresholds),
                *_figures(plain, is_cusum),
                DASH,
                DASH,
            ]
        )
    optimum = design.optimum
    if optimum:
        lines.insert(0, ["optimum", optimum.thresholds, *_figures(optimum, is_cusum), DASH, DASH])
    print_table(["scheme", "thresholds", *figures, "links", "bytes"], lines)
    if design.chosen.t1_worst:
        say(_worst_case(design.chosen, scenario.test.tolerate or 0, is_cusum))
    say("A node raises an alarm at b." if is_cusum else "A node says h1 at b, and h0 at -a.")
    intervals = [ends for node in design.nodes for ends in (node.alpha_ci, node.beta_ci) if ends]
    if intervals:
        widest = max(math.sqrt(high / low) for low, high in intervals) - 1
        say(f"The nodes' rates are estimates, good to within {widest:.0%} (95% intervals).")
    say("Asymptotes are the paper's formula for the slots, which leaves the overshoot out.")
    say("* is this scenario's. The optimum is a fusion centre. Rates are the worst node's.")
    say("Bytes are what one link carries in one slot, both ways together.")
    warn(design.warnings)


def _worst_case(line: SchemeDesign, tolerate: int, is_cusum: bool) -> str:
    t0, t1 = number(line.t0_worst or None), number(line.t1_worst or None)
    stuck = f"With {counted(tolerate, 'sensor')} stuck on the wrong side"
    if is_cusum:
        return f"The tables are for healthy sensors. {stuck}: run length {t0}, delay {t1}."
    tables = "The tables' rates are the worst case, and their slots are for healthy sensors."
    return f"{tables} {stuck}: {t0} slots under h0, and {t1} under h1."


def _figures(line: NodeDesign | SchemeDesign, is_cusum: bool) -> list[str]:
    times = [number(line.t0), number(line.t1)]
    return times if is_cusum else [rate(line.alpha), rate(line.beta), *times]


def _asymptotes(node: NodeDesign) -> str:
    return f"{number(node.t0_asymptotic, 1)}, {number(node.t1_asymptotic, 1)}"
