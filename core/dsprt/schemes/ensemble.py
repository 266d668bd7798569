"""The forms in which the simulator runs a scheme: all nodes, in many trials at once.

A scheme needs none of its own, since `NodeByNode` runs any. The built-in schemes have vectorised
ones, which are a hundred times faster, and which a test holds to the plain form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.graphs import Graph
from dsprt.graphs.weights import mixing_matrix
from dsprt.schemes.base import NodeInfo, Safeguards


@dataclass(frozen=True)
class Wiring:
    """The links that a scheme uses, with a consensus weight for each."""

    links: Graph
    weights: Floats
    q: int
    lone_weights: Floats | None = None
    seeding_rounds: int = 0
    stale_slots: int = 0
    """See `Safeguards` for these three."""

    def mixing(self) -> Floats:
        """The paper's W."""
        return mixing_matrix(self.links, self.weights)

    def node_infos(self) -> list[NodeInfo]:
        """For each node's first process."""
        by_edge = dict(zip(self.links.edges, self.weights.tolist(), strict=False))
        infos = []
        for node, neighbours in enumerate(self.links.neighbours):
            weights = {j: by_edge.get((min(node, j), max(node, j)), 0.0) for j in neighbours}
            lone_weight = None if self.lone_weights is None else float(self.lone_weights[node])
            safeguards = Safeguards(lone_weight, self.seeding_rounds, self.stale_slots)
            info = NodeInfo(node, len(self.links), weights, self.q, life=node)
            infos.append(replace(info, safeguards=safeguards))
        return infos


class Ensemble(ABC):
    """Every node's part, message by message. Arrays are [node or arc, trial]."""

    inherited: Floats

    @abstractmethod
    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        """Start a slot. Nodes that are not `awake` take no part in it."""

    @abstractmethod
    def payloads(self) -> tuple[Any, ...]:
        """A snapshot of what is sent in this sub-round: arrays whose last axis is the trial."""

    @abstractmethod
    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        """Deliver some of this sub-round's payloads, or of an earlier one's."""

    def end_sub_round(self) -> None:  # noqa: B027
        """Nothing more will be delivered in it."""

    @abstractmethod
    def restart(self, node: int) -> None: ...

    @abstractmethod
    def statistics(self) -> Floats: ...

    def keep(self, trials: Ints) -> None:
        """Forget all trials but these. State is whatever has two axes or more."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.ndim > 1:
                setattr(self, name, value.take(trials, axis=-1))


class SteppedNetwork(Protocol):
    """Every node's part, slot by slot."""

    @property
    def inherited(self) -> Floats | float: ...

    def step(self, llrs: Floats, slot: int) -> Floats:
        """Take each node's LLR and return its statistic, both shaped [node, trial]."""

    def keep(self, trials: Ints) -> None: ...


class ArcSums:
    """Sums an array over the arcs that end at each node."""

    def __init__(self, ends: Ints, size: int) -> None:
        self._size = size
        order = np.argsort(ends, kind="stable")
        rank = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
        layers = (order[rank == layer] for layer in range(rank.max(initial=-1) + 1))
        self._layers = [(ends[arcs], arcs) for arcs in layers]

    def __call__(self, values: Floats | Bools) -> Floats:
        sums: Floats = self._reduce(np.add, values, float)
        return sums

    def any(self, flags: Bools) -> Bools:
        found: Bools = self._reduce(np.logical_or, flags, bool)
        return found

    def max(self, values: Floats) -> Floats:
        """The largest value, or 0 if that is more."""
        largest: Floats = self._reduce(np.maximum, values, float)
        return largest

    def _reduce(self, operation: np.ufunc, values: Floats | Bools, dtype: type) -> Any:
        result: Any = np.zeros((self._size, values.shape[1]), dtype)
        for nodes, arcs in self._layers:  # No node comes twice in a layer.
            if len(nodes) == self._size:
                operation(result, values[arcs], out=result)
            else:
                result[nodes] = operation(result[nodes], values[arcs])
        return result


def opposite(by_arc: Floats) -> Floats:
    """For each arc, the value of the arc that runs the other way."""
    return np.roll(by_arc, len(by_arc) // 2, axis=0)
