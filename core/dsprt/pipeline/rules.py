"""Stopping rules, for one live node and for the simulator's arrays alike."""

from typing import Any, Generic

import numpy as np

from dsprt.common.arrays import Floats, Real

H0, H1, UNDECIDED = 0, 1, 2
UNKNOWN = 2
"""In place of H0 or H1, where no label says which of them holds."""
DECISIONS: tuple[str, ...] = ("h0", "h1", "undecided")

_SLOTS_AT_ONCE = 128
"""A monitor's levels are tried in stretches this long, so that an alarm slows down only its own."""
REACHED = 1 - 1e-12
"""A sum that should equal a threshold counts as reaching it, even if rounding left it below."""


class Sprt(Generic[Real]):
    """Wald's rule: h1 once the statistic is at least b, h0 once it is at most -a."""

    def __init__(self, a: Real, b: Real) -> None:
        self._lower: Real = -a * REACHED
        self._upper: Real = b * REACHED

    def level(self, statistic: Real, inherited: Real | float) -> Real:
        """Take one slot's statistic, and return what is compared with the thresholds."""
        return statistic

    def levels(self, statistics: Floats) -> Floats:
        """`level` for consecutive slots without a restart, as [slot, node]."""
        return statistics

    def stops(self, level: Real) -> Any:
        return (level >= self._upper) | (level <= self._lower)

    def rearm(self, alarmed: Any) -> None:
        """Start again after an alarm."""

    def reset(self) -> None:
        """Begin a new trial."""

    def forget(self, node: int) -> None:
        """The node's process is gone, and its memory with it."""

    def keep(self, trials: Any) -> None:
        """Forget all trials but these."""


class Cusum(Sprt[Real]):
    """Page's rule: g_t = max(0, g_{t-1} + statistic_t - statistic_{t-1}), and an alarm at g_t >= b.

    That is the statistic's height above its lowest point. What a restarted node inherits from its
    neighbours in one lump is history, not a rise, and is left out.
    """

    def __init__(self, a: Real, b: Real) -> None:
        Sprt.__init__(self, a, b)
        self.reset()

    def reset(self) -> None:
        self._latest: Any = 0.0
        self._lowest: Any = 0.0

    def level(self, statistic: Real, inherited: Real | float) -> Real:
        self._latest = statistic - inherited
        self._lowest = np.minimum(self._lowest, self._latest)
        height: Real = self._latest - self._lowest
        return height

    def levels(self, statistics: Floats) -> Floats:
        lowest = np.minimum(np.minimum.accumulate(statistics), self._lowest)
        self._latest, self._lowest = statistics[-1], lowest[-1]
        heights: Floats = statistics - lowest
        return heights

    def rearmed_levels(self, statistics: Floats) -> Floats:
        """Likewise for a monitor, whose nodes start again after each alarm."""
        levels = np.empty(statistics.shape)
        for first in range(0, len(statistics), _SLOTS_AT_ONCE):
            part = slice(first, first + _SLOTS_AT_ONCE)
            lowest = self._lowest
            levels[part] = self.levels(statistics[part])
            if (levels[part] >= self._upper).any():  # From an alarm on, it must go slot by slot.
                lowest = lowest + np.zeros(statistics.shape[1])
                for statistic, level in zip(statistics[part], levels[part], strict=True):
                    np.minimum(lowest, statistic, out=lowest)
                    np.subtract(statistic, lowest, out=level)
                    np.putmask(lowest, level >= self._upper, statistic)
                self._lowest = lowest
        return levels

    def rearm(self, alarmed: Any) -> None:
        self._lowest = np.where(alarmed, self._latest, self._lowest)

    def forget(self, node: int) -> None:
        if np.ndim(self._lowest):
            self._lowest[node] = 0.0

    def keep(self, trials: Any) -> None:
        self._lowest = self._lowest[:, trials]


RULES: dict[str, type[Sprt[Any]]] = {"sprt": Sprt, "cusum": Cusum}
