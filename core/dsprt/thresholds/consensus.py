"""Calibrate one consensus node.

Importance sampling is efficient only near the threshold that it is tilted for. So small pilot
samples find that threshold roughly, and then one large sample finds it precisely.
"""

import math

import numpy as np

from dsprt.experiment.preparation import Experiment
from dsprt.thresholds.curve import Curves, Estimate
from dsprt.thresholds.faulty import FaultyPaths
from dsprt.thresholds.mixture import Mixture

_PILOT_PATHS = 2000
_MAX_PILOTS = 8
_MIN_PATHS = 500
_WANTED_ERROR = {Mixture: 0.015, FaultyPaths: 0.035}


class NodeCalibration:
    """One node's false alarms. Its misses are the false alarms of the mirrored experiment."""

    def __init__(self, experiment: Experiment, node: int, seed: int, budget: float) -> None:
        """`budget` is how many samples, roughly, the final estimate may draw."""
        self._sampler = (FaultyPaths if experiment.faults else Mixture)(experiment, node)
        self._discrete = any(model.is_discrete for model in experiment.models)
        self._rng, self._budget = np.random.default_rng(seed), budget

    def bound(self, target: float) -> float:
        return self._sampler.bound(target)

    def affords(self, b: float) -> bool:
        return self._budget / self._sampler.cost(b) >= _MIN_PATHS

    def pilot(self, a: float, b: float, target: float) -> tuple[float, bool]:
        """A better guess at the threshold than b, and whether b was near enough already."""
        curves = self._sample(a, b, _PILOT_PATHS)
        if not curves.has_crossings(0):  # A fault keeps it from ever deciding, so any will do.
            return b, True
        better = max(b / 2, curves.threshold(0, target, self._discrete))
        return better, abs(better / b - 1) * max(2, -math.log(target)) < 0.3

    def calibrate(self, a: float, b: float, target: float) -> Estimate:
        curves = self._sample(a, b, math.inf)
        threshold = curves.threshold(0, target, self._discrete) if curves.has_crossings(0) else b
        return Estimate(threshold, *curves.rate(0, threshold))

    def measure(self, a: float, b: float) -> Estimate:
        return Estimate(b, *self._sample(a, b, math.inf).rate(0, b))

    def _sample(self, a: float, b: float, most: float) -> Curves:
        curves = Curves(np.array([2 * b]))
        most = max(_MIN_PATHS, min(most, self._budget / self._sampler.cost(b), 1e6))
        wanted = _WANTED_ERROR[type(self._sampler)]
        while curves.paths < int(most):
            paths = min(int(most) - curves.paths, max(2 * _PILOT_PATHS, curves.paths // 2))
            self._sampler.sample(a, b, paths, self._rng, curves)
            rate, error = curves.rate(0, b)
            if error <= wanted or not rate:
                break
        return curves


def calibrate_node(
    alarms: NodeCalibration, misses: NodeCalibration | None, alpha: float, beta: float
) -> tuple[Estimate, Estimate] | None:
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
