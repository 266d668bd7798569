"""The `dsprt` command, and live and stored runs from Python."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dsprt_lab.api import load, run, sweep

__all__ = ["load", "run", "sweep"]


def __getattr__(name: str) -> object:
    # These are imported on first use, because a node daemon imports this package too and
    # must stay small.
    if name in __all__:
        return getattr(import_module("dsprt_lab.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
