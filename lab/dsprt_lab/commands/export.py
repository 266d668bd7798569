import sys
from pathlib import Path

import click

from dsprt.errors import InputError
from dsprt.experiment.plan import TRACE_ALL
from dsprt_lab.commands.options import FilePath
from dsprt_lab.results import export
from dsprt_lab.results.export import open_run


@click.command()
@click.argument("folder", metavar="RUN", type=FilePath)
@click.option("--trace", is_flag=True, help="Each slot's LLR and statistic, instead.")
@click.option("--incidents", is_flag=True, help="A monitor's incidents, instead.")
def command(folder: Path, trace: bool, incidents: bool) -> None:
    """Print a run's decisions as CSV. RUN is its folder, or runs/ for the newest."""
    if trace and incidents:
        raise InputError("Give --trace or --incidents, but not both.")
    with open_run(folder) as run:
        if incidents:
            export.write_table(export.incidents(run), sys.stdout)
            return
        if run.pruned().keys() & ({"samples"} if trace else {"alarms", "outcomes"}):
            click.echo("Note: the oldest rows were deleted, to stay within max_store_mb.", err=True)
        if trace and (kept := run.plan.tracing) != TRACE_ALL:
            click.echo(
                f"Note: this run was made without --trace, so it kept only the first {kept.trials} "
                f"trials, up to slot {kept.slots:,}.",
                err=True,
            )
        export.write_table(export.trace(run) if trace else export.decisions(run), sys.stdout)
