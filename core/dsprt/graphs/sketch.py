"""A graph as a file gives it, before it is tidied and checked."""

from dataclasses import dataclass, field


@dataclass
class Sketch:
    nodes: list[str] = field(default_factory=list)
    links: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    arcs: list[tuple[str, str]] = field(default_factory=list)
    """Links that the file gives with a direction, from the first node to the second."""


class MalformedError(ValueError):
    """What is wrong inside a graph file. The loader adds the file's name."""
