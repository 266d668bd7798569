"""The forms in which the simulator runs a scheme: all nodes, in many trials at once.

`NodeByNode` runs any `Scheme`, and `ArrayEnsemble` any `ArrayScheme`. The built-in schemes have
vectorised forms of their own, which are faster still, and which a test holds to the plain form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dsprt.common.arrays import Bits, Bools, Floats, Ints
from dsprt.network import Graph
from dsprt.network.faults.corruption import Noise
from dsprt.network.weights import mixing_matrix
from dsprt.pipeline.schemes.base import BySensor, NodeInfo, Safeguards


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
    skews: Floats | None = None
    """For each edge, if W is not symmetric: see `mixing_matrix`."""

    def arc_weights(self) -> tuple[Floats, Floats | None]:
        """The symmetric part and the skew of each arc's weight at its receiver, as columns."""
        skews = None if self.skews is None else np.concatenate((-self.skews, self.skews))[:, None]
        return np.tile(self.weights, 2)[:, None], skews

    def mixing(self) -> Floats:
        """The paper's W."""
        return mixing_matrix(self.links, self.weights, self.skews)

    @cached_property
    def entries_lacking(self) -> Ints:
        """[node, n]: the sensors that it has not yet heard of, summed over n sub-rounds."""
        hops = self.links.hops.astype(np.int64)
        at_distance = np.array([np.bincount(own, minlength=hops.max() + 1) for own in hops])
        unheard = len(hops) - at_distance.cumsum(axis=1)
        lacking: Ints = unheard.cumsum(axis=1) - unheard
        return lacking

    def node_infos(self) -> list[NodeInfo]:
        """For each node's first process."""
        edges, size = self.links.edges, len(self.links)
        weights = dict(zip(edges, self.weights.tolist(), strict=False))
        weights |= {(j, i): weight for (i, j), weight in weights.items()}
        skews = {} if self.skews is None else dict(zip(edges, self.skews.tolist(), strict=True))
        skews |= {(j, i): -skew for (i, j), skew in skews.items()}
        infos = []
        for i, neighbours in enumerate(self.links.neighbours):
            own_skews = {j: skews[i, j] for j in neighbours} if skews else {}
            own = {j: weights.get((i, j), 0.0) + own_skews.get(j, 0.0) for j in neighbours}
            lone_weight = None if self.lone_weights is None else float(self.lone_weights[i])
            safeguards = Safeguards(lone_weight, self.seeding_rounds, self.stale_slots)
            info = NodeInfo(i, size, own, self.q, life=i, skews=own_skews, safeguards=safeguards)
            only_heard = frozenset(neighbours) - set(self.links.sends_to[i])
            only_sent_to = frozenset(neighbours) - set(self.links.hears[i])
            infos.append(replace(info, only_heard=only_heard, only_sent_to=only_sent_to))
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

    def traffic(self, payloads: tuple[Any, ...], is_counted: Bools) -> tuple[int, int]:
        """The messages and bytes on these arcs in these trials. Only if their sizes vary."""
        raise NotImplementedError

    def corrupted(self, payloads: tuple[Any, ...], noise: Noise) -> tuple[Any, ...]:
        """This serves if a message is one float."""
        return (payloads[0] + noise.of(0),)

    def use_weights(self, weights: Floats) -> None:  # noqa: B027
        """Those of the next slot, by arc, if the nodes move."""

    def use_keys(self, keys: Bits) -> None:  # noqa: B027
        """Take the next slot's random numbers from these streams, and not from the trials' own."""

    def end_sub_round(self) -> None:  # noqa: B027
        """Nothing more will be delivered in it."""

    @abstractmethod
    def restart(self, node: int) -> None: ...

    @abstractmethod
    def statistics(self) -> Floats: ...

    def by_sensor(self) -> BySensor:
        """[node, trial, sensor]. Only for a scheme that is separable."""
        raise NotImplementedError

    def keep(self, trials: Ints) -> None:
        """Forget all trials but these, in every array attribute that has two axes or more."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.ndim > 1:
                setattr(self, name, value.take(trials, axis=-1))


class PluginEnsemble(Ensemble):
    """What it takes to treat a scheme's own objects as live nodes do."""

    def __init__(self, wiring: Wiring, seed: int) -> None:
        self._infos = [replace(info, seed=seed) for info in wiring.node_infos()]
        self._neighbours, (self._senders, receivers) = wiring.links.neighbours, wiring.links.arcs
        ends = zip(self._senders.tolist(), receivers.tolist(), strict=True)
        self._arc = {pair: arc for arc, pair in enumerate(ends)}
        self._awake = list(range(len(self._infos)))
        self._restarts, self._unannounced = 0, set[tuple[int, int]]()

    def restart(self, node: int) -> None:
        self._restarts += 1
        life = node + len(self._infos) * self._restarts
        self._infos[node] = replace(self._infos[node], restarted=True, life=life)
        self._unannounced -= {(node, other) for other in self._neighbours[node]}
        self._unannounced |= {(other, node) for other in self._neighbours[node]}

    def _begin_slot(self, awake: Bools) -> list[tuple[int, int]]:
        """Each node that now learns of a restart, with the neighbour that has restarted.

        It does so in the first slot that it shares with the new process.
        """
        self._awake = np.flatnonzero(awake).tolist()
        announced = sorted(pair for pair in self._unannounced if awake[list(pair)].all())
        self._unannounced.difference_update(announced)
        return announced


class SteppedNetwork(Protocol):
    """Every node's part, slot by slot."""

    @property
    def inherited(self) -> Floats | float: ...

    def step(self, llrs: Floats, slot: int) -> Floats:
        """Take each node's LLR and return its statistic, both shaped [node, trial].

        With test.tolerate, the statistic and `inherited` have a third axis: see `BySensor`.
        """

    def keep(self, trials: Ints) -> None: ...


class ArcSums:
    """Sums an array over the arcs that end at each node. An arc is one direction of a link."""

    def __init__(self, ends: Ints, size: int) -> None:
        self._ends, self._size = ends, size
        order = np.argsort(ends, kind="stable")
        rank = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
        layers = (order[rank == layer] for layer in range(rank.max(initial=-1) + 1))
        self._layers = [(ends[arcs], arcs) for arcs in layers]

    def __call__(self, values: Floats | Bools) -> Floats:
        if values.shape[1] == 1:  # This adds in the same order, with one call.
            return np.bincount(self._ends, values[:, 0], self._size).astype(float)[:, None]
        sums: Floats = self._reduce(np.add, values, float)
        return sums

    def any(self, flags: Bools) -> Bools:
        if flags.shape[1] == 1:
            return self(flags) > 0
        found: Bools = self._reduce(np.logical_or, flags, bool)
        return found

    def max(self, values: Floats) -> Floats:
        """The largest value, or 0 if that is more."""
        largest: Floats = self._reduce(np.maximum, values, float)
        return largest

    def _reduce(self, operation: np.ufunc, values: Floats | Bools, dtype: type) -> Any:
        result: Any = np.zeros((self._size, values.shape[1]), dtype)
        for nodes, arcs in self._layers:  # A layer has at most one arc for each node.
            if len(nodes) == self._size:
                operation(result, values[arcs], out=result)
            else:
                result[nodes] = operation(result[nodes], values[arcs])
        return result


def opposite(by_arc: Floats) -> Floats:
    """For each arc, the value of the arc that runs the other way."""
    half = len(by_arc) // 2
    return np.concatenate((by_arc[half:], by_arc[:half]))
