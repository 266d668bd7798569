"""Run any scheme as live nodes do: one object for each node, in each trial."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from dsprt.common.arrays import Bits, Bools, Floats, Ints
from dsprt.network.faults.corruption import Noise
from dsprt.pipeline.schemes import NodeInfo, Scheme, SchemeDefinition, Wiring
from dsprt.pipeline.schemes.ensemble import PluginEnsemble


class NodeByNode(PluginEnsemble):
    def __init__(self, scheme: SchemeDefinition, wiring: Wiring, seed: int, trials: Ints) -> None:
        super().__init__(wiring, seed)
        self._definition = scheme
        self._own_infos = [
            [_in_trial(info, trial) for info in self._infos] for trial in trials.tolist()
        ]
        self._schemes: list[list[Scheme]] = [
            [scheme.start(info) for info in infos] for infos in self._own_infos
        ]
        """Both by trial, and then by node."""
        self._arcs = sorted(pair for pair, arc in self._arc.items() if wiring.links.carries[arc])
        self._order = np.array([self._arc[pair] for pair in self._arcs], dtype=np.int64)
        """The arcs, in the order in which nodes write their messages."""
        self._heard: list[list[dict[int, Any]]] = []
        self._deliveries = 0
        self._statistics, self.inherited = np.zeros((2, len(self._infos), len(trials)))

    def restart(self, node: int) -> None:
        super().restart(node)
        for schemes, infos in zip(self._schemes, self._own_infos, strict=True):
            infos[node] = _in_trial(self._infos[node], infos[node].trial)
            schemes[node] = self._definition.start(infos[node])
        self._statistics[node] = self.inherited[node] = 0.0

    def use_keys(self, keys: Bits) -> None:
        for infos, own in zip(self._own_infos, keys.T.tolist(), strict=True):
            for info, key in zip(infos, own, strict=True):
                if _has_drawn(info):
                    info.random.seed(key)

    def traffic(self, payloads: tuple[Any, ...], is_counted: Bools) -> tuple[int, int]:
        counted = payloads[0][is_counted[self._order]]
        sizes = list(map(self._definition.message_bytes, counted.tolist()))
        return len(sizes) - sizes.count(0), sum(sizes)

    def corrupted(self, payloads: tuple[Any, ...], noise: Noise) -> tuple[Any, ...]:
        messages = payloads[0].copy()
        size = len(self._infos)
        for (row, trial), message in np.ndenumerate(payloads[0]):
            if message is None:
                continue
            added = noise.for_message(int(self._order[row]), trial)
            if added:
                messages[row, trial] = self._definition.corrupted(message, added, size)
        return (messages,)

    def use_weights(self, weights: Floats) -> None:
        for schemes, own in zip(self._schemes, weights.T.tolist(), strict=True):
            for node, (scheme, others) in enumerate(zip(schemes, self._neighbours, strict=True)):
                scheme.use_weights({j: own[self._arc[node, j]] for j in others})

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        announced = self._begin_slot(awake)
        for schemes, own in zip(self._schemes, llrs.T.tolist(), strict=True):
            for node in self._awake:
                schemes[node].add(own[node], slot)
            for node, restarted in announced:
                schemes[node].neighbour_restarted(restarted)

    def payloads(self) -> tuple[Any, ...]:
        awake = set(self._awake)
        written = [
            schemes[k].message(j) if k in awake else None
            for schemes in self._schemes
            for k, j in self._arcs
        ]
        self._heard = [[{} for _ in schemes] for schemes in self._schemes]
        self._deliveries = 0
        by_trial = np.fromiter(written, object, len(written)).reshape(len(self._schemes), -1)
        return (by_trial.T,)

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        self._deliveries += 1
        by_trial = zip(
            self._heard, payloads[0].T.tolist(), heard[self._order].T.tolist(), strict=True
        )
        for inboxes, messages, arrivals in by_trial:
            sent = zip(self._arcs, messages, strict=True)
            for (sender, receiver), message in compress(sent, arrivals):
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
        awake = self._awake
        if awake:
            self._statistics[awake] = [
                [schemes[node].statistic() for schemes in self._schemes] for node in awake
            ]
            self.inherited[awake] = [
                [schemes[node].inherited for schemes in self._schemes] for node in awake
            ]
        return self._statistics.copy()

    def keep(self, trials: Ints) -> None:
        super().keep(trials)
        self._schemes = [self._schemes[column] for column in trials]
        self._own_infos = [self._own_infos[column] for column in trials]


def _in_trial(node: NodeInfo, trial: int) -> NodeInfo:
    """Each trial has weights of its own, which change if the nodes move."""
    return replace(node, trial=trial, weights=dict(node.weights))


def _has_drawn(node: NodeInfo) -> bool:
    """Seeding a generator takes as long as a slot, so only those in use get new seeds."""
    return "random" in vars(node)
