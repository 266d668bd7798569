"""All the learned models of a replay, which hear each other's levels as live nodes do."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.pipeline.learning.learner import Learner
from dsprt.pipeline.models.learned import Learned, start_learner


class Learners:
    def __init__(self, models: Mapping[int, Learned]) -> None:
        """`models` are by node."""
        self.nodes = list(models)
        arcs = [
            (k, node) for node, model in models.items() for k in model.neighbours if k in models
        ]
        senders, receivers = np.array(arcs, dtype=np.int64).reshape(-1, 2).T
        self.arcs: tuple[Ints, Ints] = senders, receivers
        numbers = {arc: number for number, arc in enumerate(arcs)}
        by_pace = defaultdict(list)
        for node, model in models.items():
            by_pace[model.pace].append(node)
        self.groups: list[tuple[list[int], Learner, Ints]] = []
        """Nodes, their learner, and the arc from each of their neighbours, or -1 for none."""
        for nodes in by_pace.values():
            learner = start_learner([models[node] for node in nodes])
            into = np.full((len(nodes), learner.width), -1)
            for own, node in zip(into, nodes, strict=True):
                found = [numbers.get((k, node), -1) for k in models[node].neighbours]
                own[: len(found)] = found
            self.groups.append((nodes, learner, into))

    def llrs(self, readings: Floats, first: int, is_heard: Bools | bool = True) -> Floats:
        """The readings and the LLRs are [node, slot], and `is_heard` is [arc, slot]."""
        sent, llrs = np.zeros(readings.shape), np.zeros(readings.shape)
        for nodes, learner, _ in self.groups:
            sent[nodes] = learner.observe(readings[nodes], first)
        nothing = np.full((1, readings.shape[1]), np.nan)
        by_arc = np.vstack((np.where(is_heard, sent[self.arcs[0]], np.nan), nothing))
        for nodes, learner, into in self.groups:
            learner.compare(by_arc[into])
            llrs[nodes] = learner.llrs()
        return llrs
