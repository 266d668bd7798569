"""A graph small and plain enough for a daemon to hold."""

from functools import cached_property

import numpy as np
from msgspec import Struct

from dsprt.common.arrays import Floats, Ints

Edge = tuple[int, int]


class Graph(Struct, frozen=True, dict=True):
    """Named nodes and undirected edges. Everywhere inside dsprt, a node is its index in `ids`."""

    ids: list[str]
    edges: list[Edge]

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
    def arcs(self) -> tuple[Ints, Ints]:
        """Senders and receivers of both directions. Arcs e and e + len(edges) are opposite."""
        one, other = np.array(self.edges, dtype=np.int64).reshape(-1, 2).T
        return np.concatenate((one, other)), np.concatenate((other, one))

    @cached_property
    def hops(self) -> Ints:
        """The length of the shortest path between each pair of nodes."""
        result = np.zeros((len(self), len(self)), dtype=np.int64)
        for node in range(len(self)):
            lengths = self._hops_from(node)
            result[node, list(lengths)] = list(lengths.values())
        return result

    def parts(self) -> list[list[int]]:
        """The nodes of each connected part, the largest part first."""
        parts, left = [], set(range(len(self)))
        while left:
            parts.append(sorted(self._hops_from(min(left))))
            left.difference_update(parts[-1])
        return sorted(parts, key=len, reverse=True)

    def _hops_from(self, start: int) -> dict[int, int]:
        hops, queue = {start: 0}, [start]
        for node in queue:
            if len(hops) == len(self):
                break
            for neighbour in self.neighbours[node]:
                if neighbour not in hops:
                    hops[neighbour] = hops[node] + 1
                    queue.append(neighbour)
        return hops

    def laplacian(self, weights: Floats | float = 1.0) -> Floats:
        """Degrees minus adjacency, with one weight for each edge."""
        result = np.zeros((len(self), len(self)))
        result[self.arcs] = -np.tile(np.broadcast_to(weights, len(self.edges)), 2)
        result -= np.diag(result.sum(axis=1))
        return result
