"""Consensus in which a message holds only a few bits, which Li and Wang leave as future work.

The paper's estimate grows without limit, so a few bits cannot describe it. Here it has two parts.
Recent evidence is small, and nodes average it with their neighbours. In each slot, a share of it
moves to the settled part, which is never sent: by then, the nodes nearly agree on it anyway.

Both ends of a link move by the difference of their quantised values, so the network's sum is kept.
No message depends on an earlier one, so a lost message does no lasting harm.
"""

import numpy as np

import dsprt


class Quantised(dsprt.ArrayScheme):
    def __init__(self, node, bits=4, limit=1.0, settling=0.1):
        """The quantiser covers -limit to limit, which should be about three times an LLR's sd."""
        super().__init__(node)
        if not (isinstance(bits, int) and 1 <= bits <= 32):
            raise ValueError(f"bits must be a whole number from 1 to 32, not {bits!r}")
        self.top = 2**bits - 1
        self.limit, self.step, self.settling = limit, 2 * limit / 2**bits, settling
        self.recent = self.settled = 0.0
        self.level = 0

    def add(self, llr, slot):
        moved = self.settling * self.recent
        self.settled += moved
        self.recent += llr - moved
        self.quantise()

    def quantise(self):
        level = np.floor((self.recent + self.limit) / self.step)
        self.level = np.clip(level, 0, self.top)

    def message(self, neighbour):
        return self.level

    def receive(self, heard):
        weights = self.node.weights
        for neighbour, level in heard.items():
            gap = np.where(np.isnan(level), 0, level - self.level)  # NaN is a lost message.
            self.recent += weights[neighbour] * gap * self.step
        if self.node.q > 1:  # Another exchange may follow in this slot.
            self.quantise()

    def statistic(self):
        return self.node.size * (self.settled + self.recent)
