"""Start a run's daemons, watch them until the run ends, and restart those that die."""

import json
import os
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_FINISHED,
    InputError,
    RunError,
    capitalised,
    printable,
)
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME
from dsprt_lab.launcher.child import EXIT_PLANNED_CRASH, DaemonConfig
from dsprt_lab.launcher.spawning import DaemonProcess, ProcessFiles, fork_all, spawn
from dsprt_transport.keys import file_stem

MAX_RESTARTS = 5
_RESTART_WINDOW_S = 10.0
"""A daemon that dies more than MAX_RESTARTS times within this long is given up on."""

_POLL_S = 0.05
_READ_PROGRESS_EVERY_S = 0.25
_AT_REST_S = 3.0
_INTERRUPT_S = 10.0
_EXIT_S = 6.0
"""How long daemons have to close an interrupted run, and to exit after its end."""


class Daemon:
    """The coordinator, the sink or one node. It gets a new process each time it is restarted."""

    def __init__(self, name: str, config: DaemonConfig, folder: Path, fds: list[int]) -> None:
        self.name, self._config = name, config
        self.files = ProcessFiles(folder / f"{file_stem(name)}.log", fds)
        self.process: DaemonProcess | None = None
        self._deaths_s: deque[float] = deque(maxlen=MAX_RESTARTS + 1)

    def start(self, cause: str = "") -> None:
        """Send the process its configuration, after spawning it if there is none."""
        process = self.process or spawn(self.files)
        self.process = process
        assert process.stdin
        config = replace(self._config, options=replace(self._config.options, cause=cause))
        with suppress(BrokenPipeError):
            process.stdin.write(msgspec.json.encode((self.name, config)) + b"\n")
            process.stdin.flush()

    def reap(self) -> int | None:
        """If the process has ended, clean up and return its exit status. Later calls give None."""
        process = self.process
        if not process or process.poll() is None:
            return None
        self.kill()
        return process.returncode

    def may_restart(self) -> bool:
        """Count one more death, and say whether the daemon is still within MAX_RESTARTS."""
        deaths_s = self._deaths_s
        deaths_s.append(time.monotonic())
        return len(deaths_s) <= MAX_RESTARTS or deaths_s[-1] - deaths_s[0] > _RESTART_WINDOW_S

    def terminate(self) -> None:
        if self.process:
            self.process.terminate()

    def kill(self) -> None:
        """Kill the process, and any program that its source or its action started."""
        process = self.process
        if process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            assert process.stdin
            with suppress(BrokenPipeError):
                process.stdin.close()
            process.wait()
            self.process = None

    def last_error(self) -> str:
        with self.files.log.open("rb") as log:
            log.seek(max(0, self.files.log.stat().st_size - 4096))
            last = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        return last.removeprefix("Error: ") if last.startswith("Error: ") else ""

    def how_it_ended(self, status: int) -> str:
        if status < 0:
            names = {known.value: known.name for known in signal.Signals}
            return f"was killed by {names.get(-status, f'signal {-status}')}"
        why = self.last_error()
        return f"exited with status {status}" + (f" ({why})" if why else "")


def start_together(daemons: Sequence[Daemon]) -> None:
    forks = fork_all([daemon.files for daemon in daemons])
    for daemon, fork in zip(daemons, forks, strict=False):
        daemon.process = fork
    for daemon in daemons:
        daemon.start()


