"""Forked processes that do tasks for the threads of this one.

Each has a pipe of its own, which closes when it dies. The workers of a ProcessPoolExecutor share
one pipe, and if one dies halfway through sending a result, the pool waits for the rest forever.
"""

import multiprocessing
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from threading import Thread
from typing import Generic, TypeVar

from dsprt.errors import RunError

Task = TypeVar("Task")
Result = TypeVar("Result")


def can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


class Forks(Generic[Task, Result]):
    """The forks inherit `work`, so only its tasks, results and errors must be picklable."""

    def __init__(self, work: Callable[[Task], Result]) -> None:
        self._work = work
        self._processes: list[BaseProcess] = []
        self._idle: SimpleQueue[Connection] = SimpleQueue()

    def start(self, count: int) -> None:
        """Call this before starting the threads, so that no fork inherits a lock that is held."""
        context = multiprocessing.get_context("fork")
        for _ in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(self._work, theirs), daemon=True)
            with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                process.start()  # Python warns of a fork whenever any other thread exists.
            self._processes.append(process)
            self._idle.put(ours)

    def do(self, task: Task) -> Result:
        """Have an idle fork do the task. Raises the work's error, or RunError if the fork dies."""
        pipe = self._idle.get()
        try:
            pipe.send(task)
            result: Result
            result, error = pipe.recv()
        except (EOFError, OSError):
            raise RunError("A process that ran a plug-in has died. Try --workers 1.") from None
        finally:
            self._idle.put(pipe)
        if error:
            raise error
        return result

    def kill(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.join()


def _serve(work: Callable[[Task], Result], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    Thread(target=_end_with_parent, daemon=True).start()
    while True:
        task = pipe.recv()
        try:
            pipe.send((work(task), None))
        except Exception as error:
            error.add_note(f"In a forked process:\n{traceback.format_exc()}")
            pipe.send((None, error))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)
