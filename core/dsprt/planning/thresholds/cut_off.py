"""Error rates where some trials end before a node has decided.

An error rate is the share of a node's decisions that are wrong. When test.max_slots or a fault
cuts trials off, only the early decisions are left, and they may be wrong more often than the rest.
"""

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.common.plurals import named
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.worst_cases import worst_cases
from dsprt.pipeline.rules import H0, H1
from dsprt.planning.thresholds.calibration import error_rates
from dsprt.planning.thresholds.estimates import Estimates
from dsprt.planning.thresholds.symmetry import class_means, has_mirrored_trials
from dsprt.simulation.prediction import OVERSHOOT_SLOTS, decided_shares, usual_times

_AMPLE_TIMES = 20
"""No trial is taken to be cut off if test.max_slots is so many times their usual length."""
_NEARLY_ALL = 0.98
"""A node that decides in this share of the trials keeps its thresholds."""
_HARDLY_ANY = 0.002
"""One that decides in fewer than this gives too few decisions to check."""
_TOLERATED_EXCESS = 1.06
"""A rate is too high if it is this many times its target. Less may be the estimate's own error."""
_LEAST_RAISE, _MOST_RAISE = 1.02, 2
"""The factors by which one round may raise a threshold."""
_LEAST_RATE, _MOST_RATE = 1e-300, 0.5
"""In choosing that factor, rates are held within these. An unknown one is taken as the most."""
_MAX_ROUNDS = 8
"""A node whose rate is still too high after so many is kept from deciding."""


def rates_of_decisions(experiment: Experiment, a: Floats, b: Floats) -> Estimates:
    """Each node's error rates. They are NaN for one that hardly ever decides."""
    return _given_shares(experiment, a, b, _shares(experiment, a, b))


def raised_for_cut_offs(
    experiment: Experiment, a: Floats, b: Floats
) -> tuple[Floats, Floats, list[str]]:
    """Thresholds, at least a and b, at which the error rates still hold; and any notes."""
    experiment = experiment.unweighted()
    test = experiment.scenario.test
    targets = np.array([[test.beta], [test.alpha]])
    thresholds = np.array([a, b])
    for _ in range(_MAX_ROUNDS):
        a, b = thresholds
        shares = _shares(experiment, a, b)
        is_undecided = shares.max(axis=0) < _HARDLY_ANY
        is_cut = (shares < _NEARLY_ALL) & ~is_undecided
        is_too_high = np.zeros_like(is_cut)
        if is_cut.any():
            rates = _given_shares(experiment, a, b, shares, wanted=is_cut.any(axis=0)).rates
            is_too_high = is_cut & ~(rates <= _TOLERATED_EXCESS * targets)  # NaN is too high.
        if not is_too_high.any():
            break
        # The logarithm of an error rate is about proportional to its threshold.
        rates = np.nan_to_num(rates, nan=_MOST_RATE).clip(_LEAST_RATE, _MOST_RATE)
        factors = (np.log(targets) / np.log(rates)).clip(_LEAST_RAISE, _MOST_RAISE)
        thresholds *= np.where(is_too_high, factors, 1)
    never_decides = is_undecided | is_too_high.any(axis=0)
    if not never_decides.any():
        return thresholds[0], thresholds[1], []
    # Their few decisions could not be checked, so they make none.
    thresholds[:, never_decides] *= _MOST_RAISE
    nodes = named("Node", np.array(experiment.graph.ids)[never_decides].tolist())
    note = (
        f"{nodes} will hardly ever decide: test.max_slots or a fault leaves too few slots "
        "to reach the error rates asked for."
    )
    return thresholds[0], thresholds[1], [note]


def _given_shares(
    experiment: Experiment, a: Floats, b: Floats, shares: Floats, wanted: Bools | None = None
) -> Estimates:
    estimates = error_rates(experiment, a, b, wanted)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.minimum(1, estimates.rates / shares)
    estimates.rates[:] = np.where(shares < _HARDLY_ANY / 2, np.nan, rates)
    return estimates


def _shares(experiment: Experiment, a: Floats, b: Floats) -> Floats:
    """The share of trials in which each node decides: first under h1, and then under h0."""
    experiment = experiment.with_effective_faults()
    usual = max(usual_times(experiment, a, H0).max(), usual_times(experiment, b, H1).max())
    is_steady = experiment.has_only_loss and not experiment.is_interpreted
    if is_steady and _AMPLE_TIMES * (usual + OVERSHOOT_SLOTS) < experiment.scenario.test.max_slots:
        return np.ones((2, len(a)))

    def under(truth: int) -> Floats:
        cases = worst_cases(experiment, 1 - truth)
        least = np.min([decided_shares(case, (a, b), truth) for case in cases], axis=0)
        # Nodes that are alike must keep the same thresholds, since one is calibrated for all.
        return class_means(experiment, least)

    if has_mirrored_trials(experiment, a, b):
        return np.array([under(H0)] * 2)
    return np.array([under(H1), under(H0)])
