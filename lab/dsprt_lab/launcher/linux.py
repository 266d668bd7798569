"""What the launcher asks of Linux's prctl(2). Elsewhere it does without."""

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
    _prctl(_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))


def set_process_name(name: str) -> None:
    """For `ps` and `top`, which show its first 15 bytes."""
    _prctl(_SET_NAME, name.encode())


@contextmanager
def adopting_orphans() -> Iterator[bool]:
    """Within this, the children of a child that ends become ours. Yields whether that is so."""
    before = ctypes.c_int()
    with _adopting:
        is_known = _prctl(_GET_CHILD_SUBREAPER, ctypes.byref(before))
        try:
            yield is_known and _prctl(_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
        finally:
            _prctl(_SET_CHILD_SUBREAPER, ctypes.c_ulong(before.value))
