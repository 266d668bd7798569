from pathlib import Path

import click

from dsprt.errors import InputError
from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.planning.run_plan import make_plan
from dsprt.simulation.run import check_simulable
from dsprt_lab.commands.options import (
    ScenarioArgs,
    json_option,
    out_option,
    scenario_options,
    trace_option,
    workers_option,
)
from dsprt_lab.running.plans import plan_to_store
from dsprt_lab.running.simulation import simulate_plan
from dsprt_lab.terminal.progress import RunProgress, working
from dsprt_lab.terminal.summary import exit_status, show_summary


@click.command()
@scenario_options
@out_option(". Without it nothing is stored, and --trace is refused.")
@json_option
@trace_option
@workers_option
def command(
    args: ScenarioArgs, out: Path | None, as_json: bool, trace: bool, workers: int | None
) -> int:
    """Run the experiment without sockets, vectorised over trials.

    With the same seed it decides just as `dsprt run` does.
    """
    if trace and not out:
        raise InputError("--trace needs --out DIR to store the statistics in.")
    with working("Working out thresholds"):
        check_simulable(experiment := prepare(args.load()))
        plan = plan_to_store(experiment, trace) if out else make_plan(experiment, TRACE_NONE)
    with RunProgress(plan, starting="Simulating") as progress, progress.watching():
        summary = simulate_plan(plan, out, workers, progress.count)
    show_summary(summary, plan, as_json)
    return exit_status(summary)