class Supervisor:
    def __init__(
        self, folder: Path, coordinator: Daemon, sink: Daemon, nodes: dict[str, Daemon]
    ) -> None:
        self.interrupted = False
        self._folder, self._coordinator, self._sink, self._nodes = folder, coordinator, sink, nodes
        self._daemons = [coordinator, sink, *nodes.values()]
        self._ending: str | None = None
        self._has_started = False
        self._written_ns = 0
        self._rests_from_s = 0.0

    def run(self, on_progress: Callable[[StoredRun], None] | None) -> None:
        """Raises InputError or RunError if the run cannot be finished. No daemon outlives it."""
        try:
            try:
                start_together(self._daemons)
                self._write_pids()
                self._watch(on_progress)
            except KeyboardInterrupt:
                self.interrupted = True
                self._coordinator.terminate()
                self._await([self._coordinator], _INTERRUPT_S if self._read_progress() else 1.0)
            for daemon in self._daemons:
                daemon.terminate()
            self._await(self._daemons, _EXIT_S if self._read_progress() else 0.0)
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            for daemon in self._daemons:
                daemon.kill()
            (self._folder / "processes.json").unlink(missing_ok=True)

    def _watch(self, on_progress: Callable[[StoredRun], None] | None) -> None:
        next_read_s = 0.0
        while not self._ending:
            time.sleep(_POLL_S)
            ended = [(d, status) for d in self._daemons if (status := d.reap()) is not None]
            if ended or time.monotonic() >= next_read_s:
                next_read_s = time.monotonic() + _READ_PROGRESS_EVERY_S
                if ended or not self._is_store_at_rest():
                    self._read_progress(on_progress)
            for daemon, status in ended:
                if not self._ending:
                    self._restart(daemon, status)
        # Give these two time to tell the nodes on other hosts that the run has ended.
        self._await([self._coordinator, self._sink], 2.0)

    def _is_store_at_rest(self) -> bool:
        """An idle monitor's store is left alone. It is written only every few minutes."""
        with suppress(OSError):
            written_ns = (self._folder / f"{FILE_NAME}-wal").stat().st_mtime_ns
            if written_ns != self._written_ns:
                self._written_ns = written_ns
                self._rests_from_s = time.monotonic() + _AT_REST_S
            return time.monotonic() >= self._rests_from_s
        return False

    def _read_progress(self, on_progress: Callable[[StoredRun], None] | None = None) -> bool:
        """Read from the store whether the run has ended, and return whether it has started."""
        with suppress(InputError), StoredRun(self._folder) as run:
            self._has_started = True
            self._ending = run.ending
            if on_progress:
                on_progress(run)
        return self._has_started

    def _restart(self, daemon: Daemon, status: int) -> None:
        is_node = daemon not in (self._coordinator, self._sink)
        if status == EXIT_BAD_INPUT and not self._has_started:
            raise InputError(f"{capitalised(daemon.name)}: {daemon.last_error()}")
        if status == EXIT_FAILED and (not self._has_started or daemon is self._coordinator):
            raise RunError(daemon.last_error() or f"{daemon.name} failed. See {daemon.files.log}.")
        if status == EXIT_PLANNED_CRASH:
            daemon.start()
        elif status != EXIT_FINISHED and daemon.may_restart():
            daemon.start(cause=daemon.how_it_ended(status))
        elif not is_node:
            how = daemon.how_it_ended(status)
            raise RunError(f"The {daemon.name} keeps dying: it {how}. See {daemon.files.log}.")
        elif status != EXIT_FINISHED:
            text = f"{capitalised(daemon.name)} keeps dying, and is not restarted again."
            print(printable(f"Warning: {text} See {daemon.files.log}."), file=sys.stderr)
        self._write_pids()

    def _await(self, daemons: list[Daemon], timeout_s: float) -> None:
        until_s = time.monotonic() + timeout_s
        while any(d.process and d.reap() is None for d in daemons) and time.monotonic() < until_s:
            time.sleep(_POLL_S / 4)

    def _write_pids(self) -> None:
        def pid(daemon: Daemon) -> int | None:
            return daemon.process.pid if daemon.process else None

        nodes = {name: pid(daemon) for name, daemon in self._nodes.items() if daemon.process}
        pids = {"coordinator": pid(self._coordinator), "sink": pid(self._sink), "nodes": nodes}
        with suppress(OSError):  # A full disk is no reason to end the run.
            draft = self._folder / "processes.json.new"
            draft.write_text(json.dumps(pids))
            draft.rename(draft.with_suffix(""))
