"""The network's graph. This package can be imported without networkx, to keep daemons small."""

import re

from dsprt.graphs.graph import Edge, Graph

__all__ = ["Edge", "Graph", "is_generated"]


def is_generated(topology: str) -> bool:
    """Whether a topology names a generator, as `ring:12,2` does, and not a file."""
    return re.fullmatch(r"\s*[A-Za-z][A-Za-z-]+\s*:[^/\\]*", topology) is not None
