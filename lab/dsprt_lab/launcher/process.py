"""One daemon, through however many processes it takes."""

import os
import signal
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from dsprt_lab.launcher.child import Brief
from dsprt_lab.launcher.spawning import Needs, Process, spawn, spawn_brood
from dsprt_transport.keys import file_stem

MAX_RESTARTS = 5
_RESTART_WINDOW_S = 10.0
"""A daemon that dies more than MAX_RESTARTS times within this long is given up on."""


class Daemon:
    def __init__(self, name: str, brief: Brief, folder: Path, fds: list[int]) -> None:
        self.name, self.log = name, folder / f"{file_stem(name)}.log"
        self.process: Process | None = None
        self.needs, self._brief = Needs(self.log, fds), brief
        self._deaths_s: deque[float] = deque(maxlen=MAX_RESTARTS + 1)

    def start(self, cause: str = "") -> None:
        """Brief the process, after spawning one if it has none."""
        self.process = process = self.process or spawn(self.needs)
        assert process.stdin
        brief = replace(self._brief, options=replace(self._brief.options, cause=cause))
        with suppress(BrokenPipeError):
            process.stdin.write(msgspec.json.encode((self.name, brief)) + b"\n")
            process.stdin.flush()

    def reap(self) -> int | None:
        """The exit status, once, if the process has ended."""
        process = self.process
        if not process or process.poll() is None:
            return None
        self.kill()
        return process.returncode

    def may_restart(self) -> bool:
        deaths_s = self._deaths_s
        deaths_s.append(time.monotonic())
        return len(deaths_s) <= MAX_RESTARTS or deaths_s[-1] - deaths_s[0] > _RESTART_WINDOW_S

    def terminate(self) -> None:
        if self.process:
            self.process.terminate()

    def kill(self) -> None:
        """With any program that a source or an action started."""
        if process := self.process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            assert process.stdin
            with suppress(BrokenPipeError):
                process.stdin.close()
            process.wait()
            self.process = None

    def last_error(self) -> str:
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - 4096))
            last = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        return last.removeprefix("Error: ") if last.startswith("Error: ") else ""

    def how_it_ended(self, status: int) -> str:
        if status < 0:
            names = {known.value: known.name for known in signal.Signals}
            return f"was killed by {names.get(-status, f'signal {-status}')}"
        why = self.last_error()
        return f"exited with status {status}" + (f" ({why})" if why else "")


def start_together(daemons: Sequence[Daemon]) -> None:
    forks = spawn_brood([daemon.needs for daemon in daemons])
    for daemon, fork in zip(daemons, forks, strict=False):
        daemon.process = fork
    for daemon in daemons:
        daemon.start()
