import logging
import os
import sys
from pathlib import Path

import click

from dsprt.inputs.scenario.overrides import parse_setting
from dsprt.inputs.text.spelling import spelt_as
from dsprt_lab.commands.addresses import network_options
from dsprt_lab.commands.options import FilePath, ScenarioArgs, set_option
from dsprt_lab.running.process import exit_status_of
from dsprt_node.daemon import serve_node
from dsprt_transport.logs import start_log
from dsprt_transport.options import Options


@click.command()
@click.argument("scenario", required=False, type=FilePath)
@click.option("--id", "name", required=True, metavar="ID", help="The node's id in the graph.")
@network_options(default_port=0, dials=True)
@set_option
def command(scenario: Path | None, name: str, options: Options, sets: list[str]) -> int:
    """The daemon of one sensor. It takes part in one run, and exits.

    The coordinator tells it its model, neighbours and thresholds. Its source and its action come
    only from SCENARIO and --set; without them, it draws synthetic samples. If SCENARIO is a
    monitor and no coordinator answers, the node watches alone, with the model in SCENARIO.
    """
    start_log()
    own = ScenarioArgs(scenario, dict(map(parse_setting, sets))).load_and_warn()
    dismissal = serve_node(spelt_as(name, own.nodes), own, options, surveyed=False)
    if not dismissal:
        # A planned crash replaces this process instead of exiting. Exiting would end the container,
        # and Compose would then stop the whole run.
        logging.getLogger(__name__).info("Crashing as planned. A new program takes over.")
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    return exit_status_of(dismissal)
