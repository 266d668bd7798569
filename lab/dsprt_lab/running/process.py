"""What every dsprt process does at its start and end: open its streams, and set its exit status."""

import os
import signal
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

import click

from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_INTERRUPTED,
    InputError,
    RunError,
    printable,
)

if TYPE_CHECKING:
    from dsprt.outputs.wire.control import Dismiss


def fill_standard_streams() -> None:
    """Open /dev/null in place of any standard stream that is closed.

    Otherwise a socket could get descriptor 0, 1 or 2, and a child process would lose it when its
    own standard streams are set up.
    """
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(fd, True)
    os.close(fd)


def exit_after(work: Callable[[], int | None]) -> NoReturn:
    """Do the work, and exit with the status that it returns or that its error calls for.

    Users see one message and no traceback, unless DSPRT_DEBUG is set.
    """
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
    # Docker Compose sends SIGTERM to every container as soon as one exits. It is ignored from here
    # on, or this process would exit with 143 instead of its own status.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(status)


def exit_status_of(dismissal: "Dismiss") -> int:
    """The exit status of a daemon. If it ended on an error, that error is raised instead."""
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
