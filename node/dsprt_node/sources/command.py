"""Source `command`: one reading on each line that a program prints."""

import math
import os
import select
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from dsprt.errors import InputError
from dsprt.inputs.scenario import SourceSpec
from dsprt.inputs.scenario.durations import seconds
from dsprt_node.programs import descendants
from dsprt_node.sources.device import ENDING_S, IDLE_S, DriverOutput
from dsprt_node.sources.text import MAX_MESSAGE_BYTES, LineSplitter, Parser

IF_SILENT = (
    "the program has given no reading yet: it must end each with a newline, and flush its output, "
    "which buffering may hold back"
)
_GATHER_S = 0.002
"""A pause after each read, so that a fast program's lines come in chunks and cost little."""
_RERUN_S = 0.05
"""The pause before a program that has ended is run again, so that it cannot spin."""
_HUNG_S = 10.0
"""A program is not taken to hang before it has been quiet for this long."""
_HUNG_AT_FIRST_S = 30.0
"""The same while its pace is unknown."""
_LINES_TO_LEARN = 4
"""Its pace is known after this many lines."""
_GAPS_MISSED = 5
"""A slow program may be quiet for this many times its longest gap so far."""
_LIMITS_TO_RECOVER = 10
"""Once it has run for this many times the limit, its earlier restarts are forgotten."""


def readings(spec: SourceSpec) -> DriverOutput:
    """A program that ends well is run again, so one that prints a single reading will do."""
    parse = Parser(spec)
    environment = _unbuffered_environment()
    watchdog = HangDetector(seconds(spec.interval))
    while True:
        with running(spec.command or [], spec.path, environment) as process:
            assert process.stdin
            process.stdin.close()
            yield None
            is_hung = False
            for line in lines_of(process):
                is_hung = watchdog.is_hung(bool(line), time.monotonic())
                if is_hung:
                    break
                yield parse(line) if line else None
        if is_hung:
            limit_s = watchdog.restart()
            yield f"the program printed nothing for {limit_s:.0f} s, and is started again"
        time.sleep(_RERUN_S)


class HangDetector:
    """Tells a hung program from a slow one, by the longest gap between its lines so far."""

    def __init__(self, interval_s: float) -> None:
        self._longest_s = interval_s
        self._started_s = math.nan
        self._heard_s = math.nan
        self._lines = self._restarts = 0

    @property
    def _limit_s(self) -> float:
        """It doubles with each restart that did not help, so that a slow program gets its time."""
        least_s = _HUNG_S if self._lines >= _LINES_TO_LEARN else _HUNG_AT_FIRST_S
        return max(least_s * 2.0**self._restarts, _GAPS_MISSED * self._longest_s)

    def is_hung(self, has_line: bool, now_s: float) -> bool:
        if math.isnan(self._started_s):
            self._started_s = self._heard_s = now_s
        if has_line:
            self._longest_s = max(self._longest_s, now_s - self._heard_s)
            self._heard_s = now_s
            self._lines += 1
            if now_s - self._started_s > _LIMITS_TO_RECOVER * self._limit_s:
                self._restarts = 0
        return now_s - self._heard_s > self._limit_s

    def restart(self) -> float:
        """Returns the limit that was exceeded."""
        limit_s = self._limit_s
        self._started_s = math.nan
        self._lines = 0
        self._restarts += 1
        return limit_s


def _unbuffered_environment() -> dict[str, str]:
    """Python and C hold back what they print to a pipe, unless their environment forbids it.

    A pseudo-terminal would also do that, but programs print colours to one, and outlive its reader.
    """
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    # Running the program itself under stdbuf would hide why it cannot be started.
    with suppress(OSError, subprocess.CalledProcessError):
        listed = subprocess.check_output(["stdbuf", "-o0", "env", "-0"], env=environment)
        variables = (entry.partition("=") for entry in os.fsdecode(listed).split("\0"))
        environment |= {name: value for name, _, value in variables if name}
    return environment


@contextmanager
def running(
    command: Sequence[str], folder: str | None, environment: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    pipe = subprocess.PIPE
    try:
        process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, cwd=folder, env=environment, bufsize=0
        )
    except OSError as error:
        raise InputError(
            f"source.command: cannot run {error.filename}: {error.strerror}."
        ) from None
    with process:
        try:
            yield process
        finally:
            children = descendants(process.pid) if process.poll() is None else []
            process.terminate()
            try:
                process.wait(IDLE_S)
            except subprocess.TimeoutExpired:
                process.kill()
            for pid in children:  # A script's children would live on, and might hold the device.
                with suppress(OSError):
                    os.kill(pid, signal.SIGTERM)


def lines_of(process: subprocess.Popen[bytes]) -> Iterator[bytes | None]:
    """Its lines, and None while it is quiet. Raises ChildProcessError if it ends badly."""
    assert process.stdout
    lines = LineSplitter()
    fd = process.stdout.fileno()
    poller = select.poll()
    poller.register(fd, select.POLLIN)
    while True:
        if poller.poll(IDLE_S * 1000):
            chunk = os.read(fd, MAX_MESSAGE_BYTES)
            if not chunk:
                break
            yield from lines.feed(chunk)
            time.sleep(_GATHER_S)
        yield None
    status = process.wait(ENDING_S)
    if status:
        raise ChildProcessError(f"the program ended with status {status}")
    yield from lines.feed(b"\n")
