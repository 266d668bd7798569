"""A run's summary."""

import math

import click

from dsprt.errors import EXIT_FAILED, EXIT_FINISHED, EXIT_INTERRUPTED, printable
from dsprt.experiment.plan import Plan
from dsprt.results.summary import Summary
from dsprt_lab.results.findings import findings, table_by_node
from dsprt_lab.results.theory import theory_of
from dsprt_lab.results.wording import headline, number
from dsprt_lab.terminal.console import print_json, print_table, say, warn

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
    if theory and not math.isnan(mean := float(theory.expected.mean())):
        headings.append("expected slots")
        for row, expected in zip(rows, [*theory.expected.tolist(), mean], strict=True):
            row.append(number(expected, 1))
    print_table(headings, rows[:-1], rows[-1])
    lines = findings(summary, plan, theory.optimum if theory else math.nan)
    for name, text in lines:
        say(f"{name + ':':<{2 + max(len(other) for other, _ in lines)}}{text}")
    warn(summary.warnings)
    stored = f" It is stored in {summary.out}" if summary.out else " Nothing was stored."
    state = "has failed" if summary.status == "failed" else f"is {summary.status}"
    say(f"The run {state}.{stored}", _STYLES[summary.status])
