from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from dsprt.errors import InputError
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.plan import TRACE_NONE, Plan
from dsprt.experiment.preparation import prepare
from dsprt.planning.make_plan import make_plan
from dsprt.simulation.run import check_simulable
from dsprt_lab.commands.options import (
    FilePath,
    ScenarioArgs,
    json_option,
    out_option,
    scenario_options,
    trace_option,
    workers_option,
)
from dsprt_lab.results.export import open_run
from dsprt_lab.running.plans import plan_to_store
from dsprt_lab.running.replay import plan_replay
from dsprt_lab.running.simulation import simulate_plan
from dsprt_lab.terminal.progress import RunProgress, working
from dsprt_lab.terminal.summary import exit_status, show_summary


@click.command()
@scenario_options
@out_option(". Without it nothing is stored, and --trace is refused.")
@json_option
@trace_option
@workers_option
@click.option(
    "--replay",
    type=FilePath,
    metavar="RUN",
    help="Take this live run's scenario, and what its real sensors read.",
)
def command(
    args: ScenarioArgs,
    out: Path | None,
    as_json: bool,
    trace: bool,
    workers: int | None,
    replay: Path | None,
) -> int:
    """Run the experiment without sockets, vectorised over trials.

    With the same seed it decides just as `dsprt run` does.
    """
    if trace and not out:
        raise InputError("--trace needs --out DIR to store the statistics in.")
    if replay and args.file:
        raise InputError("--replay takes the run's own scenario. Change that with --set.")

    def plan_of(experiment: Experiment) -> Plan:
        return plan_to_store(experiment, trace) if out else make_plan(experiment, TRACE_NONE)

    with ExitStack() as stack:
        with working("Working out thresholds"):
            if replay:
                file = Path(stack.enter_context(TemporaryDirectory()), "readings.csv")
                with open_run(replay) as run:
                    plan = plan_replay(run, args.settings, file, plan_of)
            else:
                experiment = prepare(args.load())
                check_simulable(experiment)
                plan = plan_of(experiment)
        with RunProgress(plan, starting="Simulating") as progress, progress.watching():
            summary = simulate_plan(plan, out, workers, progress.count)
    show_summary(summary, plan, as_json)
    return exit_status(summary)
