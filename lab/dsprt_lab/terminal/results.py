"""A run's summary."""

import math
from collections.abc import Iterator

import click

from dsprt.errors import EXIT_FAILED, EXIT_FINISHED, EXIT_INTERRUPTED, printable
from dsprt.plan import Plan
from dsprt.summary import Summary
from dsprt_lab.findings import findings
from dsprt_lab.terminal.console import print_json, print_table, say, warn
from dsprt_lab.theory import theory_of
from dsprt_lab.wording import DASH, headline, number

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
    headings = ["node", "h0", "h1", "undecided", "errors", "mean slots"]
    rows, total = list(_rows(summary)), _total(summary)
    if theory and not math.isnan(theory.expected.mean()):
        headings.append("expected slots")
        for row, expected in zip(rows, theory.expected, strict=True):
            row.append(number(expected))
        total.append(number(float(theory.expected.mean())))
    print_table(headings, rows, total)
    lines = findings(summary, plan, theory.optimum if theory else math.nan)
    for name, text in lines:
        say(f"{name + ':':<{2 + max(len(other) for other, _ in lines)}}{text}")
    warn(summary.warnings)
    stored = f" It is stored in {summary.out}" if summary.out else ""
    state = "has failed" if summary.status == "failed" else f"is {summary.status}"
    say(f"The run {state}.{stored}", _STYLES[summary.status])


def _rows(summary: Summary) -> Iterator[list[str]]:
    for node in summary.by_node:
        counts = [f"{count:,}" for count in node.decisions.values()]
        errors = DASH if node.errors is None else f"{node.errors:,}"
        yield [node.id, *counts, errors, number(node.mean_stopping_time)]


def _total(summary: Summary) -> list[str]:
    errors = sum(node.errors or 0 for node in summary.by_node)
    return [
        "all",
        *(f"{count:,}" for count in summary.decisions.values()),
        DASH if summary.error_rate is None else f"{errors:,}",
        number(summary.mean_stopping_time),
    ]
