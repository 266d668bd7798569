"""Sensors that decide between two hypotheses together, with no fusion centre."""

from importlib import import_module
from typing import TYPE_CHECKING

from dsprt.errors import InputError, RunError

if TYPE_CHECKING:
    from dsprt.api import check, design, simulate
    from dsprt.pipeline.models.base import Context, Model
    from dsprt.pipeline.schemes.base import ArrayScheme, Scheme

__all__ = [
    "ArrayScheme",
    "Context",
    "InputError",
    "Model",
    "RunError",
    "Scheme",
    "check",
    "design",
    "simulate",
]
__version__ = "1.0.0"


def __getattr__(name: str) -> object:
    # Loaded on first use, because a node daemon imports this package and needs few of them.
    if name in __all__:
        homes = {"Context": "pipeline.models.base", "Model": "pipeline.models.base"}
        homes |= {"ArrayScheme": "pipeline.schemes.base", "Scheme": "pipeline.schemes.base"}
        module = homes.get(name, "api")
        return getattr(import_module(f"dsprt.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
