"""Error rates where some trials end before a node has decided.

An error rate is the share of a node's decisions that are wrong. When test.max_slots or a fault
cuts trials off, only the early decisions are left, and they may be wrong more often than the rest.
"""

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.errors import listing
from dsprt.experiment.preparation import Experiment
from dsprt.experiment.worst_cases import worst_cases
from dsprt.pipeline.rules import H0, H1
from dsprt.planning.thresholds.calibration import error_rates
from dsprt.planning.thresholds.estimates import Estimates
from dsprt.planning.thresholds.symmetry import class_means, is_symmetric
from dsprt.simulation.prediction import decided_shares, usual_times

_NEARLY_ALL = 0.98
_HARDLY_ANY = 0.002
_TOLERATED_EXCESS = 1.06
_MAX_ROUNDS = 8


def rates_of_decisions(experiment: Experiment, a: Floats, b: Floats) -> Estimates:
    """Each node's error rates. They are NaN for one that hardly ever decides."""
    return _given_shares(experiment, a, b, shares=_shares(experiment, a, b))


def raised_for_cut_offs(
    experiment: Experiment, a: Floats, b: Floats
) -> tuple[Floats, Floats, list[str]]:
    """Thresholds, at least a and b, at which the error rates still hold; and any notes."""
    experiment, test = experiment.unweighted(), experiment.scenario.test
    targets, thresholds = np.array([[test.beta], [test.alpha]]), np.array([a, b])
    is_undecided = is_over = np.zeros(len(a), dtype=bool)
    for _ in range(_MAX_ROUNDS):
        shares = _shares(experiment, *thresholds)
        is_undecided = shares.max(axis=0) < _HARDLY_ANY
        if not (is_cut := (shares < _NEARLY_ALL) & ~is_undecided).any():
            is_over = np.zeros(len(a), dtype=bool)
            break
        rates = _given_shares(
            experiment, *thresholds, shares=shares, wanted=is_cut.any(axis=0)
        ).rates
        too_high = is_cut & ~(rates <= _TOLERATED_EXCESS * targets)
        if not (is_over := too_high.any(axis=0)).any():
            break
        # The logarithm of an error rate is about proportional to its threshold.
        factors = np.log(targets) / np.log(np.nan_to_num(rates, nan=0.5).clip(1e-300, 0.5))
        thresholds *= np.where(too_high, factors.clip(1.02, 2), 1)
    if not (never_decides := is_undecided | is_over).any():
        return thresholds[0], thresholds[1], []
    thresholds[:, never_decides] *= (
        2  # Their few decisions could not be checked, so they make none.
    )
    names = listing(np.array(experiment.graph.ids)[never_decides])
    note = (
        f"Node(s) {names} will hardly ever decide: test.max_slots or a fault leaves too few slots "
        "to reach the error rates asked for."
    )
    return thresholds[0], thresholds[1], [note]


def _given_shares(
    experiment: Experiment, a: Floats, b: Floats, *, shares: Floats, wanted: Bools | None = None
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
    if is_steady and 20 * (usual + 3) < experiment.scenario.test.max_slots:
        return np.ones((2, len(a)))
    is_mirrored = (
        np.array_equal(a, b) and is_symmetric(experiment.laws) and not experiment.is_interpreted
    )
    shares = [
        np.min(
            [decided_shares(case, (a, b), truth) for case in worst_cases(experiment, 1 - truth)], 0
        )
        for truth in (H1, H0)[is_mirrored:]
    ]
    # Nodes that are alike must keep the same thresholds, since one is calibrated for all.
    shares = [class_means(experiment, each) for each in shares]
    return np.array([shares[0], shares[-1]])
