"""A run's real error rate, also where it is too rare to be counted."""

import numpy as np

from dsprt.experiment.plan import Plan
from dsprt.experiment.preparation import experiment_of
from dsprt.network.faults.fault import has_corruption
from dsprt.outputs.results.summary import Summary
from dsprt.planning.make_plan import thresholds_of
from dsprt.planning.thresholds.calibration import rates_as_planned
from dsprt.planning.thresholds.estimates import ALPHA, BETA, Estimate, Estimates

_WELL_COUNTED = 1.3
"""A count serves if its interval's high end is less than this many times its low end."""


def real_error_rate(plan: Plan, summary: Summary) -> tuple[float, float, float] | None:
    """The share of all nodes' decisions that are wrong, and the ends of its 95% interval.

    It can be estimated only for sensors that follow their models. Others' errors must be counted.
    """
    counted = None
    if summary.error_rate and summary.error_rate_ci:
        counted = summary.error_rate, *summary.error_rate_ci
    test = plan.scenario.test
    decided = summary.decisions["h0"] + summary.decisions["h1"]
    if test.rule == "cusum" or test.change_at or not (plan.has_ideal_sensors and decided):
        return counted
    if has_corruption(plan.faults):
        return counted
    if counted and counted[2] < _WELL_COUNTED * counted[1]:
        return counted
    side = ALPHA if plan.scenario.truth == "h0" else BETA
    found = rates_as_planned(experiment_of(plan).on_residuals(), *thresholds_of(plan), side)
    is_known = found.rates[side] > 0
    if not is_known.any():
        return counted
    rates, errors = found.rates[side, is_known], found.errors[side, is_known]
    # The nodes' errors go together, so their standard errors add up.
    mean = Estimate(0, rates.sum() * summary.trials / decided, np.average(errors, weights=rates))
    low, high = Estimates([(mean, mean)]).intervals()[:, 0, 0].tolist()
    return float(mean.rate), low, high
