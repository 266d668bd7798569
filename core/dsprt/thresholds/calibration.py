"""Error rates at given thresholds, and thresholds for given error rates, for every node."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats
from dsprt.common.parallel import in_order
from dsprt.common.streams import CALIBRATING, CHECKING, derived_seed
from dsprt.experiment.preparation import Experiment
from dsprt.experiment.worst_cases import worst_cases
from dsprt.thresholds.consensus import NodeCalibration, calibrate_node
from dsprt.thresholds.curve import Curves, Estimate
from dsprt.thresholds.martingale import sum_rises
from dsprt.thresholds.rises import Bounds, curves_from
from dsprt.thresholds.simulated import calibrate_by_simulation, simulated_error_rates
from dsprt.thresholds.symmetry import equivalent_nodes, is_symmetric
from dsprt.thresholds.trimmed import margins, trimmed_rises
from dsprt.trials.pacing import EXCHANGE_SHARE
from dsprt.trials.rules import H1

_SAMPLES_FOR_ALL = 3e9
_SAMPLES_FOR_ONE = 3e8
"""Budgets of work. They count samples, not seconds, so that results are the same everywhere."""
_MAX_WALD_PATHS = 20_000
_LEAST_SLOTS = 10_000
_ROUGH_ERROR = 0.1

Result = TypeVar("Result")


class TooCostlyError(Exception):
    """Calibration under the faults would take too long."""


class Estimates:
    """Each node's thresholds and their error rates. Index 0 is a and beta, 1 is b and alpha."""

    def __init__(self, by_node: list[tuple[Estimate, Estimate]]) -> None:
        self.thresholds, self.rates, self.errors = np.array(by_node).transpose(2, 1, 0)

    def warnings(self) -> list[str]:
        """Sentences about the estimates that are not to be trusted."""
        worst = self.errors[self.rates > 0].max(initial=0)
        notes = []
        if np.isnan(self.errors).any():
            notes.append(
                "This network is too large to calibrate node by node. Its thresholds come from a "
                "Chernoff bound: they hold, but decide later than they need to."
            )
        if worst > _ROUGH_ERROR:
            notes.append(
                f"The error rates are estimated only to within {worst:.0%} (one standard error). "
                "Thresholds that are calibrated allow for that, on the safe side."
            )
        return notes


def calibrate(experiment: Experiment, alpha: float, beta: float) -> Estimates:
    """Thresholds at which each node's error rates are the targets, under the declared faults.

    They are found at model.weight = 1, or calibration would cancel the weight's protection. A low
    test.max_slots is ignored: the trials that it cuts off would pass for trials without an error.
    Raises TooCostlyError.
    """
    slots = max(experiment.scenario.test.max_slots, _LEAST_SLOTS)
    experiment = _as_sampled(experiment).unweighted().with_max_slots(slots)
    if _needs_simulation(experiment):
        return Estimates(calibrate_by_simulation(experiment, alpha, beta))
    symmetric = alpha == beta and is_symmetric(experiment.laws)
    if experiment.scheme.lags:
        return _calibrate_sums(experiment, alpha, beta, symmetric)

    def one(
        node: int, alarms: NodeCalibration, misses: NodeCalibration | None
    ) -> tuple[Estimate, Estimate]:
        if _never_hears(experiment, node):  # It runs Wald's test: see `with_thresholds`.
            return Estimate(-np.log(beta), beta, 0), Estimate(-np.log(alpha), alpha, 0)
        if estimates := calibrate_node(alarms, misses, alpha, beta):
            return estimates
        if experiment.faults:
            raise TooCostlyError
        upper = Estimate(alarms.bound(alpha), alpha, np.nan)
        return Estimate(misses.bound(beta), beta, np.nan) if misses else upper, upper

    return Estimates(_for_each_class(experiment, symmetric, CALIBRATING, one))


def error_rates(
    experiment: Experiment, a: Floats, b: Floats, wanted: Bools | None = None
) -> Estimates:
    """Each node's chances of a wrong decision under the declared faults, from fresh samples.

    Those of nodes that are not `wanted` may be NaN.
    """
    experiment = _as_sampled(experiment).with_thresholds(a, b)
    if _needs_simulation(experiment):
        return Estimates(simulated_error_rates(experiment, a, b))
    symmetric = np.array_equal(a, b) and is_symmetric(experiment.laws)
    if experiment.scheme.lags:
        sides = []
        for side, other, own in [(experiment.mirrored(), b, a), (experiment, a, b)][symmetric:]:
            curves = _sum_curves(side, other, own, CHECKING)
            sides.append(_highest_rates(curves, own))
        return Estimates(list(zip(sides[0], sides[-1], strict=True)))

    def one(
        node: int, alarms: NodeCalibration, misses: NodeCalibration | None
    ) -> tuple[Estimate, Estimate]:
        if not ((wanted is None or wanted[node]) and alarms.affords(b[node])):
            return Estimate(a[node], np.nan, 0), Estimate(b[node], np.nan, 0)
        upper = alarms.measure(a[node], b[node])
        if misses and not misses.affords(a[node]):
            return Estimate(a[node], np.nan, 0), upper
        return misses.measure(b[node], a[node]) if misses else upper, upper

    return Estimates(_for_each_class(experiment, symmetric, CHECKING, one))


