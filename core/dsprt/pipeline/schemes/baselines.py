"""The paper's two yardsticks: `local` (L-DSPRT) and `central` (CSPRT).

In both, a node sends its own total and relays nothing. `central` links every pair of nodes.
"""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.network import Graph
from dsprt.pipeline.schemes.base import BySensor, NodeInfo, SeparableScheme
from dsprt.pipeline.schemes.definition import Accelerator, Facts, Finite, SchemeDefinition
from dsprt.pipeline.schemes.ensemble import Wiring
from dsprt.pipeline.schemes.lagged import lagged
from dsprt.pipeline.schemes.tree import Tree, TreeEnsemble


class Local(Tree, SeparableScheme):
    def __init__(self, node: NodeInfo) -> None:
        super().__init__(node)
        self.node = node

    def message(self, neighbour: int) -> float:
        return self._own

    def by_sensor(self) -> BySensor:
        totals, inherited = np.full(self.node.size, np.nan), np.zeros(self.node.size)
        neighbours = list(self._gained)
        inherited[neighbours] = list(self._inherited_of.values())
        totals[neighbours] = inherited[neighbours] + list(self._gained.values())
        totals[list(self.node.only_sent_to)] = np.nan
        totals[self.node.index] = self._own
        return BySensor(totals, inherited)


class LocalEnsemble(TreeEnsemble):
    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None:
        super().__init__(wiring, trials, restarts)
        self._is_against = ~wiring.links.carries

    def payloads(self) -> tuple[Any, ...]:
        return (self._own[self._senders],)

    def by_sensor(self) -> BySensor:
        shape, nodes = (*self._own.shape, len(self._own)), np.arange(len(self._own))
        totals, inherited = np.full(shape, np.nan), np.zeros(shape)
        inherited[self._receivers, :, self._senders] = self._inherited_of
        totals[self._receivers, :, self._senders] = self._inherited_of + self._gained
        totals[self._receivers[self._is_against], :, self._senders[self._is_against]] = np.nan
        totals[nodes, :, nodes] = self._own
        return BySensor(totals, inherited)


class FusionCentre:
    """Without faults, every node of `central` holds the same sum."""

    inherited = 0.0

    def __init__(self, trials: int) -> None:
        self._total = np.zeros(trials)

    def step(self, llrs: Floats, slot: int) -> Floats:
        self._total += llrs.sum(axis=0)
        return np.tile(self._total, (len(llrs), 1))

    def keep(self, trials: Ints) -> None:
        self._total = self._total[trials]


def _at_once(wiring: Wiring) -> Floats:
    return np.zeros((len(wiring.links), len(wiring.links)))


def _neighbours_only(wiring: Wiring) -> Floats:
    lags = np.where(np.eye(len(wiring.links)), 0.0, np.inf)
    senders, receivers = (ends[wiring.links.carries] for ends in wiring.links.arcs)
    lags[receivers, senders] = 0.0
    return lags


def _every_pair(graph: Graph) -> Graph:
    return Graph(graph.ids, list(combinations(range(len(graph)), 2)), points=graph.points)


LOCAL = SchemeDefinition(
    start=Local,
    facts=Facts.of(Local),
    message_type=Finite,
    accelerator=Accelerator(LocalEnsemble, lagged(_neighbours_only)),
    lags=_neighbours_only,
    is_separable=True,
)
CENTRAL = replace(
    LOCAL,
    links=_every_pair,
    accelerator=Accelerator(LocalEnsemble, lambda wiring: FusionCentre),
    lags=_at_once,
    ignores_graph=True,
)
