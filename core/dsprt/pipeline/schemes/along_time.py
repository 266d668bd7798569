"""The built-in schemes without faults, for many slots of one trial at once.

A replay's trials follow one another, so they cannot be simulated side by side. Arrays here are
[slot, node], and each call goes on where the last one ended.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.pipeline.schemes.definition import SchemeDefinition
from dsprt.pipeline.schemes.ensemble import Wiring

_MAX_COEFFICIENTS = 2**22
MAX_NODES_BY_SENSOR = 100
"""Arrays of [slot, node, sensor] would take too much memory for more."""


class SlotRunner(Protocol):
    def run(self, llrs: Floats, first: int) -> Floats:
        """The statistics, from slot `first` on. With `by_sensor`, they have a third axis."""

    def count(self, slots: int, stops: Ints) -> None:
        """Count what happened in the first so many of those slots.

        `stops` has the slot in which each node has decided, or 0.
        """
        return


def along_time(
    scheme: SchemeDefinition, wiring: Wiring, by_sensor: bool
) -> Callable[[int], SlotRunner] | None:
    """What starts a trial, given its number. None for a plug-in, and for too large a network."""
    size = len(wiring.links)
    if scheme.is_consensus:
        mixing = np.linalg.matrix_power(wiring.mixing(), wiring.q)
        return lambda _: _Consensus(mixing)
    if not scheme.lags:
        return None
    lags = scheme.lags(wiring)
    depth = int(lags[np.isfinite(lags)].max()) + 1
    if depth * size**2 > _MAX_COEFFICIENTS:
        return None
    start = np.zeros((depth, size))
    if by_sensor:
        return (lambda _: _LaggedTotals(lags, start)) if size <= MAX_NODES_BY_SENSOR else None
    selectors = [np.equal(lags.T, lag).astype(float) for lag in range(depth)]
    return lambda _: _LaggedSums(selectors, start)


class _Lagged(SlotRunner):
    _totals: Floats

    def _with_earlier(self, llrs: Floats) -> Floats:
        """Each sensor's totals in these slots, after those of as many as can still be needed."""
        depth = len(self._totals)
        totals = np.concatenate((self._totals, llrs))
        np.add.accumulate(totals[depth - 1 :], out=totals[depth - 1 :])
        self._totals = totals[-depth:]
        return totals


class _LaggedTotals(_Lagged):
    def __init__(self, lags: Floats, totals: Floats) -> None:
        self._is_counted, self._totals = np.isfinite(lags), totals
        self._lags = np.where(self._is_counted, lags, 0).astype(int)

    def run(self, llrs: Floats, first: int) -> Floats:
        places = len(self._totals) + np.arange(len(llrs))[:, None, None] - self._lags
        known = self._with_earlier(llrs)[places, np.arange(llrs.shape[1])]
        return np.where(self._is_counted, known, np.nan)


class _LaggedSums(_Lagged):
    def __init__(self, selectors: list[Floats], totals: Floats) -> None:
        self._selectors, self._totals = selectors, totals

    def run(self, llrs: Floats, first: int) -> Floats:
        depth, totals = len(self._totals), self._with_earlier(llrs)
        statistics: Floats = totals[depth:].dot(self._selectors[0])
        for lag in range(1, depth):
            statistics += totals[depth - lag : -lag].dot(self._selectors[lag])
        return statistics


class _Consensus(SlotRunner):
    def __init__(self, mixing: Floats) -> None:
        self._mixing = mixing
        self._statistic: Floats | float = 0.0

    def run(self, llrs: Floats, first: int) -> Floats:
        statistics: Floats = llrs * llrs.shape[1]
        before, mix = self._statistic, self._mixing.dot
        for statistic in statistics:
            before = mix(before + statistic, statistic)
        self._statistic = before
        return statistics
