"""The network's graph. This package can be imported without networkx, to keep daemons small."""

from dsprt.graphs.graph import Edge, Graph

__all__ = ["Edge", "Graph"]
