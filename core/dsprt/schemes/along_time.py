"""The built-in schemes without faults, for many slots of one trial at once.

A replay's trials follow one another, so they cannot be simulated side by side. Arrays here are
[slot, node], and each call goes on where the last one ended.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.schemes.definition import SchemeDefinition
from dsprt.schemes.ensemble import Wiring

_MAX_COEFFICIENTS = 2**22


class SlotRunner(Protocol):
    def run(self, llrs: Floats) -> Floats:
        """The statistics."""


def along_time(scheme: SchemeDefinition, wiring: Wiring) -> Callable[[], SlotRunner] | None:
    """What starts a trial. None for a plug-in, and for a network that is too large."""
    size = len(wiring.links)
    if scheme.is_consensus:
        mixing = np.linalg.matrix_power(wiring.mixing(), wiring.q)
        return lambda: _Consensus(mixing)
    if not scheme.lags:
        return None
    lags = scheme.lags(wiring)
    if (depth := int(lags[np.isfinite(lags)].max()) + 1) * size**2 > _MAX_COEFFICIENTS:
        return None
    selectors = [np.equal(lags.T, lag).astype(float) for lag in range(depth)]
    start = np.zeros((depth, size))
    return lambda: _LaggedSums(selectors, start)


class _LaggedSums:
    def __init__(self, selectors: list[Floats], totals: Floats) -> None:
        self._selectors, self._totals = selectors, totals

    def run(self, llrs: Floats) -> Floats:
        depth = len(self._totals)
        totals = np.concatenate((self._totals, llrs))
        np.add.accumulate(totals[depth - 1 :], out=totals[depth - 1 :])
        self._totals = totals[-depth:]
        statistics: Floats = totals[depth:].dot(self._selectors[0])
        for lag in range(1, depth):
            statistics += totals[depth - lag : -lag].dot(self._selectors[lag])
        return statistics


class _Consensus:
    def __init__(self, mixing: Floats) -> None:
        self._mixing = mixing
        self._statistic: Floats | float = 0.0

    def run(self, llrs: Floats) -> Floats:
        statistics: Floats = llrs * llrs.shape[1]
        before, mix = self._statistic, self._mixing.dot
        for statistic in statistics:
            before = mix(before + statistic, statistic)
        self._statistic = before
        return statistics
