"""Patterns of faults, and what each sample then counts for in one consensus node's statistic.

Given who heard whom, and who was away or restarted, the statistic Z_t is still linear in the LLRs.
Its coefficients come from running the equations of `ConsensusEnsemble` backwards.

Each path ends in a slot of its own. Paths are sorted by it, latest first, so that those still
alive in any slot are a prefix of the arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.common.parallel import checkpoint
from dsprt.experiment.preparation import Experiment
from dsprt.schemes import Ensemble, Wiring
from dsprt.schemes.ca import ConsensusEnsemble
from dsprt.schemes.ensemble import ArcSums, opposite
from dsprt.simulation.faulty import FaultyNetwork


@dataclass
class SubRound:
    """Each array is [arc, path]."""

    heard: Bools
    exchanged: Bools
    seeding: Floats | None
    """The share of the sender's eta that a restarted receiver takes over, if any does."""


@dataclass
class Slot:
    restarted: list[int]
    awake: Bools
    alone: Bools
    """[node, path]: whether it exchanged with nobody."""
    sub_rounds: list[SubRound] = field(default_factory=list)


class _Recorder(Ensemble):
    """Takes an ensemble's place in a faulty network, and notes what is done to it."""

    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None:
        self.slots: list[Slot] = []
        self._senders, self._receivers = wiring.links.arcs
        self._into = ArcSums(self._receivers, len(wiring.links))
        self._seeded = np.ones((len(wiring.links), trials), dtype=bool)
        self._restarted: list[int] = []
        self.inherited = np.zeros((len(wiring.links), trials))

    def restart(self, node: int) -> None:
        self._restarted.append(node)
        self._seeded[node] = False

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        alone = np.full(llrs.shape, len(llrs) > 1)
        self.slots.append(Slot(self._restarted, awake, alone))
        self._restarted = []

    def payloads(self) -> tuple[Any, ...]:
        return ()

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        exchanged, seeding = heard, None
        if not self._seeded.all():
            estimates = heard & self._seeded[self._senders]
            exchanged = estimates & self._seeded[self._receivers]
            seeding = (estimates ^ exchanged) / self._into(estimates).clip(min=1)[self._receivers]
            self._seeded |= self._into.any(heard)
        self.slots[-1].alone &= ~self._into.any(exchanged)
        self.slots[-1].sub_rounds.append(SubRound(heard, exchanged, seeding))

    def statistics(self) -> Floats:
        return np.zeros(0)


class Patterns:
    def __init__(self, experiment: Experiment, lengths: Ints, seed: int) -> None:
        """Draw one for each of the `lengths`, which are in slots and must not rise."""
        self._wiring, self._size = experiment.wiring, len(experiment.graph)
        recorder = _Recorder(self._wiring, len(lengths), 0)
        network = FaultyNetwork(experiment, seed, np.arange(len(lengths)), recorder)
        alive = len(lengths)
        for slot in range(1, lengths[0] + 1):
            checkpoint()
            if lengths[alive - 1] < slot:
                alive = int(np.count_nonzero(lengths >= slot))
                network.keep(np.arange(alive))
            network.step(np.empty((self._size, alive)), slot)
        self._slots, self._paths = recorder.slots, len(lengths)

    def coefficients(self, node: int) -> list[Floats]:
        """For each slot, dZ / ds as [node, path]. Z is this node's, at the end of each path."""
        senders, receivers = self._wiring.links.arcs
        into, lone_weights = ArcSums(receivers, self._size), self._wiring.lone_weights
        weights, skews = self._wiring.arc_weights()
        by_eta, by_flow = np.zeros((self._size, self._paths)), np.zeros((len(weights), self._paths))
        by_eta[node] = self._size
        by_withheld = np.zeros((self._size, self._paths))
        by_withheld[node] = 0.0 if lone_weights is None else lone_weights[node]
        coefficients: list[Floats] = []
        for slot in reversed(self._slots):
            # A path's state is only touched from its own last slot backwards.
            alive = slot.alone.shape[1]
            eta, flow, withheld = by_eta[:, :alive], by_flow[:, :alive], by_withheld[:, :alive]
            taken_out = 0.0 if lone_weights is None else (withheld - eta) * slot.alone
            for sub_round in reversed(slot.sub_rounds):
                at_receiver = eta[receivers]
                by_change = (flow + at_receiver) * sub_round.exchanged
                reverse = opposite(by_change)
                eta += into(weights * (reverse - by_change))
                flow -= (by_change + reverse) / 2
                if skews is not None:
                    by_gap = skews * at_receiver * sub_round.exchanged
                    eta += into(opposite(by_gap) - by_gap)
                if sub_round.seeding is not None:
                    eta += into(opposite(at_receiver * sub_round.seeding))
            coefficients.append((eta + taken_out) * slot.awake[:, None])
            for lost in slot.restarted:
                eta[lost] = withheld[lost] = flow[(senders == lost) | (receivers == lost)] = 0.0
        return coefficients[::-1]

    def statistics(self, node: int, chosen: Ints, llrs: Iterator[Floats]) -> Iterator[Floats]:
        """The node's, slot by slot, on the `chosen` patterns: sorted, perhaps with repeats."""
        ensemble, alive = ConsensusEnsemble(self._wiring, len(chosen), 0), len(chosen)
        for number, (slot, drawn) in enumerate(zip(self._slots, llrs, strict=False), 1):
            if drawn.shape[1] < alive:
                ensemble.keep(np.arange(alive := drawn.shape[1]))
            for lost in slot.restarted:
                ensemble.restart(lost)
            ensemble.add(drawn, number, slot.awake)
            for sub_round in slot.sub_rounds:
                ensemble.absorb((), sub_round.heard.take(chosen[:alive], axis=1))
            yield ensemble.statistics()[node] * slot.awake[node]
