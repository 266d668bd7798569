"""Graphs by name, such as `ring:12,2`."""

import math
from collections.abc import Callable, Iterable
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dsprt.errors import InputError, suggestion
from dsprt.inputs.graphs.raw_graph import RawGraph
from dsprt.inputs.scenario.topology_names import parts_of
from dsprt.limits import MAX_EDGES, MAX_NODES
from dsprt.network.geometric import Movement, Points
from dsprt.network.graph import Edge

_FEWEST_DRAWS, _MOST_DRAWS, _PAIRS_TRIED = 20, 5000, 10**8
"""The search for connected points gives up after about a second."""


class GraphGenerator(NamedTuple):
    usage: str
    make: Callable[..., Iterable[Edge]]
    size: Callable[..., tuple[int, int]]
    """Gives the number of nodes and an upper bound on the edges, without building the graph."""


def _ring(n: int, m: int = 1) -> Iterable[Edge]:
    return [(k, (k + step) % n) for k in range(n) for step in range(1, min(m, n - 1) + 1)]


def _grid(rows: int, columns: int) -> Iterable[Edge]:
    across = [(k, k + 1) for k in range(rows * columns) if (k + 1) % columns]
    return across + [(k, k + columns) for k in range((rows - 1) * columns)]


def _small_world(n: int, m: int, seed: int = 1) -> Iterable[Edge]:
    """Newman and Watts's graph: a ring, plus about one random shortcut for every five links."""
    import networkx as nx  # Only here, since importing it is a quarter of a command's start.

    return list(nx.newman_watts_strogatz_graph(n, min(2 * m, n), 0.2, seed).edges)


_GEOMETRIC = "geometric:N,RADIUS or geometric:N,RADIUS,SEED"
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


USAGES = {name: generator.usage for name, generator in GENERATORS.items()} | {
    "geometric": _GEOMETRIC
}


def geometric_of(topology: str) -> Movement:
    """The points that `geometric:N,RADIUS,SEED` names. Raises InputError."""
    try:
        size, radius, *rest = parts_of(topology)[1].split(",")
        (seed,) = rest or ["1"]
        movement = Movement(int(size), float(radius), int(seed))
        if not (movement.size > 0 and 0 < movement.radius <= 1e6 and 0 <= movement.seed < 2**63):
            raise ValueError
    except ValueError:
        usage = f"write it as {_GEOMETRIC}, with numbers above 0, such as geometric:30,0.3"
        raise InputError(f"network.topology = {topology!r}: {usage}.") from None
    check_size(topology, movement.size, 0)
    return movement


def _geometric(topology: str) -> RawGraph:
    """The first of the seed's sets of points that is connected."""
    movement = replace(geometric_of(topology), starts_connected=False)
    draws = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _PAIRS_TRIED // movement.size**2))
    for draw in range(draws):
        points = Points(movement, 0, [draw])
        if points.are_connected()[0]:
            is_linked = np.triu(points.in_range(1)[..., 0], 1)
            check_size(topology, movement.size, int(is_linked.sum()))
            links = [(str(one), str(other)) for one, other in np.argwhere(is_linked).tolist()]
            places = [(x, y) for x, y in points.at(1)[..., 0].T.tolist()]
            return RawGraph([*map(str, range(movement.size))], links, points=places)
    raise InputError(
        f"{topology} was not connected in any of {draws:,} draws. {radius_advice(movement.size)}"
    )


def radius_advice(size: int) -> str:
    """Penrose's threshold for a connected graph, with a margin for the square's edges."""
    return f"Raise the radius to about {math.sqrt((math.log(size) + 2.5) / math.pi / size):.2g}."


def generate(topology: str, directed: bool = False) -> RawGraph:
    """The graph that a topology names, with nodes numbered from 0."""
    name, arguments = parts_of(topology)
    if name not in USAGES:
        raise InputError(f"network.topology = {topology!r}: {suggestion(name, USAGES)}")
    if directed and name != "ring":
        raise InputError(f"network.directed is for a ring or for given links, not for {topology}.")
    if name == "geometric":
        return _geometric(topology)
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
    pairs = generator.make(*numbers)
    if not directed:
        pairs = {(min(pair), max(pair)) for pair in pairs}
    links = [(str(one), str(other)) for one, other in pairs]
    return RawGraph([*map(str, range(nodes))], links)


def check_size(topology: object, nodes: int, edges: int) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "links")):
        if count > limit:
            raise InputError(f"{topology} has {count:,} {what}, above the limit of {limit:,}.")
