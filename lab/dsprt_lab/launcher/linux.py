"""Process settings made through Linux's prctl(2). On other systems these functions do nothing."""

import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SET_PDEATHSIG, _SET_NAME, _SET_CHILD_SUBREAPER, _GET_CHILD_SUBREAPER = 1, 15, 36, 37
_adopting = threading.Lock()


def _prctl(option: int, argument: object) -> bool:
    return sys.platform == "linux" and not ctypes.CDLL(None).prctl(option, argument)


def wake_when_orphaned() -> None:
    """Have the kernel send this process SIGCONT when its parent dies."""
    _prctl(_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))


def set_process_name(name: str) -> None:
    """Set the name that `ps` and `top` show. Only its first 15 bytes are kept."""
    _prctl(_SET_NAME, name.encode())


@contextmanager
def adopting_orphans() -> Iterator[bool]:
    """Within this block, when a child process exits, its own children become ours.

    Yields whether the system supports that (Linux calls it being a child subreaper).
    """
    before = ctypes.c_int()
    with _adopting:
        is_known = _prctl(_GET_CHILD_SUBREAPER, ctypes.byref(before))
        try:
            yield is_known and _prctl(_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
        finally:
            _prctl(_SET_CHILD_SUBREAPER, ctypes.c_ulong(before.value))
