"""The fault-free form of every scheme whose statistic is a plain sum of LLRs."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.pipeline.schemes.ensemble import SteppedNetwork, Wiring

_MAX_DEPTH_MULTIPLIED = 16


def relay_lags(wiring: Wiring) -> Floats:
    """A sample from `hops` away arrives ceil(hops / q) - 1 slots late."""
    lags: Floats = np.maximum(np.ceil(wiring.links.hops / wiring.q) - 1, 0)
    return lags


def lagged(
    lags_of: Callable[[Wiring], Floats],
) -> Callable[[Wiring], Callable[[int], SteppedNetwork]]:
    def prepare(wiring: Wiring) -> Callable[[int], SteppedNetwork]:
        lags = lags_of(wiring)
        depth = int(lags[np.isfinite(lags)].max()) + 1
        few = depth <= _MAX_DEPTH_MULTIPLIED
        selectors = [(lags == lag).astype(float) for lag in range(depth)] if few else []
        return partial(LaggedSums, lags, depth, selectors)

    return prepare


class LaggedSums:
    """zeta_t^(k) = the sum over l of S^(l) at slot t - lag(k, l), as the paper has it for SD."""

    inherited = 0.0

    def __init__(self, lags: Floats, depth: int, selectors: list[Floats], trials: int) -> None:
        self._lags, self._selectors = lags, selectors
        self._totals = np.zeros((depth, len(lags), trials))  # Recent slots' S, by slot % depth.

    def step(self, llrs: Floats, slot: int) -> Floats:
        totals, depth = self._totals, len(self._totals)
        np.add(totals[(slot - 1) % depth], llrs, out=totals[slot % depth])
        if self._selectors:
            result: Floats = self._selectors[0] @ totals[slot % depth]
            for lag in range(1, depth):
                result += self._selectors[lag] @ totals[(slot - lag) % depth]
            return result
        rings, origins = (slot - self._lags.astype(int)) % depth, np.arange(len(llrs))
        return np.array([totals[ring, origins].sum(axis=0) for ring in rings])

    def keep(self, trials: Ints) -> None:
        self._totals = self._totals.take(trials, axis=-1)


class LaggedTotals:
    """The terms of those sums, as [node, trial, sensor]."""

    inherited = 0.0

    def __init__(self, lags: Floats, trials: int) -> None:
        self._uncounted = ~np.isfinite(lags)
        self._lags = np.where(self._uncounted, 0, lags).astype(int)
        self._totals = np.zeros((self._lags.max() + 1, len(lags), trials))

    def step(self, llrs: Floats, slot: int) -> Floats:
        totals, depth = self._totals, len(self._totals)
        np.add(totals[(slot - 1) % depth], llrs, out=totals[slot % depth])
        known: Floats = totals[(slot - self._lags) % depth, np.arange(len(llrs))]
        known[self._uncounted] = np.nan
        return np.ascontiguousarray(known.transpose(0, 2, 1))

    def keep(self, trials: Ints) -> None:
        self._totals = self._totals.take(trials, axis=-1)
