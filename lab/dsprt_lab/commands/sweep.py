import json
import signal
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from dsprt.common.extras import require
from dsprt.common.plurals import counted
from dsprt.errors import EXIT_FINISHED, EXIT_INTERRUPTED, InputError, printable
from dsprt_coordinator.storage.folders import folder_of, new_run_id
from dsprt_lab.commands.options import (
    ScenarioArgs,
    json_option,
    out_option,
    scenario_options,
    workers_option,
)
from dsprt_lab.results.wording import number, rate, rate_within
from dsprt_lab.sweeping.folder import SweepFolder
from dsprt_lab.sweeping.grid import GridPoint, grid, parse_axes
from dsprt_lab.sweeping.running import Sweep
from dsprt_lab.terminal.console import print_table, say, warn
from dsprt_lab.terminal.progress import ProgressBar, working

_WARNINGS_SHOWN, _POINTS_NAMED = 8, 4


@click.command()
@scenario_options
@click.option(
    "--vary", multiple=True, required=True, metavar="KEY=V1,V2", help="One axis. Repeatable."
)
@click.option("--live", is_flag=True, help="Run each point as `dsprt run` does.")
@click.option("--scheduler", metavar="ADDRESS", help="Simulate on this Dask cluster.")
@out_option(", or this sweep's, to resume it. Default: one under runs/.")
@json_option
@workers_option
def command(
    args: ScenarioArgs,
    vary: list[str],
    live: bool,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
    workers: int | None,
) -> int:
    """Run one experiment for each combination of values, and write a table and a figure.

    All points draw the same samples, unless the seed is varied.
    """
    with working("Checking every point"):
        points = grid(args.file, args.settings, parse_axes(vary))
        checked = Sweep(points, live, scheduler)
    sweep = checked.open(out or folder_of(new_run_id()))
    interrupts = _note_interrupts()
    try:
        with (
            closing(sweep),
            closing(checked.run(sweep, workers)) as saved,
            ProgressBar("Points", len(points)) as bar,
            bar.watching(),
        ):
            bar.show("Points", len(sweep.results), len(points))
            for _ in saved:
                if interrupts:
                    raise KeyboardInterrupt
                bar.show("Points", len(sweep.results), len(points))
    except KeyboardInterrupt:
        click.echo(printable(f"To resume, repeat the command with --out {sweep.folder}"), err=True)
    return _finish(sweep, points, as_json)


def _note_interrupts() -> list[int]:
    """msgspec can swallow a KeyboardInterrupt while it checks a scenario, so keep a list."""
    numbers: list[int] = []

    def interrupt(kind: int, _: object) -> None:
        numbers.append(kind)
        raise KeyboardInterrupt

    for kind in (signal.SIGINT, signal.SIGTERM):
        signal.signal(kind, interrupt)
    return numbers


def _finish(sweep: SweepFolder, points: list[GridPoint], as_json: bool) -> int:
    rows = sweep.rows()
    keys = list(points[0].values)
    is_whole = len(rows) == len(points)
    warnings = _warnings(sweep, points)
    written = str(sweep.table)
    try:
        require("plot", "The sweep's figure")
    except InputError as error:
        warnings.append(str(error))
    else:
        from dsprt_lab.sweeping.figure import draw_sweep

        if rows:
            draw_sweep([points[number] for number in sorted(sweep.results)], rows, sweep.table)
            written += ". The figure is beside it, as sweep.png, sweep.svg and sweep.pdf"
    if as_json:
        status = "complete" if is_whole else "interrupted"
        click.echo(json.dumps({"status": status, "out": str(sweep.folder), "points": rows}))
    else:
        is_cusum = all("run_length" in row for row in rows)
        figures = ["mean slots", "error rate", "estimate", "messages", "bytes"]
        figures = ["detection delay", "run length"] if is_cusum else figures
        print_table([*keys, *figures], [_line(row, keys, is_cusum) for row in rows])
        warn(warnings)
        say(f"{len(rows):,} of {len(points):,} points are in {written}.")
    return EXIT_FINISHED if is_whole else EXIT_INTERRUPTED


def _warnings(sweep: SweepFolder, points: list[GridPoint]) -> list[str]:
    """Each one once, with the points that gave it."""
    names_by_text = defaultdict(list)
    for point, result in sorted(sweep.results.items()):
        for text in dict.fromkeys(result["warnings"]):
            names_by_text[text].append(points[point].name)
    lines = []
    for text, names in list(names_by_text.items())[:_WARNINGS_SHOWN]:
        where = ", ".join(f"({name})" for name in names[:_POINTS_NAMED])
        if len(names) == len(points) > 1:
            where = "all points"
        elif len(names) > _POINTS_NAMED:
            where += f" and {len(names) - _POINTS_NAMED:,} more, which sweep.csv names"
        lines.append(f"{text} That concerns {where}.")
    left = len(names_by_text) - _WARNINGS_SHOWN
    if left > 0:
        more = counted(left, "more warning is", "more warnings are")
        lines.append(f"{more} in the last column of sweep.csv.")
    return lines


def _line(row: dict[str, Any], keys: list[str], is_cusum: bool) -> list[str]:
    interval = row["error_rate_high"] and (row["error_rate_low"], row["error_rate_high"])
    figures = [number(row["mean_stopping_time"]), rate_within(row["error_rate"], interval)]
    figures += [
        rate(row["estimated_error_rate"]),
        number(row["messages"], 1),
        number(row["bytes"], 0),
    ]
    if is_cusum:
        length, least = row["run_length"], row["run_length_low"]
        bound = f"over {number(least, 0)}" if least else number(None)
        figures = [number(row["mean_detection_delay"]), number(length, 0) if length else bound]
    return [*(str(row[key]) for key in keys), *figures]
