"""Make daemons' processes: one afresh, or many as a brood.

Either way, each is the launcher's own child. It leads a process group, so that Ctrl-C reaches only
the launcher, and waits for its brief on standard input.
"""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

import msgspec

from dsprt_lab.launcher import child, fork_server
from dsprt_lab.launcher.linux import adopting_orphans

_FORK_SERVER_TIMEOUT_S = 60.0


class ProcessFiles(NamedTuple):
    log: Path
    fds: list[int]
    """The sockets that it inherits."""


class ForkedProcess:
    """A process of a brood, with as much of Popen's interface as the launcher uses."""

    def __init__(self, pid: int, stdin: IO[bytes]) -> None:
        self.pid, self.stdin = pid, stdin
        self.returncode: int | None = None

    def poll(self) -> int | None:
        return self._wait(os.WNOHANG)

    def wait(self) -> int | None:
        return self._wait(0)

    def terminate(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGTERM)

    def _wait(self, flags: int) -> int | None:
        if self.returncode is None:
            try:
                pid, status = os.waitpid(self.pid, flags)
            except ChildProcessError:  # The caller ignores SIGCHLD. Popen says 0 then, too.
                pid, status = self.pid, 0
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode


DaemonProcess = subprocess.Popen[bytes] | ForkedProcess


def spawn(files: ProcessFiles) -> DaemonProcess:
    with files.log.open("ab") as log:
        return _python(child, files.fds, log, log)


def fork_all(daemons: Sequence[ProcessFiles]) -> list[ForkedProcess]:
    """Processes for as many as could be forked, in order. Off Linux, that is none."""
    with adopting_orphans() as can_adopt, ExitStack() as stack:
        if not can_adopt:
            return []
        requests: list[fork_server.ForkRequest] = []
        inputs: list[IO[bytes]] = []
        stack.callback(lambda: [stdin.close() for stdin in inputs])  # Those left over.
        for files in daemons:
            files.log.touch()
            theirs, ours = os.pipe()
            stack.callback(os.close, theirs)
            requests.append(fork_server.ForkRequest(str(files.log), theirs, files.fds))
            inputs.append(os.fdopen(ours, "wb"))
        return [ForkedProcess(pid, inputs.pop(0)) for pid in _run_fork_server(requests)]


def _run_fork_server(requests: list[fork_server.ForkRequest]) -> list[int]:
    """What goes wrong here is not shown: it shows in the log of a daemon that is spawned alone."""
    fds = [fd for request in requests for fd in (request.stdin, *request.fds)]
    with _python(fork_server, fds, subprocess.PIPE, subprocess.DEVNULL) as server:
        try:
            return _pids(
                server.communicate(msgspec.json.encode(requests), _FORK_SERVER_TIMEOUT_S)[0]
            )
        except subprocess.TimeoutExpired:
            return _kill_fork_server(server)
        except KeyboardInterrupt:
            for pid in _kill_fork_server(server):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
            raise


def _kill_fork_server(server: subprocess.Popen[bytes]) -> list[int]:
    server.kill()
    return _pids(server.communicate()[0])


def _pids(printed: bytes) -> list[int]:
    """A user's sitecustomize may have printed too."""
    return [*map(int, re.findall(rb"^forked (\d+)$", printed, re.MULTILINE))]


def _python(
    module: ModuleType, fds: list[int], stdout: int | IO[bytes], stderr: int | IO[bytes]
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module.__name__],
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        pass_fds=fds,
        process_group=0,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
