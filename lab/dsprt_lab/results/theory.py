"""What theory expects of a run, to show beside what happened."""

from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.errors import InputError
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.plan import Plan
from dsprt.experiment.preparation import experiment_of
from dsprt.limits import ENDLESS
from dsprt.pipeline.rules import H0, H1
from dsprt.planning.make_plan import thresholds_of
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.simulation.prediction import QUICK, centralized, stopping_times


class Theory(NamedTuple):
    """Mean stopping times, in slots, of sensors that behave as their models say. NaN if unknown."""

    hypothesis: int
    expected: Floats
    """For each node. It is NaN unless the run's measured mean can fairly be compared with it."""
    optimum: float
    """The mean stopping time of a fusion centre that has the same error rates."""


def theory_of(plan: Plan) -> Theory | None:
    """The stopping times under the hypothesis that the synthetic sources draw from.

    For cusum, and for real sources, they are those under h1. A run with plug-ins gives None,
    because reading a stored run must never execute code that it names.
    """
    if plan.plugins:
        return None
    scenario = plan.scenario
    whole = experiment_of(plan)
    experiment = whole.with_loss_only()
    drawn = all(scenario.sensor(name).source.kind == "synthetic" for name in plan.graph.ids)
    if not experiment.has_laws or not (drawn or scenario.test.rule == "sprt"):
        return None
    under_h0 = drawn and scenario.test.rule == "sprt" and scenario.h1_from > 1
    hypothesis = H0 if under_h0 else H1
    thresholds = thresholds_of(plan)
    expected = stopping_times(experiment, thresholds, hypothesis, QUICK)
    optimum = np.nan if np.isnan(expected).any() else _optimum(plan, experiment, hypothesis)
    holds_throughout = scenario.h1_from == (ENDLESS if under_h0 else 1)
    is_healthy = not any(fault.alters_readings for fault in whole.faults)
    is_alike = is_healthy and whole.has_only_loss and not scenario.is_monitor
    is_comparable = drawn and holds_throughout and is_alike
    return Theory(hypothesis, expected if is_comparable else expected * np.nan, optimum)


def _optimum(plan: Plan, experiment: Experiment, hypothesis: int) -> float:
    central = centralized(experiment)
    is_weighted = any(model.weight < 1 for model in central.models)
    if plan.method == "given" or plan.scenario.test.rule == "cusum" or is_weighted:
        return np.nan  # There are no known error rates to match.
    try:
        _, a, b, _ = choose_thresholds(central)
    except InputError:
        return np.nan
    return float(stopping_times(central, (a, b), hypothesis, QUICK).mean())
