"""Consensus (CA-DSPRT, section IV of the paper): eta_t = W^q (eta_{t-1} + s_t), statistic K eta.

Skipping an unheard neighbour would let the network's sum drift without bound. So node k keeps the
cumulative flow f_kj of each link, with eta_k = its own LLRs + its flows, and on hearing j sets

    f_kj <- (f_kj - f_jk) / 2 + w_kj (eta_j - eta_k).

Without loss f_jk = -f_kj, and this is exactly W. After a loss, later messages repair the sum.

A restarted node sends no estimate until it has heard a neighbour, and starts from theirs.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from dsprt.arrays import Bools, Floats, Ints
from dsprt.graphs.weights import mixing_matrix
from dsprt.schemes.base import Agent, ArcSums, Ensemble, Finite, Scheme, Stepper, Wiring, opposite

_DENSE_COST_RATIO = 40
"""A sparse product costs about this many times a dense one, for each non-zero entry."""


class ConsensusAgent(Agent):
    def __init__(
        self, life: int, network_size: int, weights: Mapping[int, float], restarted: bool
    ) -> None:
        self._size, self._weights = network_size, weights
        self._seeded = not restarted or not weights
        self._eta = 0.0
        self._flows = dict.fromkeys(weights, 0.0)

    def add(self, llr: float, slot: int) -> None:
        self._eta += llr

    def payload(self, neighbour: int) -> tuple[float, ...]:
        return (self._eta, self._flows[neighbour]) if self._seeded else ()

    def absorb(self, heard: Mapping[int, tuple[float, ...]]) -> None:
        if not self._seeded:
            self._seed(heard)
            return
        sent = self._eta
        for neighbour, payload in heard.items():
            if len(payload) == 2:
                (eta, their_flow), flow = payload, self._flows[neighbour]
                change = self._weights[neighbour] * (eta - sent) - (flow + their_flow) / 2
                self._flows[neighbour] += change
                self._eta += change

    def _seed(self, heard: Mapping[int, tuple[float, ...]]) -> None:
        self._seeded = bool(heard)
        if estimates := [payload[0] for payload in heard.values() if payload]:
            self.inherited = self._size * sum(estimates) / len(estimates)
            self._eta += self.inherited / self._size

    def replace(self, neighbour: int) -> None:
        self._flows[neighbour] = 0.0

    def statistic(self) -> float:
        return self._size * self._eta if self._seeded else 0.0


class ConsensusEnsemble(Ensemble):
    """The flow on an arc is the one that its receiver keeps."""

    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None:
        self._senders, self._receivers = wiring.links.arcs
        self._size = size = len(wiring.links)
        self._weights = np.tile(wiring.weights, 2)
        self._into = ArcSums(self._receivers, size)
        self._eta, self.inherited = np.zeros((size, trials)), np.zeros((size, trials))
        self._flows = np.zeros((len(self._senders), trials))
        self._seeded = np.ones((size, trials), dtype=bool)

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        self._eta += llrs * awake[:, None]

    def payloads(self) -> tuple[Any, ...]:
        """Nothing to keep: only messages of the same sub-round are used."""
        return ()

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        theirs = self._eta[self._senders]
        change = self._weights[:, None] * (theirs - self._eta[self._receivers])
        change -= (self._flows + opposite(self._flows)) / 2
        change *= heard if self._seeded.all() else self._seed(theirs, heard)
        self._flows += change
        self._eta += self._into(change)

    def _seed(self, theirs: Floats, heard: Bools) -> Bools:
        """Start restarted nodes from their neighbours. Returns the arcs that exchange as usual."""
        estimates = heard & self._seeded[self._senders]
        usual = estimates & self._seeded[self._receivers]
        mean = self._into(theirs * estimates) / np.maximum(1, self._into(estimates * 1.0))
        self._eta += mean * ~self._seeded
        self.inherited += self._size * mean * ~self._seeded
        self._seeded |= self._into(heard * 1.0) > 0
        return usual

    def restart(self, node: int) -> None:
        self._flows[(self._senders == node) | (self._receivers == node)] = 0.0
        self._eta[node], self.inherited[node], self._seeded[node] = 0.0, 0.0, self._size == 1

    def statistics(self) -> Floats:
        return self._size * self._eta * self._seeded


def slot_mixer(wiring: Wiring) -> Callable[[Floats], Floats]:
    """Multiplication by W^q, dense or link by link, whichever is cheaper."""
    mixing = mixing_matrix(wiring.links, wiring.weights)
    width = int(np.count_nonzero(mixing, axis=1).max())
    if len(mixing) <= _DENSE_COST_RATIO * width * wiring.q:
        return partial(np.matmul, np.linalg.matrix_power(mixing, wiring.q))
    columns = np.argsort(mixing == 0, axis=1, kind="stable")[:, :width]
    weights = np.take_along_axis(mixing, columns, axis=1)[:, None, :]

    def mix(eta: Floats) -> Floats:
        for _ in range(wiring.q):
            eta = (weights @ eta.take(columns, axis=0))[:, 0]
        return eta

    return mix


class MatrixConsensus:
    """The paper's equation itself, on K eta."""

    inherited = 0.0

    def __init__(self, mix: Callable[[Floats], Floats], size: int, trials: int) -> None:
        self._mix = mix
        self._statistic: Floats = np.zeros((size, trials))

    def step(self, llrs: Floats, slot: int) -> Floats:
        self._statistic = self._mix(self._statistic + len(llrs) * llrs)
        return self._statistic

    def keep(self, trials: Ints) -> None:
        self._statistic = self._statistic.take(trials, axis=-1)


def _flawless(wiring: Wiring) -> Callable[[int], Stepper]:
    return partial(MatrixConsensus, slot_mixer(wiring), len(wiring.links))


CA = Scheme(
    links=lambda graph: graph,
    agent=ConsensusAgent,
    payload=Annotated[tuple[Finite, ...], Meta(max_length=2)],
    ensemble=ConsensusEnsemble,
    flawless=_flawless,
    lags=None,
    typical_payload=lambda size: (0.0, 0.0),
)
