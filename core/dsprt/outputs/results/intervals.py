"""Ratios with 95% intervals. Nodes of one trial are correlated, so the trial is the unit."""

import math

import numpy as np
from numpy.typing import NDArray

Interval = tuple[float, float]
_Z = 1.959964
"""The 97.5% point of the normal distribution."""


def run_length(false_alarms: float, slots: float) -> tuple[float, float, float]:
    """The slots between false alarms, and the ends of their interval. They may be infinite.

    The nodes raise their false alarms at about the same times, so give one average node's counts.

    >>> run_length(0, 400), run_length(8, 400)
    ((inf, 100.0, inf), (50.0, 25.0, 100.0))
    """
    root = math.sqrt(false_alarms + 1)
    counts = false_alarms, (root + 1) ** 2, (root - 1) ** 2
    mean, low, high = (slots / count if count else math.inf for count in counts)
    return mean, low, high


class Ratio:
    """sum(x) / sum(n) over trials, in constant memory."""

    def __init__(self) -> None:
        self.trials = 0
        self.total = self.count = 0.0
        self._xx = self._xn = self._nn = 0.0

    def add(self, totals: NDArray[np.generic], counts: NDArray[np.generic]) -> None:
        """One total and one count for each trial."""
        x = totals.astype(float)
        n = counts.astype(float)
        self.trials += int(np.count_nonzero(n))
        self.total += float(x.sum())
        self.count += float(n.sum())
        self._xx += float(x @ x)
        self._xn += float(x @ n)
        self._nn += float(n @ n)

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None

    def variance(self) -> float:
        r = self.total / self.count
        spread = max(0.0, self._xx - 2 * r * self._xn + r * r * self._nn)
        return spread / self.count**2 * self.trials / max(1, self.trials - 1)

    def mean_interval(self) -> Interval | None:
        """Student's interval for a mean; None below two trials."""
        if self.trials < 2 or self.value is None:
            return None
        half = _student(self.trials - 1) * math.sqrt(self.variance())
        return max(0.0, self.value - half), self.value + half

    def rate_interval(self) -> Interval | None:
        """Wilson's interval for a rate, at the effective number of independent decisions.

        A handful of errors cannot show how strongly nodes err together. So the estimate counts
        one more trial than was seen, in which every node erred.
        """
        p = self.value
        if p is None:
            return None
        nodes = self.count / self.trials
        seen = self.variance() * self.count**2
        together = (seen + nodes**2) / (self.total * (1 - p) + nodes)
        n = self.count / min(nodes, max(1.0, together))
        centre = p + _Z**2 / (2 * n)
        scale = 1 + _Z**2 / n
        half = _Z * math.sqrt(p * (1 - p) / n + _Z**2 / (4 * n * n))
        return (centre - half) / scale if p else 0.0, (centre + half) / scale if p < 1 else 1.0


def _student(freedom: int) -> float:
    """The 97.5% point of Student's t: tabulated where few, else Fisher's expansion."""
    if freedom <= 4:
        return (12.706, 4.303, 3.182, 2.776)[freedom - 1]
    return _Z + 2.3723 / freedom + 2.8225 / freedom**2 + 2.5558 / freedom**3
