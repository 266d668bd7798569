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
from dsprt.experiment.preparation import Experiment
from dsprt.planning.thresholds.curve import Curves
from dsprt.planning.thresholds.estimates import Estimate, Estimates
from dsprt.planning.thresholds.mixture import Mixture
from dsprt.planning.thresholds.symmetry import equivalent_nodes

_SAMPLES_FOR_ALL, _SAMPLES_FOR_ONE = 3e9, 3e8
"""Budgets of work. They count samples, not seconds, so that results are the same everywhere."""
_PILOT_PATHS = 2000
_MAX_PILOTS = 8
_MIN_PATHS = 500
_WANTED_ERROR = 0.015


class NodeCalibration:
    """One node's false alarms. Its misses are the false alarms of the mirrored experiment."""

    def __init__(self, experiment: Experiment, node: int, seed: int, budget: float) -> None:
        """`budget` is how many samples, roughly, the final estimate may draw."""
        self._sampler = Mixture(experiment, node)
        self._discrete = any(model.is_discrete for model in experiment.models)
        self._rng, self._budget = np.random.default_rng(seed), budget

    def bound(self, target: float) -> float:
        return self._sampler.bound(target)

    def affords(self, b: float) -> bool:
        return self._budget / self._sampler.cost(b) >= _MIN_PATHS

    def pilot(self, a: float, b: float, target: float) -> tuple[float, bool]:
        """A better guess at the threshold than b, and whether b was near enough already."""
        curves = self._sample(a, b, _PILOT_PATHS)
        if not curves.has_crossings(0):  # It never gets that high, so any will do.
            return b, True
        better = max(b / 2, curves.threshold(0, target, self._discrete))
        return better, abs(better / b - 1) * max(2, -math.log(target)) < 0.3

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
        most = max(_MIN_PATHS, min(most, self._budget / self._sampler.cost(b), 1e6))
        while curves.paths < int(most):
            paths = min(int(most) - curves.paths, max(2 * _PILOT_PATHS, curves.paths // 2))
            self._sampler.sample(a, b, paths, self._rng, curves)
            rate, error = curves.rate(0, b)
            if error <= _WANTED_ERROR or not rate:
                break
        return curves


_Pair = tuple[Estimate, Estimate]


def calibrate_consensus(
    experiment: Experiment, alpha: float, beta: float, symmetric: bool
) -> Estimates:
    def one(node: int, alarms: NodeCalibration, misses: NodeCalibration | None) -> _Pair:
        if estimates := _calibrate_node(alarms, misses, alpha, beta):
            return estimates
        upper = Estimate(alarms.bound(alpha), alpha, np.nan)
        return Estimate(misses.bound(beta), beta, np.nan) if misses else upper, upper

    return _for_each_class(experiment, symmetric, CALIBRATING, one)


def consensus_rates(
    experiment: Experiment, thresholds: tuple[Floats, Floats], wanted: Bools, symmetric: bool
) -> Estimates:
    def one(node: int, alarms: NodeCalibration, misses: NodeCalibration | None) -> _Pair:
        a, b = (side[node] for side in thresholds)
        if not wanted[node]:
            return Estimate(a, np.nan, 0), Estimate(b, np.nan, 0)
        upper = alarms.measure(a, b)
        return misses.measure(b, a) if misses else upper, upper

    return _for_each_class(experiment, symmetric, CHECKING, one)


def _for_each_class(
    experiment: Experiment,
    symmetric: bool,
    purpose: int,
    work: Callable[[int, NodeCalibration, NodeCalibration | None], _Pair],
) -> Estimates:
    representatives, class_of = equivalent_nodes(experiment)
    budget = min(_SAMPLES_FOR_ONE, _SAMPLES_FOR_ALL / len(representatives) / (2 - symmetric))
    mirrored = experiment.mirrored()

    def for_class(node: int) -> _Pair:
        seeds = [derived_seed(experiment.scenario.seed, purpose, node, side) for side in (0, 1)]
        misses = None if symmetric else NodeCalibration(mirrored, node, seeds[1], budget)
        return work(node, NodeCalibration(experiment, node, seeds[0], budget), misses)

    results = []
    for result in in_order(for_class, representatives.tolist()):
        results.append(result)
        what = "Calibrating nodes" if purpose == CALIBRATING else "Measuring nodes' error rates"
        progress.report(what, len(results), len(representatives))
    return Estimates([results[index] for index in class_of])


def _calibrate_node(
    alarms: NodeCalibration, misses: NodeCalibration | None, alpha: float, beta: float
) -> _Pair | None:
    """The estimates for a and b, or None if the budget does not reach.

    Each threshold stops some paths that would have reached the other, so they are found in turn.
    Without `misses`, the test is symmetric.
    """
    b = alarms.bound(min(0.5, 20 * alpha))
    a = misses.bound(min(0.5, 20 * beta)) if misses else b
    if not (alarms.affords(b) and (not misses or misses.affords(a))):
        return None
    for _ in range(_MAX_PILOTS):
        b, b_settled = alarms.pilot(a, b, alpha)
        a, a_settled = misses.pilot(b, a, beta) if misses else (b, True)
        if not (alarms.affords(b) and (not misses or misses.affords(a))):
            return None
        if a_settled and b_settled:
            break
    upper = alarms.calibrate(a, b, alpha)
    return misses.calibrate(upper.threshold, a, beta) if misses else upper, upper
