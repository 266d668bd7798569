"""Create the daemons' processes, either one by one or all at once through the fork server.

Either way, each is the launcher's own child, and waits for its configuration on standard input.
Each leads its own process group, so that Ctrl-C reaches only the launcher.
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
    """The files that a daemon's process is started with."""

    log: Path
    fds: list[int]
    """The sockets that it inherits."""


class ForkedProcess:
    """A process made by the fork server, with the part of Popen's interface that we use."""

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
            except ChildProcessError:
                # The program that uses dsprt ignores SIGCHLD, so the exit status is lost. Popen
                # reports 0 in that case, and so does this.
                pid, status = self.pid, 0
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode


DaemonProcess = subprocess.Popen[bytes] | ForkedProcess


def spawn(files: ProcessFiles) -> DaemonProcess:
    with files.log.open("ab") as log:
        return _python(child, files.fds, log, log)


def fork_all(daemons: Sequence[ProcessFiles]) -> list[ForkedProcess]:
    """Fork a process for each daemon, in order.

    The list is shorter than `daemons` if forking failed part of the way, and is empty on systems
    other than Linux. The caller spawns the rest.
    """
    with adopting_orphans() as can_adopt, ExitStack() as stack:
        if not can_adopt:
            return []
        requests: list[fork_server.ForkRequest] = []
        inputs: list[IO[bytes]] = []
        # Each forked process takes its pipe out of `inputs`, so only the unused ones are closed.
        stack.callback(_close_all, inputs)
        for files in daemons:
            files.log.touch()
            theirs, ours = os.pipe()
            stack.callback(os.close, theirs)
            requests.append(fork_server.ForkRequest(str(files.log), theirs, files.fds))
            inputs.append(os.fdopen(ours, "wb"))
        return [ForkedProcess(pid, inputs.pop(0)) for pid in _run_fork_server(requests)]


def _close_all(pipes: list[IO[bytes]]) -> None:
    for pipe in pipes:
        pipe.close()


def _run_fork_server(requests: list[fork_server.ForkRequest]) -> list[int]:
    """Run the fork server, and return the pids of the processes that it forked.

    Its errors are discarded. A daemon that was not forked is spawned afterwards, and if the same
    error happens again it appears in that daemon's log.
    """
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
    """The pids in the fork server's output, to which a user's sitecustomize may have added."""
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
