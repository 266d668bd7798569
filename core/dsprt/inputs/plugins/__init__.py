"""Users' own schemes and model families. Only a process's own scenario can name their code."""

from dsprt.inputs.plugins.registry import Plugins

__all__ = ["Plugins"]
