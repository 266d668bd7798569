"""Run any scheme as live nodes do: one object for each node, in each trial."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.schemes import Ensemble, Scheme, SchemeDefinition, Wiring


class NodeByNode(Ensemble):
    def __init__(self, scheme: SchemeDefinition, wiring: Wiring, seed: int, trials: Ints) -> None:
        self._start, self._seed, self._trials = scheme.start, seed, trials.tolist()
        self._infos, self._neighbours = wiring.node_infos(), wiring.links.neighbours
        size = len(self._infos)
        self._schemes = [[self._new(node, trial) for node in range(size)] for trial in self._trials]
        """By trial, and then by node."""
        senders, receivers = wiring.links.arcs
        self._order = np.lexsort((receivers, senders))
        """The arcs, in the order in which nodes write their messages."""
        self._arcs = list(
            zip(senders[self._order].tolist(), receivers[self._order].tolist(), strict=True)
        )
        self._awake = list(range(size))
        self._restarts, self._unannounced = 0, set[tuple[int, int]]()
        self._heard: list[list[dict[int, Any]]] = []
        self._deliveries = 0
        self._statistics, self.inherited = np.zeros((2, size, len(trials)))

    def _new(self, node: int, trial: int) -> Scheme:
        return self._start(replace(self._infos[node], seed=self._seed, trial=trial))

    def restart(self, node: int) -> None:
        self._restarts += 1
        life = node + len(self._infos) * self._restarts
        self._infos[node] = replace(self._infos[node], restarted=True, life=life)
        for schemes, trial in zip(self._schemes, self._trials, strict=True):
            schemes[node] = self._new(node, trial)
        self._statistics[node] = self.inherited[node] = 0.0
        self._unannounced -= {(node, other) for other in self._neighbours[node]}
        self._unannounced |= {(other, node) for other in self._neighbours[node]}

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        self._awake = np.flatnonzero(awake).tolist()
        # A node learns of a restart in the first slot that it shares with the new process.
        announced = sorted(pair for pair in self._unannounced if awake[list(pair)].all())
        self._unannounced.difference_update(announced)
        for schemes, own in zip(self._schemes, llrs.T.tolist(), strict=True):
            for node in self._awake:
                schemes[node].add(own[node], slot)
            for node, restarted in announced:
                schemes[node].neighbour_restarted(restarted)

    def payloads(self) -> tuple[Any, ...]:
        messages, awake = np.empty((len(self._arcs), len(self._schemes)), object), set(self._awake)
        for column, schemes in enumerate(self._schemes):
            written = (schemes[k].message(j) if k in awake else None for k, j in self._arcs)
            messages[:, column] = np.fromiter(written, object, len(self._arcs))
        self._heard = [[{} for _ in schemes] for schemes in self._schemes]
        self._deliveries = 0
        return (messages,)

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        self._deliveries += 1
        by_trial = zip(
            self._heard, payloads[0].T.tolist(), heard[self._order].T.tolist(), strict=True
        )
        for inboxes, messages, arrivals in by_trial:
            for (sender, receiver), message, arrived in zip(
                self._arcs, messages, arrivals, strict=True
            ):
                if arrived:
                    inboxes[receiver][sender] = message

    def end_sub_round(self) -> None:
        """Like a live node, each gets its messages in the order of their senders."""
        is_mixed = self._deliveries > 1
        for schemes, inboxes in zip(self._schemes, self._heard, strict=True):
            for node in self._awake:
                schemes[node].receive(
                    dict(sorted(inboxes[node].items())) if is_mixed else inboxes[node]
                )

    def statistics(self) -> Floats:
        if awake := self._awake:
            self._statistics[awake] = [
                [of[node].statistic() for of in self._schemes] for node in awake
            ]
            self.inherited[awake] = [[of[node].inherited for of in self._schemes] for node in awake]
        return self._statistics.copy()

    def keep(self, trials: Ints) -> None:
        super().keep(trials)
        self._schemes = [self._schemes[column] for column in trials]
        self._trials = [self._trials[column] for column in trials]
