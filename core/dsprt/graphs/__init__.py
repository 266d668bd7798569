"""Who talks to whom. Importing this package does not import networkx, which daemons do without."""

import re

from dsprt.graphs.graph import Edge, Graph

__all__ = ["Edge", "Graph", "is_generated"]


def is_generated(topology: str) -> bool:
    """Whether a topology names a generator, as `ring:12,2` does, and not a file."""
    return re.fullmatch(r"\s*[A-Za-z][A-Za-z-]+\s*:[^/\\]*", topology) is not None
