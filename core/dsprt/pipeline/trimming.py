"""Stopping rules that outvote faulty sensors, by leaving out the most extreme evidence.

They take each sensor's total of LLRs, on an array's last axis, in place of the sum of all. NaN
marks a sensor that the node does not count.
"""

from typing import Any

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.pipeline.rules import RULES, Sprt


def trimmed_sum(totals: Floats, tolerate: int) -> Floats:
    """The sum without the `tolerate` largest and the `tolerate` smallest.

    >>> trimmed_sum(np.array([[1e30, 2, -7, 3], [1, np.nan, 5, 9]]), 1).tolist()
    [5.0, 5.0]
    """
    ordered = np.sort(totals, axis=-1)
    if not np.isnan(ordered[..., -1]).any():
        sums: Floats = ordered[..., tolerate : ordered.shape[-1] - tolerate].sum(axis=-1)
        return sums
    is_kept = ~np.isnan(ordered[..., 2 * tolerate :])  # NaN is sorted last.
    kept: Floats = np.where(is_kept, ordered[..., tolerate:-tolerate], 0.0).sum(axis=-1)
    return kept


class TrimmedSprt(Sprt[Any]):
    def __init__(self, a: Any, b: Any, tolerate: int) -> None:
        super().__init__(a, b)
        self._tolerate = tolerate

    def level(self, statistic: Floats, inherited: Floats | float) -> Floats:
        return trimmed_sum(statistic, self._tolerate)

    def levels(self, statistics: Floats) -> Floats:
        return trimmed_sum(statistics, self._tolerate)


class TrimmedCusum(TrimmedSprt):
    """It trims each sensor's evidence since the level was last at zero.

    Totals since the start would not do: a sensor that was once stuck would stay the most extreme,
    and use up the allowance for ever.
    """

    def __init__(self, a: Any, b: Any, tolerate: int) -> None:
        super().__init__(a, b, tolerate)
        self.reset()

    def reset(self) -> None:
        self._latest: Any = 0.0
        self._at_zero: Any = 0.0

    def level(self, statistic: Floats, inherited: Floats | float) -> Floats:
        self._latest = statistic - inherited
        height = trimmed_sum(self._latest - self._at_zero, self._tolerate)
        self.rearm(height <= 0)
        return np.maximum(height, 0.0)

    def levels(self, statistics: Floats) -> Floats:
        return self._in_turn(statistics, np.inf)

    def rearmed_levels(self, statistics: Floats) -> Floats:
        return self._in_turn(statistics, self._upper)

    def _in_turn(self, statistics: Floats, rearm_at: Any) -> Floats:
        """`level` for each slot, with as little as possible in the loop."""
        heights = np.empty(statistics.shape[:2])
        at_zero = self._at_zero + 0 * statistics[0]  # A full array, with NaN where they have it.
        places = np.arange(statistics.shape[2])
        counted = (~np.isnan(at_zero)).sum(axis=1, keepdims=True)
        is_kept = (places >= self._tolerate) & (places < counted - self._tolerate)
        for latest, height in zip(statistics, heights, strict=True):
            evidence = latest - at_zero
            evidence.sort()
            np.add.reduce(evidence, axis=1, where=is_kept, out=height)
            np.copyto(at_zero, latest, where=((height <= 0) | (height >= rearm_at))[:, None])
        self._at_zero = at_zero
        return np.maximum(heights, 0.0)

    def rearm(self, alarmed: Any) -> None:
        self._at_zero = np.where(np.asarray(alarmed)[..., None], self._latest, self._at_zero)

    def forget(self, node: int) -> None:
        if np.ndim(self._at_zero):
            self._at_zero[node] = 0.0

    def keep(self, trials: Any) -> None:
        self._at_zero = self._at_zero[:, trials]


def start_rule(name: str, a: Any, b: Any, tolerate: int) -> Sprt[Any]:
    if tolerate:
        return {"sprt": TrimmedSprt, "cusum": TrimmedCusum}[name](a, b, tolerate)
    return RULES[name](a, b)
