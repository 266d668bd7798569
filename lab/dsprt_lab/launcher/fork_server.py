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


class Berth(msgspec.Struct):
    """What one daemon starts with."""

    log: str
    stdin: int
    fds: list[int]


def _hatch() -> None:
    with os.fdopen(os.dup(0), "rb") as request:
        berths = msgspec.json.decode(request.read(), type=list[Berth])
    import_module("dsprt_node.daemon")
    sys.stdout.flush()
    gc.freeze()  # Or each fork's collector would copy every page that it looks at.
    for berth in berths:
        if not (pid := os.fork()):
            _become(berth, [other for other in berths if other is not berth])
        os.setpgid(pid, pid)
        os.write(1, b"\nforked %d\n" % pid)


def _become(berth: Berth, others: list[Berth]) -> NoReturn:
    log = os.open(berth.log, os.O_WRONLY | os.O_APPEND)
    for standard, fd in enumerate((berth.stdin, log, log)):
        os.dup2(fd, standard)
    for fd in (berth.stdin, log, *(fd for other in others for fd in (other.stdin, *other.fds))):
        os.close(fd)
    child.main()


if __name__ == "__main__":
    _hatch()
