"""Where to draw each node."""

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.network import Graph

_STEPS = 150


def is_ring(graph: Graph) -> bool:
    size = len(graph)
    if graph.points:
        return False
    return size < 3 or all((node + 1) % size in graph.neighbours[node] for node in range(size))


def positions(graph: Graph) -> list[list[float]]:
    """Each node's position in the unit square, with y downwards.

    Nodes whose places are known stand there, and a ring is drawn as a circle. Any other graph is
    laid out by stress majorization, so that distances follow the numbers of hops. networkx has such
    a layout too, but it needs SciPy.
    """
    if graph.points:
        return on_screen(np.array(graph.points).T)
    angles = 2 * np.pi * np.arange(len(graph)) / len(graph)
    points = np.column_stack((np.sin(angles), -np.cos(angles)))
    if is_ring(graph):
        circle: list[list[float]] = ((points + 1) / 2).round(4).tolist()
        return circle
    hops = Graph(graph.ids, graph.edges).hops.astype(float)
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh((centred.mean(axis=1, keepdims=True) - centred) / 2)
    points = vectors[:, -2:] * np.sqrt(np.abs(values[-2:])) + points / 5
    pull = np.divide(1, hops**2, out=np.zeros(hops.shape), where=hops > 0)[..., None]
    for _ in range(_STEPS):
        apart = points[:, None] - points
        wanted = points + apart * (hops / np.linalg.norm(apart, axis=2).clip(min=1e-9))[..., None]
        points = (points + (pull * wanted).sum(axis=1) / pull.sum(axis=1)) / 2
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    placed: list[list[float]] = (points / np.abs(points).max() / 2 + 0.5).round(4).tolist()
    return placed


def on_screen(places: Floats) -> list[list[float]]:
    """From [x or y, node], with y upwards."""
    points: list[list[float]] = np.column_stack((places[0], 1 - places[1])).round(4).tolist()
    return points
