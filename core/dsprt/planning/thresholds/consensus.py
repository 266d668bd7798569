"""An accelerator for `ca` without faults, which calibrates one node of each kind.

Importance sampling is efficient only near the threshold that it is tilted for. So small pilot
samples find that threshold roughly, and then one large sample finds it precisely.
"""

import math
from collections.abc import Callable

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats
from dsprt.common.parallel import in_order
from dsprt.common.streams import CALIBRATING, CHECKING, derived_seed
from dsprt.experiment.experiment import Experiment
from dsprt.planning.thresholds.curve import Curves
from dsprt.planning.thresholds.estimates import Estimate, Estimates
from dsprt.planning.thresholds.mixture import Mixture
from dsprt.planning.thresholds.symmetry import equivalent_nodes

_SAMPLES_FOR_ALL = 3e9
_SAMPLES_FOR_ONE = 3e8
"""Budgets of work, for all final estimates together and for each. They count samples, not seconds,
so that results are the same everywhere."""
_MIN_PATHS = 500
"""If the budget does not reach to so many, a bound takes the place of the estimate."""
_MAX_PATHS = 1e6
_WANTED_ERROR = 0.015
"""Sampling ends after so many paths, or once the rate's standard error is this share of it."""
_FIRST_BATCH = 4000
"""The paths before that error is first looked at. Later batches grow with the sample."""

_FIRST_GUESS_FACTOR = 20
_MAX_GUESSED_RATE = 0.5
"""Chernoff's bound is loose, so the first guess is where it gives so many times the target."""
_PILOT_PATHS = 2000
_MAX_PILOTS = 8
_SETTLED_NATS = 0.3
"""Pilots end once the latest has moved ln(rate) by less than about this."""
_LEAST_NATS = 2
"""In judging that, a threshold is taken to stand for -ln(target) nats, but at least so many."""


class NodeCalibration:
    """One node's false alarms. Its misses are the false alarms of the mirrored experiment."""

    def __init__(self, experiment: Experiment, node: int, seed: int, budget: float) -> None:
        """`budget` is how many samples, roughly, the final estimate may draw."""
        self._sampler = Mixture(experiment, node)
        self._discrete = any(model.is_discrete for model in experiment.models)
        self._rng = np.random.default_rng(seed)
        self._budget = budget

    def bound(self, target: float) -> float:
        return self._sampler.bound(target)

    def first_guess(self, target: float) -> float:
        return self.bound(min(_MAX_GUESSED_RATE, _FIRST_GUESS_FACTOR * target))

    def affords(self, b: float) -> bool:
        return self._budget / self._sampler.cost(b) >= _MIN_PATHS

    def pilot(self, a: float, b: float, target: float) -> tuple[float, bool]:
        """A better guess at the threshold than b, and whether b was near enough already."""
        curves = self._sample(a, b, _PILOT_PATHS)
        if not curves.has_crossings(0):  # It never gets that high, so any will do.
            return b, True
        better = max(b / 2, curves.threshold(0, target, self._discrete))
        moved_nats = abs(better / b - 1) * max(_LEAST_NATS, -math.log(target))
        return better, moved_nats < _SETTLED_NATS

    def calibrate(self, a: float, b: float, target: float) -> Estimate:
        curves = self._sample(a, b, math.inf)
        threshold = curves.threshold(0, target, self._discrete) if curves.has_crossings(0) else b
        return Estimate(threshold, *curves.rate(0, threshold))

    def measure(self, a: float, b: float) -> Estimate:
        if not self.affords(b):
            return Estimate(b, np.nan, 0)
        return Estimate(b, *self._sample(a, b, math.inf).rate(0, b))

    def _sample(self, a: float, b: float, most: float) -> Curves:
        curves = Curves(np.array([2 * b]))
        most = max(_MIN_PATHS, min(most, self._budget / self._sampler.cost(b), _MAX_PATHS))
        while curves.paths < int(most):
            paths = min(int(most) - curves.paths, max(_FIRST_BATCH, curves.paths // 2))
            self._sampler.sample(a, b, paths, self._rng, curves)
            rate, error = curves.rate(0, b)
            if error <= _WANTED_ERROR or not rate:
                break
        return curves


_Pair = tuple[Estimate, Estimate]
"""One node's, for a and for b."""


def calibrate_consensus(
    experiment: Experiment, alpha: float, beta: float, symmetric: bool
) -> Estimates:
    def one(node: int, alarms: NodeCalibration, misses: NodeCalibration | None) -> _Pair:
        estimates = _calibrate_node(alarms, misses, alpha, beta)
        if estimates:
            return estimates
        upper = Estimate(alarms.bound(alpha), alpha, np.nan)
        lower = Estimate(misses.bound(beta), beta, np.nan) if misses else upper
        return lower, upper

    return _for_each_class(experiment, symmetric, CALIBRATING, one)


def consensus_rates(
    experiment: Experiment, thresholds: tuple[Floats, Floats], wanted: Bools, symmetric: bool
) -> Estimates:
    def one(node: int, alarms: NodeCalibration, misses: NodeCalibration | None) -> _Pair:
        a, b = (side[node] for side in thresholds)
        if not wanted[node]:
            return Estimate(a, np.nan, 0), Estimate(b, np.nan, 0)
        upper = alarms.measure(a, b)
        lower = misses.measure(b, a) if misses else upper
        return lower, upper

    return _for_each_class(experiment, symmetric, CHECKING, one)


def _for_each_class(
    experiment: Experiment,
    symmetric: bool,
    purpose: int,
    work: Callable[[int, NodeCalibration, NodeCalibration | None], _Pair],
) -> Estimates:
    representatives, class_of = equivalent_nodes(experiment)
    sides = 1 if symmetric else 2
    budget = min(_SAMPLES_FOR_ONE, _SAMPLES_FOR_ALL / len(representatives) / sides)
    mirrored = experiment.mirrored()

    def for_class(node: int) -> _Pair:
        seeds = [derived_seed(experiment.scenario.seed, purpose, node, side) for side in (0, 1)]
        misses = None if symmetric else NodeCalibration(mirrored, node, seeds[1], budget)
        return work(node, NodeCalibration(experiment, node, seeds[0], budget), misses)

    what = "Calibrating nodes" if purpose == CALIBRATING else "Measuring nodes' error rates"
    results = []
    for result in in_order(for_class, representatives.tolist()):
        results.append(result)
        progress.report(what, len(results), len(representatives))
    return Estimates([results[index] for index in class_of])


def _calibrate_node(
    alarms: NodeCalibration, misses: NodeCalibration | None, alpha: float, beta: float
) -> _Pair | None:
    """The estimates for a and b, or None if the budget does not reach.

    Each threshold stops some paths that would have reached the other, so they are found in turn.
    Without `misses`, the test is symmetric.
    """

    def is_affordable(a: float, b: float) -> bool:
        return alarms.affords(b) and (not misses or misses.affords(a))

    b = alarms.first_guess(alpha)
    a = misses.first_guess(beta) if misses else b
    if not is_affordable(a, b):
        return None
    for _ in range(_MAX_PILOTS):
        b, b_settled = alarms.pilot(a, b, alpha)
        a, a_settled = misses.pilot(b, a, beta) if misses else (b, True)
        if not is_affordable(a, b):
            return None
        if a_settled and b_settled:
            break
    upper = alarms.calibrate(a, b, alpha)
    lower = misses.calibrate(upper.threshold, a, beta) if misses else upper
    return lower, upper
