"""Sensors that decide between two hypotheses together, with no fusion centre."""

from importlib import import_module
from typing import TYPE_CHECKING

from dsprt.errors import InputError, RunError

if TYPE_CHECKING:
    from dsprt.api import design, simulate

__all__ = ["InputError", "RunError", "design", "simulate"]
__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    # Loaded on first use, because a node daemon imports this package and needs neither.
    if name in __all__:
        return getattr(import_module("dsprt.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
