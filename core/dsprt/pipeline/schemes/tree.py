"""Relay along a spanning tree: one number on each link, and still a plain sum of LLRs.

A node sends each neighbour its own total plus the newest totals of its other neighbours. No
sample can come back, because a tree has no cycle.

A restart takes nothing back and counts nothing twice. Neighbours keep what the old process sent.
The new one cannot tell how much of a neighbour's first total the old one had passed on, so it
keeps that total to itself and passes on only what is added later.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.network.spanning import short_tree
from dsprt.pipeline.schemes.base import NodeInfo, Scheme
from dsprt.pipeline.schemes.definition import Accelerator, Facts, Finite, SchemeDefinition
from dsprt.pipeline.schemes.ensemble import ArcSums, Ensemble, Wiring, opposite
from dsprt.pipeline.schemes.lagged import lagged, relay_lags


class Tree(Scheme):
    uses_late_messages = wald_bound_holds = True

    def __init__(self, node: NodeInfo) -> None:
        self._restarted = node.restarted
        self._own = 0.0
        self._latest: dict[int, float] = {}
        self._gained = dict.fromkeys(node.weights, 0.0)
        self._inherited_of = dict(self._gained)

    def add(self, llr: float, slot: int) -> None:
        self._own += llr

    def message(self, neighbour: int) -> float:
        return self._own + sum([gain for other, gain in self._gained.items() if other != neighbour])

    def receive(self, heard: Mapping[int, float]) -> None:
        for neighbour, total in heard.items():
            if self._restarted and neighbour not in self._latest:
                self.inherited += total
                self._inherited_of[neighbour] += total
            else:
                self._gained[neighbour] += total - self._latest.get(neighbour, 0.0)
            self._latest[neighbour] = total

    def neighbour_restarted(self, neighbour: int) -> None:
        self._latest.pop(neighbour, None)

    def statistic(self) -> float:
        return self._own + self.inherited + sum(self._gained.values())


class TreeEnsemble(Ensemble):
    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None:
        self._senders, self._receivers = wiring.links.arcs
        size, arcs = len(wiring.links), len(self._senders)
        self._into = ArcSums(self._receivers, size)
        self._restarted = np.zeros(size, dtype=bool)
        self._own, self.inherited = np.zeros((size, trials)), np.zeros((size, trials))
        self._latest, self._gained = np.zeros((arcs, trials)), np.zeros((arcs, trials))
        self._inherited_of = np.zeros((arcs, trials))
        self._unheard = np.ones((arcs, trials), dtype=bool)

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        self._own += llrs * awake[:, None]

    def payloads(self) -> tuple[Any, ...]:
        return ((self._own + self._into(self._gained))[self._senders] - opposite(self._gained),)

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        change = (payloads[0] - self._latest) * heard
        self._latest += change
        if self._restarted.any():
            withheld = change * (self._unheard & self._restarted[self._receivers, None])
            self.inherited += self._into(withheld)
            self._inherited_of += withheld
            change -= withheld
        self._gained += change
        self._unheard &= ~heard

    def restart(self, node: int) -> None:
        touching = (self._senders == node) | (self._receivers == node)
        self._latest[touching], self._unheard[touching] = 0.0, True
        self._gained[self._receivers == node] = self._inherited_of[self._receivers == node] = 0.0
        self._own[node], self.inherited[node], self._restarted[node] = 0.0, 0.0, True

    def statistics(self) -> Floats:
        return self._own + self.inherited + self._into(self._gained)


TREE = SchemeDefinition(
    start=Tree,
    facts=Facts.of(Tree),
    message_type=Finite,
    links=short_tree,
    accelerator=Accelerator(TreeEnsemble, lagged(relay_lags)),
    lags=relay_lags,
    needs_two_way=True,
    needs_fixed_graph=True,
)
