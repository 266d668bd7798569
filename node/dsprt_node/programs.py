"""Run a program for a limited time, and find the programs that it has started in turn."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

_MARK = "DSPRT_PROGRAM"
"""A variable that a program's children inherit, even those whose parent has since ended.

A process group of its own would serve too, but the launcher ends a node's programs by the node's.
"""


def run_for(
    limit_s: float,
    command: Sequence[str],
    given: bytes,
    output: IO[Any] | int,
    variables: Mapping[str, str] | None = None,
    folder: str | None = None,
) -> tuple[int, bytes]:
    """Its exit status and, with a pipe as `output`, what it printed. Raises OSError.

    What a program leaves running when it ends in time is left alone, as a horn may be.
    """
    mark = os.urandom(8).hex()
    environment = os.environ | dict(variables or {}) | {_MARK: mark}
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=output, env=environment, cwd=folder
    ) as process:
        try:
            printed, _ = process.communicate(given, limit_s)
        except subprocess.TimeoutExpired:
            for pid in {process.pid, *descendants(process.pid), *_marked(mark)}:
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
            raise TimeoutError(f"it timed out after {limit_s:g} s") from None
    return process.returncode, printed


def descendants(pid: int) -> list[int]:
    found: list[int] = []
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in map(int, listing.read_text().split()):
                found += [child, *descendants(child)]
    return found


def _marked(mark: str) -> list[int]:
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"{_MARK}={mark}".encode() in (process / "environ").read_bytes().split(b"\0"):
                found.append(int(process.name))
    return found
