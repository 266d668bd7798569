"""The false-alarm rate of one consensus node without faults, by a mixture of tilts.

The statistic is linear in the LLRs: Z_t = the sum over u < t of c_u . s_{t-u}, with c_u the node's
row of K W^{q(u+1)}. For each slot t at which the crossing may fall, tilt each sample by theta_t
times its coefficient in Z_t, so that Z_t lands near b. Drawing t with probability p_t gives

    dQ/dP = the sum over t of p_t exp(theta_t Z_t - Lambda_t(theta_t)),

where Lambda_t is the log-MGF of Z_t. So the weight of a path needs nothing but its statistics.
"""

from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint
from dsprt.experiment.experiment import Experiment
from dsprt.pipeline.models import TwoLaws, groups_of_equal
from dsprt.pipeline.models.gaussian import Gaussian
from dsprt.pipeline.schemes.ca import slot_mixer
from dsprt.planning.thresholds.curve import Curves

_THETAS = np.geomspace(1e-5, 1e3, 200)
"""Each slot's tilt is the best of these. Any tilt is unbiased, so a grid serves."""
_FIRST_SLOTS = 32
"""Lambda is worked out for so many slots at first, and for half as many again when need be."""
_NEGLIGIBLE = 7.0
"""Slots whose bound on a crossing is this many nats below the largest are left out."""
_BOUND_PRECISION = 2e-3
_LEAST_BOUND = 1e-6
"""The search for a bound ends when it is known to this share, or is as good as 0."""
_MAX_GAUSSIAN_SLOTS = 1500
"""The shortcut for Gaussian shifts factors a matrix of [slot, slot], at the cost of its cube."""
_PATHS_AT_ONCE = 2000
_CELLS_AT_ONCE = 2**22
"""Both limit the memory of one batch, whose arrays are [slot, path]."""


class _Tilts(NamedTuple):
    """For each slot that matters."""

    theta: Floats
    log_mgf: Floats
    """Lambda at that theta."""
    log_bound: Floats
    """ln of Chernoff's bound on a crossing."""


