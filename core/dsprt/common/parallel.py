"""Spread work over the cores."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from threading import Event
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dsprt.common.forks import Forks, can_fork

Task = TypeVar("Task")
Result = TypeVar("Result")

_abandoned: ContextVar[tuple[Event, ...]] = ContextVar("abandoned", default=())
"""One event for each `in_order` that this thread works for, directly or through another."""
_controller = cache(ThreadpoolController)


def usable_cores() -> list[int]:
    if sys.platform == "linux":
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def in_order(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    workers: int | None = None,
    is_interpreted: bool = False,
) -> Generator[Result, None, None]:
    """Like map, on all cores, with only a few results held at a time.

    NumPy releases the interpreter's lock, so threads serve most work. Work that `is_interpreted`
    holds that lock, and gets forked processes on Linux. Neither kind needs an
    `if __name__ == "__main__"` in a user's script.
    """
    workers = workers or len(usable_cores())
    abandoned = Event()
    pending: deque[Future[Result]] = deque()
    _keep_freed_memory()
    forks = Forks(work)
    is_forked = is_interpreted and workers > 1 and can_fork()
    threads = 1 if is_interpreted and not is_forked else workers
    events = (*_abandoned.get(), abandoned)
    pool = ThreadPoolExecutor(threads, initializer=_abandoned.set, initargs=(events,))
    with _controller().limit(limits=1, user_api="blas"):
        try:
            if is_forked:
                forks.start(workers)
            for task in tasks:
                pending.append(pool.submit(forks.do if is_forked else work, task))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
            forks.kill()
            pool.shutdown(cancel_futures=True)


def _keep_freed_memory() -> None:
    """Stop glibc from giving each large array's pages back to the kernel, only to ask again.

    It keeps freed blocks up to the size of the largest that it has seen freed. This one is never
    written to, so it takes no memory.
    """
    np.empty(30_000_000, np.uint8)


def checkpoint() -> None:
    """Call this in a task's long loop, so that Ctrl-C need not wait for the task to end."""
    if any(abandoned.is_set() for abandoned in _abandoned.get()):
        raise KeyboardInterrupt
