"""Consensus (CA-DSPRT, section IV of the paper): eta_t = W^q (eta_{t-1} + s_t), statistic K eta.

Skipping an unheard neighbour would let the network's sum drift without bound. So node k keeps the
cumulative flow f_kj of each link, with eta_k = its own LLRs + its flows, and on hearing j sets

    f_kj <- (f_kj - f_jk) / 2 + w_kj (eta_j - eta_k).

Without loss f_jk = -f_kj, and this is exactly W. After a loss, later messages repair the sum. If W
is not symmetric, only its symmetric part goes through the flows, and the rest is not repaired.

K eta is the network's sum only while the network mixes. With calibrated thresholds, a node that
exchanges with nobody in a slot therefore takes that slot's LLR out of eta again. It withholds it
for good, and counts it once in its statistic, not K times.

A node without an estimate sends an empty payload, and is seeded with its neighbours' mean. That is
a restarted node and, with calibrated cusum thresholds, one that has been out of touch for some
slots: its eta has fallen behind, and mixing it in would look like a change. The jump counts as
`inherited`, which cusum leaves out. If only empty payloads come for `seeding_rounds`, the node
starts from 0.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.network.faults.corruption import Noise
from dsprt.pipeline.schemes.base import NodeInfo, Scheme
from dsprt.pipeline.schemes.definition import (
    FLOAT_BYTES,
    Accelerator,
    Facts,
    Finite,
    SchemeDefinition,
)
from dsprt.pipeline.schemes.ensemble import ArcSums, Ensemble, SteppedNetwork, Wiring, opposite

_DENSE_COST_RATIO = 40
"""A sparse product costs about this many times a dense one, for each non-zero entry."""
_ROUNDS_FOR_EACH_NODE, _MAX_CROSSING_ROUNDS = 4, 100
"""An estimate crosses even a line that loses three messages in four, if that is not very long."""
_RISE_LOST_IN_NOISE = 1.5
"""Of the statistic. It is small beside any threshold of a monitor."""
_FEWEST_STALE, _MOST_STALE = 2, 20
"""In slots. One lost exchange never makes an estimate stale, and a long silence always does."""


class Consensus(Scheme):
    def __init__(self, node: NodeInfo) -> None:
        self._size, self._skews = node.size, node.skews
        self._weights = {j: weight - node.skews.get(j, 0.0) for j, weight in node.weights.items()}
        safeguards = node.safeguards
        self._lone_weight = safeguards.lone_weight if node.weights else None
        self._seeding_rounds, self._stale_slots = safeguards.seeding_rounds, safeguards.stale_slots
        self._seeded = not node.restarted or not node.weights
        self._eta = 0.0
        self._flows = dict.fromkeys(node.weights, 0.0)
        self._unshared = self._withheld = 0.0
        """This slot's LLR until an exchange has shared it, and the sum of those that none did."""
        self._slot = self._in_touch_slot = self._rounds_waited = 0

    def use_weights(self, weights: Mapping[int, float]) -> None:
        self._weights = dict(weights)

    def add(self, llr: float, slot: int) -> None:
        if self._lone_weight is not None:
            self._eta -= self._unshared
            self._withheld += self._unshared
            self._unshared, self._slot = llr, slot
            if slot - self._in_touch_slot > self._stale_slots > 0:
                self._seeded = False
        self._eta += llr

    def message(self, neighbour: int) -> tuple[float, ...]:
        return (self._eta, self._flows[neighbour]) if self._seeded else ()

    def receive(self, heard: Mapping[int, tuple[float, ...]]) -> None:
        if not self._seeded:
            if heard:
                self._seed([payload[0] for payload in heard.values() if payload])
            return
        sent = mixed = self._eta
        flows, weights, skews, is_in_touch = self._flows, self._weights, self._skews, False
        for neighbour, payload in heard.items():
            if len(payload) == 2:
                (eta, their_flow), flow, is_in_touch = payload, flows[neighbour], True
                change = weights[neighbour] * (eta - sent) - (flow + their_flow) / 2
                flows[neighbour] = flow + change
                mixed += change
                if skews:
                    mixed += skews.get(neighbour, 0.0) * (eta - sent)
        if is_in_touch:
            self._eta, self._unshared, self._in_touch_slot = mixed, 0.0, self._slot

    def _seed(self, estimates: list[float]) -> None:
        if not estimates and self._rounds_waited < self._seeding_rounds:
            self._rounds_waited += 1
            if self._lone_weight is None:
                self._eta = 0.0  # Or all that it samples while it waits would count K times.
            return
        jump = sum(estimates) / max(1, len(estimates))
        if self._lone_weight is not None:
            jump -= self._eta - self._unshared
        self._eta += jump
        self.inherited += self._size * jump
        self._seeded, self._rounds_waited, self._in_touch_slot = True, 0, self._slot

    def neighbour_restarted(self, neighbour: int) -> None:
        self._flows[neighbour] = 0.0

    def statistic(self) -> float:
        if self._lone_weight is None:
            return self._size * self._eta if self._seeded else 0.0
        own = self._withheld + self._unshared
        return self._size * (self._eta - self._unshared) + self._lone_weight * own


