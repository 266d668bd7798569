"""A process that loads dsprt once, forks a run's daemons, prints their pids, and exits.

Forks start at once. They also hold their code at the same addresses, so what a core has learnt of
one node's branches can serve the next: see docs/performance.md.
"""

import gc
import os
import sys
from importlib import import_module
from typing import NoReturn

import msgspec

from dsprt_lab.launcher import child


class ForkRequest(msgspec.Struct):
    """What one daemon starts with."""

    log: str
    stdin: int
    fds: list[int]


def _fork_daemons() -> None:
    with os.fdopen(os.dup(0), "rb") as stdin:
        requests = msgspec.json.decode(stdin.read(), type=list[ForkRequest])
    import_module("dsprt_node.daemon")
    sys.stdout.flush()
    gc.freeze()  # Or each fork's collector would copy every page that it looks at.
    for request in requests:
        if not (pid := os.fork()):
            _run_as_daemon(request, [other for other in requests if other is not request])
        os.setpgid(pid, pid)
        os.write(1, b"\nforked %d\n" % pid)


def _run_as_daemon(request: ForkRequest, others: list[ForkRequest]) -> NoReturn:
    log = os.open(request.log, os.O_WRONLY | os.O_APPEND)
    for standard, fd in enumerate((request.stdin, log, log)):
        os.dup2(fd, standard)
    for fd in (request.stdin, log, *(fd for other in others for fd in (other.stdin, *other.fds))):
        os.close(fd)
    child.main()


if __name__ == "__main__":
    _fork_daemons()
