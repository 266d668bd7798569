import sys
from pathlib import Path

import click

from dsprt.errors import InputError
from dsprt.experiment.plan import TRACE_ALL
from dsprt_coordinator.storage.readings import StoredReadings
from dsprt_lab.commands.options import FilePath
from dsprt_lab.results import export
from dsprt_lab.results.export import open_run


@click.command()
@click.argument("folder", metavar="RUN", type=FilePath)
@click.option("--trace", is_flag=True, help="Each slot's LLR and statistic, instead.")
@click.option("--incidents", is_flag=True, help="A monitor's incidents, instead.")
@click.option("--readings", is_flag=True, help="What the real sensors read in each slot, instead.")
@click.option("--links", is_flag=True, help="A live run's links, for network.trace, instead.")
def command(folder: Path, trace: bool, incidents: bool, readings: bool, links: bool) -> None:
    """Print a run's decisions as CSV. RUN is its folder, or runs/ for the newest."""
    if trace + incidents + readings + links > 1:
        raise InputError(
            "Give --trace or --incidents or --readings or --links, but only one of them."
        )
    with open_run(folder) as run:
        if incidents or links:
            export.write_table(export.links(run) if links else export.incidents(run), sys.stdout)
            return
        tables = {"alarms", "outcomes"}
        if readings:
            tables = {"readings"}
        elif trace:
            tables = {"samples"}
        if run.pruned().keys() & tables:
            click.echo("Note: the oldest rows were deleted, to stay within max_store_mb.", err=True)
        if readings:
            period_s = float(run.plan.scenario.clock.period)
            export.write_csv(export.reading_rows(StoredReadings(run), period_s), sys.stdout)
            return
        kept = run.plan.tracing
        if trace and kept != TRACE_ALL:
            click.echo(
                f"Note: this run was made without --trace, so it kept only the first {kept.trials} "
                f"trials, up to slot {kept.slots:,}.",
                err=True,
            )
        export.write_table(export.trace(run) if trace else export.decisions(run), sys.stdout)
