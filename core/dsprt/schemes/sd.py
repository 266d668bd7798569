"""Sample dissemination (SD-DSPRT, section III of the paper).

The paper relays each sample. Here a node relays the newest (origin, slot, cumulative LLR) that it
knows for each origin. The statistic is the same, memory is constant, and any later message heals
a lost one. An origin is one life of a node, so a restart takes nothing back.
"""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from dsprt.arrays import Bools, Floats
from dsprt.limits import MAX_NODES
from dsprt.schemes.base import Agent, Count, Ensemble, Finite, Scheme, Wiring
from dsprt.schemes.lagged import lagged, relay_lags

MAX_ORIGINS = 8 * MAX_NODES
Entry = tuple[int, int, float]


class DisseminationAgent(Agent):
    def __init__(
        self, life: int, network_size: int, weights: Mapping[int, float], restarted: bool
    ) -> None:
        self._life, self._restarted = life, restarted
        self._newest: dict[int, Entry] = {life: (life, 0, 0.0)}

    def add(self, llr: float, slot: int) -> None:
        self._newest[self._life] = (self._life, slot, self._newest[self._life][2] + llr)

    def payload(self, neighbour: int) -> list[Entry]:
        return list(self._newest.values())

    def absorb(self, heard: Mapping[int, list[Entry]]) -> None:
        newest = self._newest
        for entries in heard.values():
            for entry in entries:
                known = newest.get(entry[0])
                if known is None:
                    if len(newest) < MAX_ORIGINS:
                        newest[entry[0]] = entry
                        self.inherited += entry[2] if self._restarted else 0.0
                elif entry[1] > known[1] and entry[0] != self._life:
                    newest[entry[0]] = entry

    def replace(self, neighbour: int) -> None:
        """Its new life is simply one more origin."""

    def statistic(self) -> float:
        return sum([entry[2] for entry in self._newest.values()])


class DisseminationEnsemble(Ensemble):
    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None:
        size = len(wiring.links)
        self._arcs = list(zip(*wiring.links.arcs, strict=True))
        self._life = np.arange(size)
        self._slot = np.full((size, size + restarts, trials), -1, dtype=np.int64)
        self._total = np.zeros(self._slot.shape)  # [node, origin, trial]
        self.inherited = np.zeros((size, trials))

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        own = np.flatnonzero(awake), self._life[awake]
        self._slot[own] = slot
        self._total[own] += llrs[awake]

    def payloads(self) -> tuple[Any, ...]:
        return self._slot.copy(), self._total.copy()

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        slots, totals = payloads
        for (sender, receiver), arrived in zip(self._arcs, heard, strict=True):
            newer = (slots[sender] > self._slot[receiver]) & arrived
            if self._life[receiver] != receiver:
                unknown = newer & (self._slot[receiver] < 0)
                self.inherited[receiver] += (totals[sender] * unknown).sum(axis=0)
            self._slot[receiver] = np.where(newer, slots[sender], self._slot[receiver])
            self._total[receiver] = np.where(newer, totals[sender], self._total[receiver])

    def restart(self, node: int) -> None:
        self._life[node] = self._life.max() + 1
        self._slot[node], self._total[node], self.inherited[node] = -1, 0.0, 0.0

    def statistics(self) -> Floats:
        totals: Floats = self._total.sum(axis=1)
        return totals


SD = Scheme(
    links=lambda graph: graph,
    agent=DisseminationAgent,
    payload=Annotated[list[tuple[Count, Count, Finite]], Meta(max_length=MAX_ORIGINS)],
    ensemble=DisseminationEnsemble,
    flawless=lagged(relay_lags),
    lags=relay_lags,
    cells=lambda links: len(links) ** 2,
    typical_payload=lambda size: [(origin, 1, 0.0) for origin in range(size)],
)