class ConsensusEnsemble(Ensemble):
    """The flow on an arc is the one that its receiver keeps."""

    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None:
        self._senders, self._receivers = wiring.links.arcs
        self._size = size = len(wiring.links)
        self._arc_weights = wiring.arc_weights()
        """A tuple, so that `keep` leaves it alone."""
        self._lone_weights = wiring.lone_weights if size > 1 else None
        self._seeding_rounds, self._stale_slots = wiring.seeding_rounds, wiring.stale_slots
        self._into = ArcSums(self._receivers, size)
        self._eta, self.inherited, self._unshared, self._withheld = np.zeros((4, size, trials))
        self._flows = np.zeros((len(self._senders), trials))
        self._seeded = np.ones((size, trials), dtype=bool)
        self._in_touch_slot, self._rounds_waited = np.zeros((2, size, trials), dtype=np.int64)
        self._slot = 0

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        llrs = llrs * awake[:, None]
        if self._lone_weights is not None:
            self._eta -= self._unshared
            self._withheld += self._unshared
            self._unshared[:], self._slot = llrs, slot
            if self._stale_slots:
                self._seeded &= slot - self._in_touch_slot <= self._stale_slots
        self._eta += llrs

    def payloads(self) -> tuple[Any, ...]:
        """Nothing to keep: only messages of the same sub-round are used."""
        return ()

    def corrupted(self, payloads: tuple[Any, ...], noise: Noise) -> tuple[Any, ...]:
        """Only what is added to the estimates and to the flows."""
        return noise.of(0), noise.of(1)

    def use_weights(self, weights: Floats) -> None:
        self._arc_weights = weights, None

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        theirs, their_flows = self._eta[self._senders], opposite(self._flows)
        if payloads:
            theirs, their_flows = theirs + payloads[0], their_flows + payloads[1]
        (weights, skews), gaps = self._arc_weights, theirs - self._eta[self._receivers]
        change = weights * gaps
        change -= (self._flows + their_flows) / 2
        exchanged = heard if self._seeded.all() else self._seed(theirs, heard)
        change *= exchanged
        self._flows += change
        self._eta += self._into(change if skews is None else change + skews * gaps * exchanged)
        if self._lone_weights is not None:
            in_touch = self._into.any(exchanged)
            self._unshared *= ~in_touch
            if self._stale_slots:
                np.putmask(self._in_touch_slot, in_touch, self._slot)

    def _seed(self, theirs: Floats, heard: Bools) -> Bools:
        """Seed the nodes that have no estimate. Returns the arcs that exchange as usual."""
        estimates = heard & self._seeded[self._senders]
        exchanged = estimates & self._seeded[self._receivers]
        count, asking = self._into(estimates), self._into.any(heard) & ~self._seeded
        waits = asking & (count == 0) & (self._rounds_waited < self._seeding_rounds)
        starts = asking & ~waits
        jump = self._into(theirs * estimates) / np.maximum(1, count)
        if self._lone_weights is None:
            self._eta *= ~waits
        else:
            jump -= self._eta - self._unshared
        self._eta += jump * starts
        self.inherited += self._size * jump * starts
        self._seeded |= starts
        self._rounds_waited = (self._rounds_waited + waits) * ~starts
        np.putmask(self._in_touch_slot, starts, self._slot)
        return exchanged

    def restart(self, node: int) -> None:
        self._flows[(self._senders == node) | (self._receivers == node)] = 0.0
        for state in (self._eta, self.inherited, self._unshared, self._withheld):
            state[node] = 0.0
        self._seeded[node], self._rounds_waited[node] = self._size == 1, 0

    def statistics(self) -> Floats:
        if self._lone_weights is None:
            return self._size * self._eta * self._seeded
        own = self._withheld + self._unshared
        return self._size * (self._eta - self._unshared) + self._lone_weights[:, None] * own


def seeding_rounds(size: int, q: int, period_s: float, patience_s: float) -> int:
    """Long enough for an estimate to cross a lossy network, and for a live link to connect."""
    crossing = min(_ROUNDS_FOR_EACH_NODE * size, _MAX_CROSSING_ROUNDS)
    connecting = q * math.ceil(patience_s / period_s) if period_s else 0
    return max(crossing, connecting)


def stale_slots(largest_weight: float, drift: float) -> int:
    """How long a node may be out of touch before mixing it in again would look like a change.

    Under h0, the others' statistics fall by `drift` in each slot. After n slots, one exchange with
    the node lifts a neighbour by n times that and the link's weight. The slot's own fall hides
    most of this, and a little more is lost in the noise.
    """
    hidden_slots = 1 + _RISE_LOST_IN_NOISE / max(drift, 1e-9)
    return int(np.clip(hidden_slots / max(largest_weight, 1e-9), _FEWEST_STALE, _MOST_STALE))


def slot_mixer(wiring: Wiring, transposed: bool = False) -> Callable[[Floats], Floats]:
    """Multiplication by W^q or its transpose, dense or link by link, whichever is cheaper."""
    mixing = wiring.mixing().T.copy() if transposed else wiring.mixing()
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


def _fault_free(wiring: Wiring) -> Callable[[int], SteppedNetwork]:
    return partial(MatrixConsensus, slot_mixer(wiring), len(wiring.links))


CA = SchemeDefinition(
    start=Consensus,
    facts=Facts.of(Consensus),
    message_type=Annotated[tuple[Finite, ...], Meta(max_length=2)],
    accelerator=Accelerator(ConsensusEnsemble, _fault_free),
    is_consensus=True,
    needs_two_way=True,
    typical_message=lambda size: (0.0, 0.0),
    message_bytes=lambda message: 1 + 2 * FLOAT_BYTES,
)
