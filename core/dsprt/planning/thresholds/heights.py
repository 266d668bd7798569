"""Error rates and thresholds, read off a weighted sample of how high the nodes' statistics got."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.pipeline.rules import REACHED

SAME = 1e-9
"""Heights that differ by less than this share differ only by rounding."""
_CLEARLY_ABOVE = 1e3 * SAME
"""A threshold lies this share above the highest height that must not reach it."""
_LEEWAY = 1.2
"""Rounds end when the error is about as wanted, so a little more is no cause for a margin."""
_UNLIKE_ERRORS = 4.0
"""Nodes count as alike unless their rates differ by so many standard errors."""
_COMMON_RATES = (0.1, 0.01)
"""The rates at which nodes are compared, beside the one at issue."""


class Heights(NamedTuple):
    """A weighted sample of trials. Those of one family descend from the same plain trial."""

    heights: Floats
    weights: Floats
    families: Ints
    plain_trials: int
    slots: int
    """What it took, over all trials."""

    @classmethod
    def joined(cls, parts: Sequence["Heights"]) -> "Heights":
        counts = np.cumsum([0, *(part.plain_trials for part in parts)])
        families = [part.families + first for part, first in zip(parts, counts[:-1], strict=True)]
        return cls(
            np.hstack([part.heights for part in parts]),
            np.hstack([part.weights for part in parts]),
            np.hstack(families),
            int(counts[-1]),
            sum(part.slots for part in parts),
        )

    def by_family(self, nodes: Ints, thresholds: Floats | float) -> Floats:
        """What each family adds to the mean rate at which these nodes reach their thresholds."""
        least = np.reshape(thresholds, (-1, 1)) * REACHED
        shares = (self.heights[nodes] >= least).mean(axis=0)
        sums = np.bincount(self.families, self.weights * shares, self.plain_trials)
        return sums / self.plain_trials

    def rate(self, nodes: Ints, thresholds: Floats | float) -> tuple[float, float]:
        """That rate, and its standard error as a share of it. Only families are independent."""
        terms = self.by_family(nodes, thresholds)
        rate = float(terms.sum())
        return rate, float(terms.std() * len(terms) ** 0.5 / rate) if rate else np.inf

    def threshold(self, nodes: Ints, rate: float) -> float:
        """The least that these nodes reach at no more than this mean rate."""
        heights = self.heights[nodes].ravel()
        order = np.argsort(-heights)
        totals = np.cumsum(self.weights[order % len(self.weights)])
        place = np.searchsorted(totals, rate * self.plain_trials * len(nodes), side="right")
        too_low = float(heights[order[min(int(place), len(order) - 1)]])
        return too_low + _CLEARLY_ABOVE * abs(too_low) if np.isfinite(too_low) else too_low

    def safe_threshold(self, nodes: Ints, target: float, allowed_error: float) -> float:
        """It is raised by twice the amount by which the estimate is rougher than allowed."""
        error = min(1.0, self.rate(nodes, self.threshold(nodes, target))[1])
        excess = max(0.0, error - _LEEWAY * allowed_error)
        return self.threshold(nodes, target / (1 + 2 * excess))

    def are_alike(self, nodes: Ints, rare_rate: float) -> bool:
        """Nodes with like places can be pooled, unless a plug-in tells them apart.

        A common rate shows a small difference best, and a rare one a difference in the tail.
        """
        if len(nodes) == 1:
            return True
        for rate in (*_COMMON_RATES, rare_rate):
            height = self.threshold(nodes, rate)
            terms = np.array([self.by_family(node, height) for node in nodes[:, None]])
            gaps = terms - terms.mean(axis=0)
            error = np.sqrt((gaps**2).sum() / len(nodes))
            if np.abs(gaps.sum(axis=1)).max() > _UNLIKE_ERRORS * error:
                return False
        return True
