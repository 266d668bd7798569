"""The fork server: it imports dsprt once, forks a run's daemons, prints their pids, and exits.

Forked daemons start quickly, because they need not import anything again. They also have their code
at the same addresses, so the processor's branch prediction stays useful when a core switches from
one node to the next.

The fork server of `multiprocessing` is not used, because it runs the user's script again in each
child unless the script has a `__main__` guard. It also stays the daemons' parent, and it and its
resource tracker keep running after the run has ended.
"""

import gc
import os
import sys
from importlib import import_module
from typing import NoReturn

import msgspec

from dsprt_lab.launcher import child


class ForkRequest(msgspec.Struct):
    """The log file, the standard input and the sockets that one forked daemon is to have."""

    log: str
    stdin: int
    fds: list[int]


def _fork_daemons() -> None:
    with os.fdopen(os.dup(0), "rb") as stdin:
        requests = msgspec.json.decode(stdin.read(), type=list[ForkRequest])
    import_module("dsprt_node.daemon")
    sys.stdout.flush()
    # Keep the garbage collector away from the objects that exist now. It writes to each object that
    # it visits, which would make every fork copy the memory that they share.
    gc.freeze()
    for request in requests:
        pid = os.fork()
        if not pid:
            _run_as_daemon(request, [other for other in requests if other is not request])
        os.setpgid(pid, pid)
        os.write(1, b"\nforked %d\n" % pid)


def _run_as_daemon(request: ForkRequest, others: list[ForkRequest]) -> NoReturn:
    """In a new fork: set up the standard streams, close the other daemons' files, and run."""
    log = os.open(request.log, os.O_WRONLY | os.O_APPEND)
    for standard, fd in enumerate((request.stdin, log, log)):
        os.dup2(fd, standard)
    os.close(request.stdin)
    os.close(log)
    for other in others:
        for fd in (other.stdin, *other.fds):
            os.close(fd)
    child.main()


if __name__ == "__main__":
    _fork_daemons()
