"""Graphs by name, such as `ring:12,2`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx

from dsprt.errors import InputError, suggestion
from dsprt.limits import MAX_EDGES, MAX_NODES


class GraphGenerator(NamedTuple):
    usage: str
    make: Callable[..., Any]
    size: Callable[..., tuple[int, int]]
    """Gives the number of nodes and an upper bound on the edges, without building the graph."""


def _ring(n: int, m: int = 1) -> Any:
    return nx.circulant_graph(n, list(range(1, min(m, n // 2) + 1)))


def _grid(rows: int, columns: int) -> Any:
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns), ordering="sorted")


def _small_world(n: int, m: int, seed: int = 1) -> Any:
    """Newman and Watts's graph: a ring, plus about one random shortcut for every five links."""
    return nx.newman_watts_strogatz_graph(n, min(2 * m, n), 0.2, seed)


GENERATORS = {
    "ring": GraphGenerator("ring:N or ring:N,M", _ring, lambda n, m=1: (n, n * min(m, n // 2))),
    "line": GraphGenerator("line:N", nx.path_graph, lambda n: (n, n)),
    "star": GraphGenerator("star:N", lambda n: nx.star_graph(n - 1), lambda n: (n, n)),
    "complete": GraphGenerator("complete:N", nx.complete_graph, lambda n: (n, math.comb(n, 2))),
    "grid": GraphGenerator("grid:R,C", _grid, lambda r, c: (r * c, 2 * r * c)),
    "small-world": GraphGenerator(
        "small-world:N,M or small-world:N,M,SEED",
        _small_world,
        lambda n, m, seed=1: (n, n * min(m, n // 2)),
    ),
}


def generate(topology: str) -> Any:
    """The networkx graph that a topology names, with nodes numbered from 0."""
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
    return generator.make(*numbers)


def check_size(topology: object, nodes: int, edges: int) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "links")):
        if count > limit:
            raise InputError(f"{topology} has {count:,} {what}, above the limit of {limit:,}.")
