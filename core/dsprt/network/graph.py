"""A graph small and plain enough for a daemon to hold."""

from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from dsprt.common.arrays import Bools, Floats, Ints

Edge = tuple[int, int]
ARC_BASE = 2**16


class Graph(Struct, frozen=True, dict=True, omit_defaults=True):
    """Named nodes and their links. Everywhere inside dsprt, a node is its index in `ids`."""

    ids: list[str]
    edges: list[Edge]
    """Every link that can ever exist, whichever way it works."""
    one_way: list[Edge] = []
    """Of those, the ones that carry messages only from the first node here to the second."""
    points: list[tuple[float, float]] = []
    """Where the nodes stand in the unit square, if that is known."""

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def neighbours(self) -> list[list[int]]:
        result: list[list[int]] = [[] for _ in self.ids]
        for one, other in self.edges:
            result[one].append(other)
            result[other].append(one)
        return [sorted(nodes) for nodes in result]

    @cached_property
    def hears(self) -> list[list[int]]:
        """For each node, the neighbours whose messages can reach it."""
        one_way = set(self.one_way)
        return [[j for j in own if (k, j) not in one_way] for k, own in enumerate(self.neighbours)]

    @cached_property
    def sends_to(self) -> list[list[int]]:
        one_way = set(self.one_way)
        return [[j for j in own if (j, k) not in one_way] for k, own in enumerate(self.neighbours)]

    @cached_property
    def arcs(self) -> tuple[Ints, Ints]:
        """Senders and receivers of both directions. Arcs e and e + len(edges) are opposite."""
        one, other = np.array(self.edges, dtype=np.int64).reshape(-1, 2).T
        return np.concatenate((one, other)), np.concatenate((other, one))

    @cached_property
    def carries(self) -> Bools:
        """For each arc, whether it carries messages. One against a one-way link does not."""
        is_against = np.zeros((len(self), len(self)), dtype=bool)
        for sender, receiver in self.one_way:
            is_against[receiver, sender] = True
        carries: Bools = ~is_against[self.arcs]
        return carries

    @cached_property
    def hops(self) -> Ints:
        """[receiver, sender]: the length of the shortest path."""
        result = np.zeros((len(self), len(self)), dtype=np.int64)
        for node in range(len(self)):
            lengths = hops_from(node, self.hears)
            result[node, list(lengths)] = list(lengths.values())
        return result

    def parts(self) -> list[list[int]]:
        """The nodes of each connected part, the largest part first. Directions are ignored."""
        parts, left = [], set(range(len(self)))
        while left:
            parts.append(sorted(hops_from(min(left), self.neighbours)))
            left.difference_update(parts[-1])
        return sorted(parts, key=len, reverse=True)

    def without_one_way(self) -> "Graph":
        if not self.one_way:
            return self
        left_out = {*self.one_way, *(arc[::-1] for arc in self.one_way)}
        edges = [edge for edge in self.edges if edge not in left_out]
        return Graph(self.ids, edges, points=self.points)

    def laplacian(self, weights: Floats | float = 1.0) -> Floats:
        """Degrees minus adjacency, with one weight for each edge."""
        result = np.zeros((len(self), len(self)))
        result[self.arcs] = -np.tile(np.broadcast_to(weights, len(self.edges)), 2)
        result -= np.diag(result.sum(axis=1))
        return result


def hops_from(start: int, next_nodes: list[list[int]]) -> dict[int, int]:
    """The fewest steps to each node that can be reached."""
    hops, queue = {start: 0}, [start]
    for node in queue:
        if len(hops) == len(next_nodes):
            break
        for other in next_nodes[node]:
            if other not in hops:
                hops[other] = hops[node] + 1
                queue.append(other)
    return hops


def arc_number(sender: ArrayLike, receiver: ArrayLike) -> Ints:
    """It names a direction of a link, whatever other links there are."""
    return np.asarray(sender, dtype=np.int64) * ARC_BASE + np.asarray(receiver, dtype=np.int64)