class Mixture:
    def __init__(self, experiment: Experiment, node: int) -> None:
        self._node = node
        self._groups = groups_of_equal(experiment.laws)
        self._weights = np.array([[model.weight] for model in experiment.laws])
        self._mix = slot_mixer(experiment.wiring)
        self._next_row = slot_mixer(experiment.wiring, transposed=True)
        self._max_slots = experiment.scenario.test.max_slots
        self._size = size = len(experiment.graph)
        self._row: Floats = size * np.eye(size, 1, -node)
        self._coefficients = np.zeros((size, 0))  # [node, u]
        self._log_mgf = np.zeros((len(_THETAS), 0))  # [theta, t]
        self._has_gaussian_shifts = all(_is_gaussian_shift(model) for model, _ in self._groups)
        self._drifts = np.array([model.divergence(0) for model in experiment.laws])
        self._extend(_FIRST_SLOTS)

    def cost(self, b: float) -> int:
        """Roughly how many samples one path takes."""
        slots = len(self._tilts(b).theta)
        return slots * (1 if self._is_gaussian(slots) else self._size)

    def bound(self, target: float) -> float:
        """A safe threshold, at which Chernoff's bound, summed over slots, meets the target."""

        def log_rate(b: float) -> float:
            return float(np.logaddexp.reduce(self._tilts(b).log_bound))

        low, high = 0.0, 1.0
        while log_rate(high) > np.log(target):
            low, high = high, 2 * high
        while high - low > _BOUND_PRECISION * high and high > _LEAST_BOUND:
            middle = (low + high) / 2
            if log_rate(middle) <= np.log(target):
                high = middle
            else:
                low = middle
        return high

    def sample(self, a: float, b: float, paths: int, rng: np.random.Generator, to: Curves) -> None:
        """Add paths that are aimed at b."""
        theta, log_mgf, log_bound = self._tilts(b)
        chance = np.exp(log_bound - np.logaddexp.reduce(log_bound))  # The p_t.
        draw = self._gaussian_paths if self._is_gaussian(len(theta)) else self._paths
        most = max(1, min(_PATHS_AT_ONCE, _CELLS_AT_ONCE // len(theta)))
        for first in range(0, paths, most):
            count = min(most, paths - first)
            strata = (np.arange(count) + rng.random()) / count
            aims = np.searchsorted(np.cumsum(chance)[:-1], strata)
            statistics = draw(theta, aims, rng)
            with np.errstate(divide="ignore"):
                terms = theta[:, None] * statistics + (np.log(chance) - log_mgf)[:, None]
            largest = terms.max(axis=0)
            weights = np.exp(-largest) / np.exp(terms - largest).sum(axis=0)
            statistics[np.logical_or.accumulate(statistics <= -a)] = 0.0
            to.add(0, np.zeros(count), statistics.max(axis=0), weights)
        to.paths += paths

    def _tilts(self, b: float) -> _Tilts:
        while True:
            exponents = self._log_mgf - _THETAS[:, None] * b
            best, log_bound = exponents.argmin(axis=0), exponents.min(axis=0)
            slots = np.flatnonzero(log_bound >= log_bound.max() - _NEGLIGIBLE)[-1] + 1
            if slots < len(best) or len(best) >= self._max_slots:
                best = best[:slots]
                log_mgf = self._log_mgf[best, np.arange(slots)]
                return _Tilts(_THETAS[best], log_mgf, log_bound[:slots])
            self._extend(len(best) // 2)

    def _extend(self, slots: int) -> None:
        checkpoint()
        rows = []
        for _ in range(min(slots, self._max_slots - self._log_mgf.shape[1])):
            self._row = self._next_row(self._row)
            rows.append(self._row * self._weights)
        new = np.hstack(rows)
        if self._has_gaussian_shifts:
            terms = np.outer(_THETAS**2, self._drifts @ new**2)
            terms -= np.outer(_THETAS, self._drifts @ new)
        else:
            by_theta = [
                sum(model.log_mgf(theta * new[nodes]).sum(axis=0) for model, nodes in self._groups)
                for theta in _THETAS
            ]
            terms = np.array(by_theta)
        before = self._log_mgf[:, -1:] if self._log_mgf.size else 0.0
        self._coefficients = np.hstack((self._coefficients, new))
        self._log_mgf = np.hstack((self._log_mgf, before + np.cumsum(terms, axis=1)))

    def _paths(self, theta: Floats, aims: Ints, rng: np.random.Generator) -> Floats:
        """Statistics, [slot, path], of paths that are each tilted towards its slot in `aims`."""
        statistics = np.zeros((len(theta), len(aims)))
        state: Floats = np.zeros((self._size, len(aims)))
        for slot in range(len(theta)):
            checkpoint()
            ahead = np.arange(len(theta)) - slot
            tilts = self._coefficients[:, ahead.clip(min=0)] * (theta * (ahead >= 0))
            llrs = np.empty(state.shape)
            for model, nodes in self._groups:
                llrs[nodes] = model.tilted_llrs(tilts[nodes], aims, rng)
            state = self._mix(state + self._weights * llrs)
            statistics[slot] = self._size * state[self._node]
        return statistics

    def _is_gaussian(self, slots: int) -> bool:
        return self._has_gaussian_shifts and slots <= _MAX_GAUSSIAN_SLOTS

    def _gaussian_paths(self, theta: Floats, aims: Ints, rng: np.random.Generator) -> Floats:
        """With Gaussian shifts Z is a Gaussian process, and a tilt only moves its mean."""
        coefficients = self._coefficients[:, : len(theta)]
        covariance = (coefficients.T * 2 * self._drifts) @ coefficients
        for slot in range(1, len(theta)):
            covariance[slot, 1:] += covariance[slot - 1, :-1]
        mean = -np.cumsum(self._drifts @ coefficients)
        noise = np.linalg.cholesky(covariance) @ rng.standard_normal((len(theta), len(aims)))
        statistics: Floats = noise + (mean[:, None] + covariance * theta)[:, aims]
        return statistics


def _is_gaussian_shift(model: TwoLaws) -> bool:
    h0, h1 = model.h0, model.h1
    return isinstance(h0, Gaussian) and isinstance(h1, Gaussian) and h0.sd == h1.sd
