"""Error rates at given thresholds, and thresholds for given error rates, for every node."""

from dataclasses import replace

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.experiment.experiment import Experiment
from dsprt.pipeline.pacing import EXCHANGE_SHARE
from dsprt.planning.thresholds.consensus import calibrate_consensus, consensus_rates
from dsprt.planning.thresholds.estimates import ALPHA, BOTH_SIDES, Estimates
from dsprt.planning.thresholds.rounds import calibrate_any, measure_any
from dsprt.planning.thresholds.sums import calibrate_sums, sum_rates
from dsprt.planning.thresholds.symmetry import is_even, is_symmetric

_LEAST_SLOTS = 10_000
"""A lower test.max_slots is raised to this while thresholds are found."""
_ROUGH_EFFORT = 0.1
"""A mean over the nodes, on a logarithmic axis, needs far fewer paths than a threshold."""


def calibrate(experiment: Experiment, alpha: float, beta: float) -> Estimates:
    """Thresholds at which each node's error rates are the targets, under the declared faults.

    They are found at model.weight = 1, or calibration would cancel the weight's protection. A low
    test.max_slots is ignored: the trials that it cuts off would pass for trials without an error.
    Raises InputError.
    """
    slots = max(experiment.scenario.test.max_slots, _LEAST_SLOTS)
    experiment = experiment.with_effective_faults().unweighted().with_max_slots(slots)
    symmetric = alpha == beta and is_symmetric(experiment.laws)
    if _is_sum(experiment):
        return calibrate_sums(experiment, alpha, beta, symmetric)
    if _is_plain_consensus(experiment):
        return calibrate_consensus(experiment, alpha, beta, symmetric)
    is_alone = _never_hears(experiment)
    found = Estimates.unknown(np.ones((2, len(is_alone))))
    if not is_alone.all():
        found = calibrate_any(experiment, alpha, beta, ~is_alone)
    # Such a node runs Wald's test: see `with_thresholds`.
    targets = np.array([[beta], [alpha]])
    found.thresholds[:, is_alone] = -np.log(targets)
    found.rates[:, is_alone] = targets
    return found


def error_rates(
    experiment: Experiment, a: Floats, b: Floats, wanted: Bools | None = None
) -> Estimates:
    """Each node's chances of a wrong decision under the declared faults, from fresh samples.

    Those that are too rare or costly to find are NaN, and so may be those that are not `wanted`.
    """
    experiment = experiment.with_effective_faults().with_thresholds(a, b)
    wanted = np.ones(len(a), dtype=bool) if wanted is None else wanted
    symmetric = is_even(experiment, a, b)
    if _is_sum(experiment):
        return sum_rates(experiment, a, b, (ALPHA,) if symmetric else BOTH_SIDES)
    if _is_plain_consensus(experiment):
        return consensus_rates(experiment, (a, b), wanted, symmetric)
    return measure_any(experiment, np.array([a, b]), wanted)


def rates_as_planned(experiment: Experiment, a: Floats, b: Floats, side: int) -> Estimates:
    """The same for one side, with healthy sensors and with crashes as they really are."""
    experiment = experiment.with_effective_faults().with_thresholds(a, b)
    has_crash = any(fault.kind == "crash" for fault in experiment.faults)
    if _is_sum(experiment) and not has_crash:
        return sum_rates(experiment, a, b, (side,), _ROUGH_EFFORT)
    if _is_plain_consensus(experiment):
        return error_rates(experiment, a, b)
    if experiment.tolerate:
        experiment = replace(experiment, false_llrs=np.zeros((len(a), len(a))))
    return measure_any(experiment, np.array([a, b]), np.ones(len(a), dtype=bool), (side,))


def _is_sum(experiment: Experiment) -> bool:
    return bool(experiment.laws and experiment.scheme.lags and not experiment.tolerate)


def _is_plain_consensus(experiment: Experiment) -> bool:
    return bool(experiment.laws and experiment.scheme.is_consensus and not experiment.faults)


def _never_hears(experiment: Experiment) -> Bools:
    """For each `ca` node: whether faults take every message to it, in every slot."""
    if not experiment.faults or experiment.wiring.lone_weights is None:
        return np.zeros(len(experiment.graph), dtype=bool)
    senders, receivers = experiment.wiring.links.arcs
    is_dead = np.zeros(len(senders), dtype=bool)
    due_s = EXCHANGE_SHARE * float(experiment.scenario.clock.period)
    for fault in experiment.faults:
        lasts = fault.first == 1 and fault.last >= experiment.scenario.test.max_slots
        is_late = fault.time_s - fault.jitter_s > due_s
        if lasts and (is_late if fault.kind == "delay" else fault.rate == 1):
            is_dead |= fault.covers(senders, receivers)
    return ~np.isin(np.arange(len(experiment.graph)), receivers[~is_dead])
