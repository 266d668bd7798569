"""Spread work over the cores."""

import multiprocessing
import os
import signal
import sys
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextvars import ContextVar
from functools import cache
from threading import Event, Thread
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dsprt.errors import RunError

Task = TypeVar("Task")
Result = TypeVar("Result")

_abandoned: ContextVar[tuple[Event, ...]] = ContextVar("abandoned", default=())
"""One event for each `in_order` that this thread works for, directly or through another."""
_inherited_work: ContextVar[Callable[[Any], Any]] = ContextVar("work")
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
    workers, abandoned = workers or len(usable_cores()), Event()
    pending: deque[Future[Result]] = deque()
    _keep_freed_memory()
    pool: Executor
    if is_interpreted and workers > 1 and _can_fork():
        pool, work = _forked_pool(workers, work), _do_inherited_work
    else:
        threads = 1 if is_interpreted else workers
        events = (*_abandoned.get(), abandoned)
        pool = ThreadPoolExecutor(threads, initializer=_abandoned.set, initargs=(events,))
    with _controller().limit(limits=1, user_api="blas"):
        try:
            for task in tasks:
                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    pending.append(pool.submit(work, task))  # Python warns of each fork.
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BrokenExecutor:
            raise RunError("A process that ran a plug-in has died. Try --workers 1.") from None
        finally:
            abandoned.set()
            for process in list((getattr(pool, "_processes", None) or {}).values()):
                process.kill()
            pool.shutdown(cancel_futures=True)


def _keep_freed_memory() -> None:
    """Stop glibc from giving each large array's pages back to the kernel, only to ask again.

    It keeps freed blocks up to the size of the largest that it has seen freed. This one is never
    written to, so it takes no memory.
    """
    np.empty(30_000_000, np.uint8)


def _can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _forked_pool(workers: int, work: Callable[[Task], Result]) -> Executor:
    """Forks inherit `work`, which need not be picklable for that."""
    context = multiprocessing.get_context("fork")
    return ProcessPoolExecutor(workers, context, initializer=_start_fork, initargs=(work,))


def _start_fork(work: Callable[[Task], Result]) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    _inherited_work.set(work)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    Thread(target=end_with_parent, daemon=True).start()


def _do_inherited_work(task: Any) -> Any:
    return _inherited_work.get()(task)


def checkpoint() -> None:
    """Call this in a task's long loop, so that Ctrl-C need not wait for the task to end."""
    if any(abandoned.is_set() for abandoned in _abandoned.get()):
        raise KeyboardInterrupt
