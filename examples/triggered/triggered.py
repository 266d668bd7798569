"""Consensus in which a node talks only when its estimate has moved enough since it last did.

Between messages, neighbours go on averaging with the last values that they told each other. Both
ends of a link use the same two values, so the network's sum is kept, unless a message is lost.
"""

import numpy as np

import dsprt


class Triggered(dsprt.ArrayScheme):
    def __init__(self, node, step=0.3):
        """A node talks once its estimate has moved by `step`. With 0, this is the paper's `ca`."""
        super().__init__(node)
        self.step = step
        self.estimate = self.told = 0.0
        self.theirs = dict.fromkeys(node.neighbours, 0.0)

    def add(self, llr, slot):
        self.estimate = self.estimate + llr

    def has_moved(self):
        return abs(self.estimate - self.told) >= self.step

    def message(self, neighbour):
        return np.where(self.has_moved(), self.estimate, np.nan)  # NaN is silence.

    def receive(self, heard):
        self.told = np.where(self.has_moved(), self.estimate, self.told)
        for neighbour, weight in self.node.weights.items():
            news = heard[neighbour]
            self.theirs[neighbour] = np.where(np.isnan(news), self.theirs[neighbour], news)
            self.estimate = self.estimate + weight * (self.theirs[neighbour] - self.told)

    def statistic(self):
        return self.node.size * self.estimate
