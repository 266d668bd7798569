"""The `dsprt` command: find the subcommand, and turn each kind of failure into its exit status."""

import gc
import io
import signal
import sys
from importlib import import_module
from typing import NoReturn

import click

from dsprt import __version__
from dsprt_lab.running.process import exit_after, fill_standard_streams

_COMMANDS = {
    "run": "Run a network of processes on this machine.",
    "simulate": "Run the same experiment without sockets.",
    "design": "Show thresholds, and the error rates and delays to expect.",
    "sweep": "Run a grid of experiments.",
    "paper": "Reproduce the paper's figures.",
    "export": "Print a run's decisions or statistics as CSV.",
    "report": "Write a run's report as one HTML page.",
    "status": "Ask a running network whether all is well.",
    "init": "Print a commented scenario to start from.",
    "fit": "Make a scenario from a recording.",
    "check": "Check a scheme or a model of your own.",
    "probe": "Try one sensor.",
    "keys": "Make the keys that lock a network.",
    "deploy": "Write Compose or systemd files.",
    "node": "The daemon of one sensor.",
    "coordinator": "The daemon that keeps the clock.",
    "sink": "The daemon that stores the run.",
}


class _Commands(click.Group):
    """Imports only the command that is run, which keeps a node daemon light."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        gc.disable()  # What the imports make is never garbage, so looking for it wastes time.
        command: click.Command = import_module(f"dsprt_lab.commands.{cmd_name}").command
        gc.freeze()
        gc.enable()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dsprt")
def dsprt() -> None:
    """Sensors that decide between two hypotheses together, with no fusion centre.

    Start with `dsprt run`.
    """


def main() -> NoReturn:
    # A shell starts background jobs with SIGINT ignored, so its handler is set again here. SIGTERM
    # gets the same handler, so that it too ends a run in good order and keeps its decisions.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A node's name must not cause an error when the locale is ASCII.
        sys.stdout.reconfigure(errors="backslashreplace")
    fill_standard_streams()
    exit_after(lambda: dsprt.main(prog_name="dsprt", standalone_mode=False))
