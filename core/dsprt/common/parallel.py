"""Spread NumPy work over the cores."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from threading import Event
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

_abandoned: ContextVar[Event] = ContextVar("abandoned")
_controller = cache(ThreadpoolController)


def usable_cores() -> list[int]:
    if sys.platform == "linux":
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None = None
) -> Iterator[Result]:
    """Like map, on threads, with only a few results held at a time.

    NumPy releases the interpreter's lock, so threads scale, start at once, and need no
    `if __name__ == "__main__"` in a user's script.
    """
    workers, abandoned = workers or len(usable_cores()), Event()
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=_abandoned.set, initargs=(abandoned,))
    with _controller().limit(limits=1, user_api="blas"):
        try:
            for task in tasks:
                pending.append(pool.submit(work, task))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def checkpoint() -> None:
    """Call this in a task's long loop, so that Ctrl-C need not wait for the task to end."""
    if (abandoned := _abandoned.get(None)) and abandoned.is_set():
        raise KeyboardInterrupt
