"""A graph as a file gives it, before self-loops and parallel links are removed."""

from dataclasses import dataclass, field

from dsprt.inputs.text.spelling import one_spelling


@dataclass
class RawGraph:
    nodes: list[str] = field(default_factory=list)
    links: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    arcs: list[tuple[str, str]] = field(default_factory=list)
    """Links that the file gives with a direction, from the first node to the second."""
    points: list[tuple[float, float]] = field(default_factory=list)
    """Where the `nodes` stand in the unit square, if that is known."""
    keeps_order: bool = True
    """Whether the two ends of each of `links` are in the file's order."""

    def unify_spellings(self) -> None:
        """Make one node of ids that differ only in their Unicode form."""
        ends = (end for link in (*self.links, *self.arcs) for end in link)
        usual = one_spelling([*self.nodes, *ends])
        self.nodes = [usual[name] for name in self.nodes]
        self.links = [(usual[one], usual[other]) for one, other in self.links]
        self.arcs = [(usual[one], usual[other]) for one, other in self.arcs]


class MalformedError(ValueError):
    """What is wrong inside a graph file. The loader adds the file's name."""
