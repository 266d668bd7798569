"""Spanning trees of small mean distance."""

import numpy as np

from dsprt.common.arrays import Ints
from dsprt.network.graph import Edge, Graph

_ROOTS_TRIED = 32
_MAX_NODES_IMPROVED = 300


def short_tree(graph: Graph) -> Graph:
    """The best breadth-first tree from a central root, improved by swapping single edges.

    Finding the very best is NP-hard; the best breadth-first tree is within a factor of two.
    """
    roots = np.argsort(graph.hops.sum(axis=1), kind="stable")[:_ROOTS_TRIED]
    _, edges = min(_breadth_first(graph, int(root)) for root in roots)
    if len(graph) <= _MAX_NODES_IMPROVED:
        _improve(graph, edges)
    return Graph(graph.ids, sorted((min(edge), max(edge)) for edge in edges))


def _breadth_first(graph: Graph, root: int) -> tuple[int, list[Edge]]:
    """A breadth-first tree from `root`: the sum of all distances in it, and its edges.

    Of its possible parents, each node takes the one that has the largest subtree so far.
    """
    depth = graph.hops[root].tolist()
    size, edges, total = [1] * len(graph), [], 0
    for node in sorted(range(len(graph)), key=depth.__getitem__, reverse=True)[:-1]:
        parents = (other for other in graph.neighbours[node] if depth[other] < depth[node])
        parent = max(parents, key=size.__getitem__)
        size[parent] += size[node]
        total += size[node] * (len(graph) - size[node])
        edges.append((parent, node))
    return total, edges


def _improve(graph: Graph, edges: list[Edge]) -> None:
    """Take out each edge and rejoin the two parts at the best place, until nothing moves."""
    hops: Ints = Graph(graph.ids, edges).hops
    senders, receivers = graph.arcs
    moved = True
    while moved:
        moved = False
        for index, (one, other) in enumerate(edges):
            near = hops[one] < hops[other]
            far = ~near
            # If near node u is joined to far node v, the sum of all distances is cost[u] + cost[v]
            # plus a constant. A node's cost is the sum of its distances within its own part, times
            # the size of the other part.
            cost = np.where(near, far.sum() * (hops @ near), near.sum() * (hops @ far))
            bridges = np.flatnonzero(near[senders] & far[receivers])
            best = bridges[np.argmin(cost[senders[bridges]] + cost[receivers[bridges]])]
            u, v = int(senders[best]), int(receivers[best])
            if cost[u] + cost[v] < cost[one] + cost[other]:
                edges[index], moved = (u, v), True
                across = hops[u, near][:, None] + 1 + hops[v, far]
                hops[np.ix_(near, far)], hops[np.ix_(far, near)] = across, across.T