def _needs_simulation(experiment: Experiment) -> bool:
    """Importance sampling needs built-in laws, and a statistic whose form is known."""
    return not (experiment.laws and (experiment.scheme.lags or experiment.scheme.is_consensus))


def _as_sampled(experiment: Experiment) -> Experiment:
    """A sum of LLRs gives its own likelihood ratio only while the node keeps its memory.

    So for those schemes a crash is taken as a pause, which is what it looks like to the others.
    """
    experiment = experiment.with_effective_faults()
    if _needs_simulation(experiment) or not experiment.scheme.lags:
        return experiment
    return experiment.with_faults(fault.as_pause() for fault in experiment.faults)


def _never_hears(experiment: Experiment, node: int) -> bool:
    """Whether faults take every message to a `ca` node, in every slot."""
    senders, receivers = experiment.wiring.links.arcs
    is_dead, due_s = receivers != node, EXCHANGE_SHARE * float(experiment.scenario.clock.period)
    for fault in experiment.faults:
        lasts = fault.first == 1 and fault.last >= experiment.scenario.test.max_slots
        takes_all = (
            fault.time_s - fault.jitter_s > due_s if fault.kind == "delay" else fault.rate == 1
        )
        if lasts and takes_all:
            is_dead |= fault.covers(senders, receivers)
    return bool(experiment.faults and is_dead.all()) and experiment.wiring.lone_weights is not None


def _for_each_class(
    experiment: Experiment,
    symmetric: bool,
    purpose: int,
    work: Callable[[int, NodeCalibration, NodeCalibration | None], Result],
) -> list[Result]:
    representatives, class_of = equivalent_nodes(experiment)
    budget = min(_SAMPLES_FOR_ONE, _SAMPLES_FOR_ALL / len(representatives) / (2 - symmetric))
    mirrored = experiment.mirrored()

    def for_class(node: int) -> Result:
        seeds = [derived_seed(experiment.scenario.seed, purpose, node, side) for side in (0, 1)]
        misses = None if symmetric else NodeCalibration(mirrored, node, seeds[1], budget)
        return work(node, NodeCalibration(experiment, node, seeds[0], budget), misses)

    results = []
    for result in in_order(for_class, representatives.tolist()):
        results.append(result)
        what = "Calibrating nodes" if purpose == CALIBRATING else "Measuring nodes' error rates"
        progress.report(what, len(results), len(representatives))
    return [results[index] for index in class_of]


def _calibrate_sums(
    experiment: Experiment, alpha: float, beta: float, symmetric: bool
) -> Estimates:
    """Wald's thresholds hold, but ignore the overshoot. Lower them until the rates are met."""
    discrete = any(model.is_discrete for model in experiment.models)
    sides = [(experiment.mirrored(), beta), (experiment, alpha)]
    tops = [margins(experiment) - np.log(target) for _, target in sides]
    current = list(tops)
    found: list[list[Estimate]] = [[], []]
    # One threshold changes the other's error rate by a share of about its own. So if both rates
    # are small, one pass is enough.
    for _ in range(1 if max(alpha, beta) <= 0.01 and not discrete else 3):
        for index, (side, target) in list(enumerate(sides))[symmetric:]:
            curves = _sum_curves(side, current[1 - index], tops[index], CALIBRATING)
            lowered = [
                [of.threshold(k, target, discrete) if of.has_crossings(k) else top for of in curves]
                for k, top in enumerate(tops[index])
            ]
            current[index] = np.max(lowered, axis=1)
            found[index] = _highest_rates(curves, current[index])
        if symmetric:
            current[0], found[0] = current[1], found[1]
    return Estimates(list(zip(*found, strict=True)))


def _highest_rates(cases: list[Curves], thresholds: Floats) -> list[Estimate]:
    return [Estimate(x, *max(of.rate(k, x) for of in cases)) for k, x in enumerate(thresholds)]


def _sum_curves(experiment: Experiment, a: Floats, top: Floats, purpose: int) -> list[Curves]:
    """For each worst case: each node's rate of reaching any b up to `top` before -a."""
    size, lags = len(experiment.graph), experiment.lags
    drifts = np.array([model.weight * model.divergence(1) for model in experiment.models])
    slowest = (top / (np.isfinite(lags) @ drifts + 1e-30)).max()
    slots = min(slowest, experiment.scenario.test.max_slots) + 5
    cells = experiment.slot_cost if experiment.faults else size * (1 + size / 30)
    paths = int(np.clip(_SAMPLES_FOR_ONE / 3 / (slots * cells), 200, _MAX_WALD_PATHS))
    seed = derived_seed(experiment.scenario.seed, purpose)
    # A check needs the rate only at the top, and saves the work for all the rises below.
    bounds = Bounds(-a, top, 0.999 * top if purpose == CHECKING else 0 * top)
    if not experiment.tolerate:
        return [curves_from(experiment, top, paths, partial(sum_rises, experiment, bounds, seed))]
    cases = worst_cases(experiment, H1)
    work = len(cases) * slots * experiment.slot_cost
    paths = int(np.clip(_SAMPLES_FOR_ONE / work, 200, _MAX_WALD_PATHS))
    return [curves_from(of, top, paths, partial(trimmed_rises, of, bounds, seed)) for of in cases]
