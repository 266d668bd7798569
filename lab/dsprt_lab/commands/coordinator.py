import logging

import click
from msgspec.structs import replace

from dsprt.errors import printable
from dsprt.experiment.origins import unreal_sources
from dsprt.experiment.preparation import prepare
from dsprt_coordinator.daemon import serve_coordinator
from dsprt_coordinator.storage.folders import new_run_id
from dsprt_lab.commands.addresses import network_options
from dsprt_lab.commands.options import ScenarioArgs, scenario_options, trace_option
from dsprt_lab.running.plans import live_plan
from dsprt_lab.running.process import exit_status_of
from dsprt_transport.addresses import COORDINATOR_PORT
from dsprt_transport.logs import start_log
from dsprt_transport.options import Options


@click.command()
@scenario_options
@trace_option
@network_options(default_port=COORDINATOR_PORT, dials=False)
def command(args: ScenarioArgs, trace: bool, options: Options) -> int:
    """The daemon that admits the nodes, opens and closes trials, and ticks the slots.

    Started again with the same scenario, it resumes the run that its nodes are in.
    """
    start_log()
    options.checked_listen()
    experiment = prepare(args.load(), read_recordings=False)
    log = logging.getLogger(__name__)
    log.info("Working out the thresholds. The nodes can join after that.")
    plan = live_plan(experiment, trace)
    unreal = unreal_sources(plan.scenario, plan.graph.ids, is_deployed=True)
    plan = replace(plan, notes=list(dict.fromkeys([*plan.notes, *unreal])))
    for note in plan.notes:
        log.info("Warning: %s", printable(note))
    return exit_status_of(serve_coordinator(plan, new_run_id(), options))
