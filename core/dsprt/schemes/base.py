"""What a scheme provides: the same algebra for one live node and for the simulator's arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Protocol

import numpy as np
from msgspec import Meta

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.graphs import Graph

Finite = Annotated[float, Meta(ge=-1e100, le=1e100)]
Count = Annotated[int, Meta(ge=0, le=2**62)]


@dataclass(frozen=True)
class Wiring:
    """The links that a scheme uses, with a consensus weight for each."""

    links: Graph
    weights: Floats
    q: int
    lone_weights: Floats | None = None
    """For `ca` with calibrated thresholds: what each node's own LLRs count for while it hears
    nobody. None leaves the paper's recursion as it is."""
    seeding_rounds: int = 0
    """For `ca` with cusum: how many sub-rounds a node waits for a neighbour's estimate."""
    stale_slots: int = 0
    """With both of these: after how many slots without an exchange a node is seeded again."""


@dataclass(frozen=True)
class NodeInfo:
    """One node's part of the wiring, in one trial."""

    life: int
    size: int
    weights: Mapping[int, float]
    """By neighbour."""
    restarted: bool = False
    lone_weight: float | None = None
    seeding_rounds: int = 0
    stale_slots: int = 0


class Scheme(ABC):
    """One node's part in one trial. Neighbours are named by their index in the graph."""

    inherited = 0.0
    """The part of the statistic that a restarted node took over from its neighbours."""

    @abstractmethod
    def __init__(self, node: NodeInfo) -> None: ...

    @abstractmethod
    def add(self, llr: float, slot: int) -> None:
        """Take this node's own sample."""

    @abstractmethod
    def message(self, neighbour: int) -> Any:
        """What to send a neighbour in this sub-round."""

    @abstractmethod
    def receive(self, heard: Mapping[int, Any]) -> None:
        """End a sub-round with the newest payload of each neighbour that was heard."""

    @abstractmethod
    def neighbour_restarted(self, neighbour: int) -> None:
        """The neighbour is a new process, whose totals start from nothing."""

    @abstractmethod
    def statistic(self) -> float:
        """The node's statistic, on the summed-LLR scale."""


class Ensemble(ABC):
    """Every node's part in many trials, message by message. Arrays are [node or arc, trial]."""

    inherited: Floats

    @abstractmethod
    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None: ...

    @abstractmethod
    def add(self, llrs: Floats, slot: int, awake: Bools) -> None: ...

    @abstractmethod
    def payloads(self) -> tuple[Any, ...]:
        """A snapshot of what is sent in this sub-round: arrays whose last axis is the trial."""

    @abstractmethod
    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None: ...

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
    """A network in many trials, slot by slot."""

    @property
    def inherited(self) -> Floats | float: ...

    def step(self, llrs: Floats, slot: int) -> Floats:
        """Take each node's LLR and return its statistic, both shaped [node, trial]."""

    def keep(self, trials: Ints) -> None: ...


@dataclass(frozen=True)
class SchemeDefinition:
    """A way to pool evidence."""

    links: Callable[[Graph], Graph]
    agent: type[Scheme]
    payload: Any
    """The type that a payload must have on the wire."""
    ensemble: type[Ensemble]
    flawless: Callable[[Wiring], Callable[[int], SteppedNetwork]]
    """The fast form for a network without faults, prepared once and started for each block."""
    lags: Callable[[Wiring], Floats] | None
    """Slots by which node k's count of node l's samples lags, infinite if they never arrive.

    None if the statistic is not a plain sum of LLRs. Then Wald's bounds do not hold, and a late
    message is of no use.
    """
    cells: Callable[[Graph], int] = lambda links: len(links) + 2 * len(links.edges)
    """How many numbers the ensemble holds for one trial."""
    typical_payload: Callable[[int], Any] = lambda size: 0.0
    """A payload of the usual length in a network of this size."""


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
