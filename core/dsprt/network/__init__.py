"""The graph, and the faults that befall its links, nodes and sensors."""

from dsprt.network.graph import Edge, Graph

__all__ = ["Edge", "Graph"]
