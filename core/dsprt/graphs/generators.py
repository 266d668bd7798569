"""Graphs by name, such as `ring:12,2`."""

import math
from collections.abc import Callable, Iterable
from itertools import combinations, pairwise
from typing import NamedTuple

from dsprt.errors import InputError, suggestion
from dsprt.graphs.graph import Edge
from dsprt.graphs.raw_graph import RawGraph
from dsprt.limits import MAX_EDGES, MAX_NODES


class GraphGenerator(NamedTuple):
    usage: str
    make: Callable[..., Iterable[Edge]]
    size: Callable[..., tuple[int, int]]
    """Gives the number of nodes and an upper bound on the edges, without building the graph."""


def _ring(n: int, m: int = 1) -> Iterable[Edge]:
    pairs = ((k, (k + step) % n) for k in range(n) for step in range(1, min(m, n // 2) + 1))
    return {(min(pair), max(pair)) for pair in pairs}


def _grid(rows: int, columns: int) -> Iterable[Edge]:
    across = [(k, k + 1) for k in range(rows * columns) if (k + 1) % columns]
    return across + [(k, k + columns) for k in range((rows - 1) * columns)]


def _small_world(n: int, m: int, seed: int = 1) -> Iterable[Edge]:
    """Newman and Watts's graph: a ring, plus about one random shortcut for every five links."""
    import networkx as nx  # Only here, since importing it is a quarter of a command's start.

    return list(nx.newman_watts_strogatz_graph(n, min(2 * m, n), 0.2, seed).edges)


GENERATORS = {
    "ring": GraphGenerator("ring:N or ring:N,M", _ring, lambda n, m=1: (n, n * min(m, n // 2))),
    "line": GraphGenerator("line:N", lambda n: pairwise(range(n)), lambda n: (n, n)),
    "star": GraphGenerator("star:N", lambda n: [(0, k) for k in range(1, n)], lambda n: (n, n)),
    "complete": GraphGenerator(
        "complete:N", lambda n: combinations(range(n), 2), lambda n: (n, math.comb(n, 2))
    ),
    "grid": GraphGenerator("grid:R,C", _grid, lambda r, c: (r * c, 2 * r * c)),
    "small-world": GraphGenerator(
        "small-world:N,M or small-world:N,M,SEED",
        _small_world,
        lambda n, m, seed=1: (n, n * min(m, n // 2)),
    ),
}


def generate(topology: str) -> RawGraph:
    """The graph that a topology names, with nodes numbered from 0."""
    name, _, arguments = (part.strip().lower() for part in topology.partition(":"))
    if name not in GENERATORS:
        raise InputError(f"network.topology = {topology!r}: {suggestion(name, GENERATORS)}")
    generator = GENERATORS[name]
    try:
        numbers = [int(number) for number in arguments.split(",")]
        if min(numbers[:2]) < 1:
            raise ValueError
        nodes, edges = generator.size(*numbers)
    except (TypeError, ValueError):
        usage = f"write it as {generator.usage}, with whole numbers from 1"
        raise InputError(f"network.topology = {topology!r}: {usage}.") from None
    check_size(topology, nodes, edges)
    links = [(str(one), str(other)) for one, other in generator.make(*numbers)]
    return RawGraph([*map(str, range(nodes))], links)


def check_size(topology: object, nodes: int, edges: int) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "links")):
        if count > limit:
            raise InputError(f"{topology} has {count:,} {what}, above the limit of {limit:,}.")
