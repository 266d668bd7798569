import csv
import math
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TextIO

import click

from dsprt.errors import EXIT_FINISHED, InputError, RunError, listing, printable, suggestion
from dsprt.inputs.scenario import Scenario
from dsprt.inputs.scenario.overrides import parse_setting
from dsprt.inputs.text.spelling import spelt_as
from dsprt_lab.commands.options import FilePath, RangedOption, ScenarioArgs, set_option
from dsprt_lab.results.export import escape_formula, write_csv
from dsprt_lab.running.probe import ProbeSlot, ProbeTotals, period_of, probe
from dsprt_node.sources import DeviceSource, open_source

_SECONDS = 10.0
_NO_READING_TIMEOUT_S = 60.0
_LEAST_SLOTS = 3


@click.command()
@click.argument("file", metavar="[SCENARIO]", required=False, type=FilePath)
@click.option("--id", "name", metavar="ID", help="The node whose source to try.")
@set_option
@click.option(
    "--count",
    cls=RangedOption,
    type=click.IntRange(1),
    metavar="N",
    help="Stop after N readings instead.",
)
@click.option(
    "--seconds",
    cls=RangedOption,
    type=click.FloatRange(0, min_open=True),
    metavar="S",
    help=f"Stop within this long. Default: {_SECONDS:g}, or {_LEAST_SLOTS} slots if longer.",
)
@click.option("--record", type=FilePath, metavar="CSV", help="Add the readings to this file.")
@click.option("--label", type=click.Choice(["0", "1"]), help="Record them as h0 or as h1.")
def command(
    file: Path | None,
    name: str | None,
    sets: list[str],
    count: int | None,
    seconds: float | None,
    record: Path | None,
    label: str | None,
) -> int:
    """Show one source's readings and LLRs, then its rate and its failures.

    It is read once in each clock.period, or every 100 ms. Ctrl-C stops it.
    """
    scenario = ScenarioArgs(file, dict(map(parse_setting, sets))).load_and_warn()
    name = _node(scenario, name and spelt_as(name, scenario.nodes))
    period_s = period_of(scenario)
    totals = ProbeTotals(period_s)
    least_s = _LEAST_SLOTS * period_s
    limit_s = seconds or (math.inf if count else max(_SECONDS, least_s))
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        source = open_source(scenario, name)
        if source:
            stack.enter_context(closing(source))
            totals.failures = source.failures if isinstance(source, DeviceSource) else Counter()
        table = record and stack.enter_context(_recording(record, name, bool(label)))
        click.echo(f"{'seconds':>9} {'reading':>14} {'LLR':>10}")
        for slot in probe(scenario, name, source, period_s, limit_s):
            totals.add(slot)
            _show(slot, name)
            if table and not math.isnan(slot.reading):
                write_csv([(round(slot.time_s, 6), slot.reading, *(label or ()))], table)
            is_waiting = not (totals.readings or seconds)
            has_timed_out = is_waiting and slot.time_s >= max(_NO_READING_TIMEOUT_S, least_s)
            if totals.readings == count or has_timed_out:
                break
    for line in totals.lines():
        click.echo(printable(line))
    if not totals.readings:
        raise RunError("The source gave no reading.")
    return EXIT_FINISHED


def _show(slot: ProbeSlot, name: str) -> None:
    for problem in slot.problems:
        click.echo(printable(f"Node {name}: {problem}"), err=True)
    if not math.isnan(slot.reading):
        llr = "unusable" if slot.llr is None else f"{slot.llr:.4g}"
        mark = " wild" if slot.is_wild else ""
        click.echo(f"{slot.time_s:9.2f} {slot.reading:14.6g} {llr:>10}{mark}")


def _node(scenario: Scenario, name: str | None) -> str:
    real = [name for name, sensor in scenario.nodes.items() if sensor.source.kind != "synthetic"]
    if name is None and len(real) > 1:
        raise InputError(f"Say which node to try, with --id: {listing(real)}.")
    if name and real and name not in scenario.nodes and scenario.source.kind == "synthetic":
        raise InputError(
            f"--id {name}: that node has no source of its own. {suggestion(name, real)}"
        )
    return name or next(iter(real), "reading")


def _recording(path: Path, name: str, labelled: bool) -> TextIO:
    """Open the CSV file that readings are added to.

    It may exist already if it has the same columns, so that one file can hold both hypotheses.
    """
    header = ["time", escape_formula(name), *(["label"] if labelled else [])]
    try:
        file = path.open("a+", encoding="utf-8", errors="replace", buffering=1)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    file.seek(0)
    first = file.readline(10_000)
    if not first:
        write_csv([tuple(header)], file)
    elif next(csv.reader([first])) != header:
        file.close()
        raise InputError(f"{path} has other columns than {', '.join(header)}. Give a new file.")
    return file
