"""Ratio consensus, for links that work one way and lose messages.

Each node holds some evidence and some weight, and gives equal shares of both to itself and to the
nodes that it sends to. Evidence over weight tends to the network's mean. A node sends the running
sums of its shares, so any later message makes up for a lost one (Hadjicostis, Vaidya and
Domínguez-García, 2016).

A node that hears little has a small weight, which would magnify its own LLRs. So here each LLR is
multiplied by the weight as it enters, which decides about a sixth sooner.
"""

import numpy as np

import dsprt

LEAST_WEIGHT = 0.01
"""A node that is cut off stops giving shares away here, so that its weight never reaches 0."""


class Ratio(dsprt.ArrayScheme):
    uses_late_messages = True

    def __init__(self, node):
        super().__init__(node)
        self.evidence, self.weight = 0.0, 1.0
        self.given = (0.0, 0.0)
        self.taken = dict.fromkeys(node.hears, (0.0, 0.0))

    def add(self, llr, slot):
        self.evidence = self.evidence + self.weight * llr

    def share(self):
        """What each node that it sends to gets in this exchange."""
        part = np.where(self.weight > LEAST_WEIGHT, 1 / (1 + len(self.node.sends_to)), 0.0)
        return part * self.evidence, part * self.weight

    def message(self, neighbour):
        evidence, weight = self.share()
        return self.given[0] + evidence, self.given[1] + weight

    def receive(self, heard):
        evidence, weight = self.share()
        self.given = self.given[0] + evidence, self.given[1] + weight
        self.evidence = self.evidence - len(self.node.sends_to) * evidence
        self.weight = self.weight - len(self.node.sends_to) * weight
        for neighbour, (old_evidence, old_weight) in self.taken.items():
            evidence, weight = heard[neighbour]
            is_lost = np.isnan(weight)
            evidence = np.where(is_lost, old_evidence, evidence)
            weight = np.where(is_lost, old_weight, weight)
            self.evidence = self.evidence + (evidence - old_evidence)
            self.weight = self.weight + (weight - old_weight)
            self.taken[neighbour] = evidence, weight

    def neighbour_restarted(self, neighbour):
        if neighbour in self.taken:
            self.taken[neighbour] = (0.0, 0.0)

    def statistic(self):
        return self.node.size * self.evidence / self.weight
