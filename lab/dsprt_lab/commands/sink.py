from pathlib import Path

import click

from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.commands.addresses import network_options, web_address, web_option
from dsprt_lab.commands.options import json_option, out_option
from dsprt_lab.running.process import exit_status_of
from dsprt_lab.running.sink import run_sink
from dsprt_lab.terminal.summary import show_summary
from dsprt_lab.web.listener import open_web_listener
from dsprt_transport.logs import start_log
from dsprt_transport.options import Options


@click.command()
@out_option(", or an unfinished run's. Default: one under runs/.")
@json_option
@web_option
@network_options(default_port=0, dials=True)
def command(out: Path | None, as_json: bool, web: str | None, options: Options) -> int:
    """The daemon that stores the run, and prints its summary at the end.

    Started again, it resumes an unfinished run.
    """

    def show(folder: Path) -> None:
        with StoredRun(folder) as run:
            show_summary(summarise(run), run.plan, as_json)

    start_log()
    options.checked_listen()
    web_listener = open_web_listener(web_address(web), options.insecure)
    return exit_status_of(run_sink(out, options, web_listener, on_end=show, own_log=True))
