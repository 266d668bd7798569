"""A false-alarm rate as a function of the threshold, estimated from weighted paths."""

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.pipeline.rules import REACHED

_POINTS = 2000
"""The thresholds on each node's curve, which sets how finely one can be placed."""
_TOLERATED_EXCESS = 0.08
"""A threshold is placed so that the rate is within this share of its target, at two sigma."""
_DISCRETE_SIGMAS = 3
"""Where LLRs lie on a lattice, a threshold a step too low misses by much: so a wider margin."""


class Curves:
    """For each node, sums of weights at evenly spaced thresholds from 0 to its `top`.

    When a path's highest statistic rises from `low` to `high`, it crosses the thresholds in
    (low, high] for the first time, and its weight is added to each of them.
    """

    def __init__(self, top: Floats) -> None:
        self.paths = 0
        self._step = top / _POINTS
        self._changes = np.zeros((2, len(top), _POINTS + 1))

    def add(self, nodes: Ints | int, low: Floats, high: Floats, weights: Floats) -> None:
        step = self._step[nodes] * REACHED
        first, last = (np.clip(end / step, 0, _POINTS).astype(np.int64) for end in (low, high))
        weights = weights * (last > first)
        for changes, values in zip(self._changes, (weights, weights**2), strict=True):
            np.add.at(changes.ravel(), nodes * (_POINTS + 1) + last, values)
            np.subtract.at(changes.ravel(), nodes * (_POINTS + 1) + first, values)

    def merge(self, other: "Curves") -> None:
        """Take in the paths of curves with the same tops."""
        self.paths += other.paths
        self._changes += other._changes

    def sums(self, node: int) -> tuple[Floats, Floats, Floats]:
        """The thresholds, with the sums of the weights and of their squares."""
        # The weights at high thresholds are tiny, so they are added first, to keep their precision.
        sums, squares = np.cumsum(self._changes[:, node, :0:-1], axis=1)[:, ::-1].clip(min=0)
        return np.arange(1, _POINTS + 1) * self._step[node], sums, squares

    def has_crossings(self, node: int) -> bool:
        return bool(self._changes[0, node].any())

    def rate(self, node: int, threshold: float) -> tuple[float, float]:
        """The estimate, and its standard error as a share of it."""
        grid, rates, errors = self._estimates(node)
        rate = float(np.interp(threshold, grid, rates))
        error = float(np.interp(threshold, grid, errors))
        return rate, error / rate if rate else np.inf

    def threshold(self, node: int, target: float, discrete: bool) -> float:
        """The least threshold from which on the rate is safely at or below the target."""
        grid, rates, errors = self._estimates(node)
        if discrete:
            margin = _DISCRETE_SIGMAS * errors
        else:
            margin = np.maximum(0, 2 * errors - _TOLERATED_EXCESS * rates)
        safe = rates + margin
        above = np.flatnonzero(safe > target)
        if not len(above):
            return float(grid[0])
        last = above[-1]
        if discrete or last == _POINTS - 1:
            return float(grid[min(last + 1, _POINTS - 1)])
        return float(np.interp(-target, -safe[last : last + 2], grid[last : last + 2]))

    def _estimates(self, node: int) -> tuple[Floats, Floats, Floats]:
        grid, sums, squares = self.sums(node)
        rates = sums / self.paths
        variances = (squares / self.paths - rates**2).clip(min=0) / self.paths
        return grid, rates, np.sqrt(variances)
