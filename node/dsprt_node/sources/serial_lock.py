"""Keep a serial port to one reader. Two would each get some of the bytes, and both would misread.

Three checks are needed, because none finds every other reader. A lock on the device file stops
programs that ask for the lock, even root's. The terminal's exclusive mode belongs to the device, so
it also works through another device file, such as a container's. A program that uses neither is
found by searching /proc.
"""

import errno
import fcntl
import os
import sys
import termios
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_TIOCGEXCL = 0x80045440
"""Linux's request for whether a terminal is in exclusive mode. `termios` has no name for it."""
_PTY_MAJORS = range(136, 144)
"""Linux's device numbers for pseudo-terminals."""


@contextmanager
def reserved(path: str) -> Iterator[Callable[[], None]]:
    """Raises OSError if the port has a reader, without changing its settings or its input.

    Call the result once the port is open: from then on only root can open it.
    """
    with ExitStack() as stack:
        try:
            port = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            stack.callback(os.close, port)
            fcntl.flock(port, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EBUSY, errno.EWOULDBLOCK):
                raise _in_use(path) from None
            raise
        device = os.fstat(port).st_rdev
        is_pty = os.major(device) in _PTY_MAJORS

        def refuse_if_exclusive() -> None:
            if _is_exclusive(port):
                raise _in_use(path)

        def keep_others_out() -> None:
            refuse_if_exclusive()  # Another container may have started at the same moment.
            # A pseudo-terminal would stay exclusive after a kill, and refuse the restarted node.
            if not is_pty:
                fcntl.ioctl(port, termios.TIOCEXCL)
                stack.callback(_end_exclusive_mode, port)

        refuse_if_exclusive()
        reader = _other_reader(device, is_pty)
        if reader:
            raise _in_use(path, reader)
        yield keep_others_out


def _in_use(path: str, reader: str = "another node, probe or program") -> OSError:
    why = f"the port is in use by {reader}, and two readers would each get part of every line"
    return OSError(errno.EBUSY, why, path)


def _is_exclusive(port: int) -> bool:
    if sys.platform != "linux" or not os.isatty(port):
        return False
    return any(fcntl.ioctl(port, _TIOCGEXCL, bytes(4)))


def _end_exclusive_mode(port: int) -> None:
    with suppress(OSError):  # The device may be unplugged.
        fcntl.ioctl(port, termios.TIOCNXCL)


def _other_reader(device: int, is_pty: bool) -> str | None:
    """Only root sees the open files of other users."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            files = () if int(process.name) == os.getpid() else (process / "fd").iterdir()
            if any(_reads(file, device, is_pty) for file in files):
                return f"{(process / 'comm').read_text().strip()} (process {process.name})"
    return None


def _reads(file: Path, device: int, is_pty: bool) -> bool:
    """The permissions of a link in /proc/PID/fd say how the file was opened."""
    try:
        if not file.readlink().is_relative_to("/dev") or file.stat().st_rdev != device:
            return False
        mode = file.lstat().st_mode
    except OSError:
        return False
    # The program that made a pseudo-terminal often keeps it open both ways, and never reads it.
    return bool(mode & 0o400) and not (is_pty and mode & 0o200)
