"""The `dsprt` command: find the subcommand, and turn each kind of failure into its exit status."""

import io
import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

import click

from dsprt import __version__
from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_INTERRUPTED,
    InputError,
    RunError,
    printable,
)

if TYPE_CHECKING:
    from dsprt.wire.control import Dismiss

_COMMANDS = {
    "run": "Run a network of processes on this machine.",
    "simulate": "Run the same experiment without sockets.",
    "design": "Show thresholds, and the error rates and delays to expect.",
    "sweep": "Run a grid of experiments.",
    "paper": "Reproduce the paper's figures.",
    "export": "Print a run's decisions or statistics as CSV.",
    "report": "Write a run's report as one HTML page.",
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
        command: click.Command = import_module(f"dsprt_lab.commands.{cmd_name}").command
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
    # A shell starts background jobs with SIGINT ignored. SIGTERM should keep what was decided too.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Node names in an ASCII locale.
    fill_standard_streams()
    exit_after(lambda: dsprt.main(prog_name="dsprt", standalone_mode=False))


def fill_standard_streams() -> None:
    """A socket that took the number of a closed one would be overwritten in a child."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(fd, True)
    os.close(fd)


def exit_after(work: Callable[[], int | None]) -> NoReturn:
    """Users see one message and no traceback, unless DSPRT_DEBUG is set."""
    try:
        status = work()
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (KeyboardInterrupt, click.Abort):
        status = EXIT_INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = EXIT_FAILED
    except Exception as error:
        if os.environ.get("DSPRT_DEBUG"):
            raise
        click.echo(f"Error: {printable(_explain(error))}", err=True)
        status = EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED
    # Compose signals all as soon as one exits. That must not turn this status into 143.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(status)


def exit_status_of(dismissal: "Dismiss") -> int:
    """Raises the error that a daemon ended with."""
    if dismissal.exit_status == EXIT_BAD_INPUT:
        raise InputError(dismissal.reason)
    if dismissal.exit_status == EXIT_FAILED:
        raise RunError(dismissal.reason)
    return dismissal.exit_status


def _explain(error: Exception) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return f"{type(error).__name__}: {error}. This is a bug. DSPRT_DEBUG=1 shows where."
