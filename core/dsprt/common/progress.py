"""Long work says how far it has come. The library shows nothing itself: a command may."""

from collections.abc import Callable
from contextvars import ContextVar

watcher: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("watcher", default=None)


def report(what: str, done: int, total: int) -> None:
    show = watcher.get()
    if show:
        show(what, done, total)
