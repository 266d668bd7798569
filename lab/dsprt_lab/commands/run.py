from pathlib import Path

import click
from msgspec.structs import replace

from dsprt.errors import InputError, listing
from dsprt.experiment.preparation import prepare
from dsprt.inputs.text.spelling import spelt_as
from dsprt_lab.commands.addresses import network_options, web_address, web_option
from dsprt_lab.commands.options import (
    ScenarioArgs,
    json_option,
    out_option,
    scenario_options,
    trace_option,
)
from dsprt_lab.launcher.launch import Launch
from dsprt_lab.running.plans import live_plan
from dsprt_lab.terminal.console import warn
from dsprt_lab.terminal.progress import RunProgress, working
from dsprt_lab.terminal.summary import exit_status, show_summary
from dsprt_lab.web.listener import open_web_listener
from dsprt_transport.addresses import COORDINATOR_PORT
from dsprt_transport.options import Options


@click.command()
@scenario_options
@out_option(". Default: one under runs/.")
@json_option
@trace_option
@web_option
@click.option(
    "--remote", multiple=True, metavar="ID,...", help="Leave these nodes to join from other hosts."
)
@network_options(default_port=0, dials=False)
def command(
    args: ScenarioArgs,
    out: Path | None,
    as_json: bool,
    trace: bool,
    web: str | None,
    remote: list[str],
    options: Options,
) -> int:
    """Run a coordinator, a sink and one process for each node, and summarise what they decide.

    Without SCENARIO it is the paper's first experiment. Ctrl-C ends it, and keeps what was decided.
    """
    remote = [name for names in remote for name in names.split(",")]
    if remote and not options.listen.port:
        options = replace(options, listen=options.listen._replace(port=COORDINATOR_PORT))
    if web and web.endswith(".toml"):
        raise InputError(f"--web took {web} for its address. Put the scenario before --web.")
    options.checked_listen()
    with working("Working out thresholds"):
        experiment = prepare(args.load(), remote=remote)
        plan = live_plan(experiment, trace)
    remote = [spelt_as(name, plan.graph.ids) for name in remote]
    web_listener = open_web_listener(web_address(web), options.insecure)
    launch = Launch(plan, experiment.scenario, out, options, remote)
    warn(plan.notes, stderr=True)
    if remote:
        click.echo(f"Waiting on {launch.address} for node {listing(remote)}.", err=True)
    with RunProgress(plan) as progress:
        summary = launch.run(web_listener, progress.show_stored)
    show_summary(summary, plan, as_json)
    return exit_status(summary)
