"""Estimated error rates and stopping times, against quadrature and plain counting."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

from dsprt import simulate
from dsprt.common.streams import CALIBRATING
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.thresholds.calibration import calibrate, error_rates
from dsprt.planning.thresholds.curve import Curves
from dsprt.planning.thresholds.cut_off import rates_of_decisions
from dsprt.planning.thresholds.mixture import Mixture
from dsprt.planning.thresholds.rounds import calibrate_any, measure_any
from dsprt.planning.thresholds.run_length import RunLengths
from dsprt.planning.thresholds.sums import sum_curves
from dsprt.simulation.faulty import FaultyNetwork
from dsprt.simulation.prediction import THOROUGH, stopping_times
from support.exact import (
    CRASH,
    LINE,
    LOSS,
    POISSON,
    SHIFT,
    about,
    exact_alpha,
    exact_run_length,
    experiment_of,
    walk,
)

BOTH = np.ones(2, dtype=bool)


def test_the_safe_threshold_is_where_chernoff_s_bounds_add_up_to_the_target():
    """Slots that hardly matter, and the grid of tilts, each cost less than 1% of the threshold."""
    rows = np.array([3 * np.linalg.matrix_power(LINE, j)[2] for j in range(1, 200)])
    fall, variance = SHIFT**2 * np.cumsum([rows.sum(axis=1) / 2, (rows**2).sum(axis=1)], axis=1)
    b = optimize.brentq(lambda b: np.exp(-((b + fall) ** 2) / 2 / variance).sum() - 1e-4, 1, 99)
    assert Mixture(experiment_of("line:3"), 2).bound(1e-4) == pytest.approx(b, rel=0.01)


@cache
def counted_alpha(is_poisson, has_faults):
    """Of node 2 on a line of three, at thresholds of 2 and 3, in 60,000 plain trials."""
    rng, is_open, alarms = np.random.default_rng(1), np.ones(60_000, dtype=bool), 0
    network = FaultyNetwork(sampled_line(is_poisson, has_faults), 1, np.arange(60_000))
    for slot in range(1, 200):
        shape = (3, len(is_open))
        llrs = rng.normal(-(SHIFT**2) / 2, SHIFT, shape)
        if is_poisson:
            llrs[0] = rng.poisson(1.0, shape[1]) * math.log(2.5) - 1.5
        statistic = network.step(0.8 * llrs, slot)[2]
        alarms += (statistic >= 3).sum()
        is_open = (statistic > -2) & (statistic < 3)
        if not is_open.any():
            break
        network.keep(np.flatnonzero(is_open))
        is_open = is_open[is_open]
    return alarms / 60_000


def sampled_line(is_poisson, has_faults):
    settings = {"model.weight": 0.8, "faults": [LOSS, CRASH] if has_faults else []}
    if is_poisson:
        settings["nodes.0.model"] = POISSON | {"weight": 0.8}
    return experiment_of("line:3", settings, thresholds=[2, 3])


@pytest.mark.parametrize("is_poisson", [False, True])
def test_importance_sampling_of_consensus_agrees_with_counting(is_poisson):
    """It must be at least as sharp as counting its own paths would be."""
    sampler, curves = Mixture(sampled_line(is_poisson, False), 2), Curves(np.array([6.0]))
    sampler.sample(2.0, 3.0, 12_000, np.random.default_rng(0), curves)
    assert curves.rate(0, 3.0)[0] == about(counted_alpha(is_poisson, False), 10_000, b=0)


@pytest.mark.parametrize("is_poisson", [False, True])
def test_the_rate_of_consensus_under_faults_agrees_with_counting(is_poisson):
    found = error_rates(sampled_line(is_poisson, True), np.full(3, 2.0), np.full(3, 3.0))
    assert found.rates[1, 2] == about(counted_alpha(is_poisson, True), 10_000, b=0)


@pytest.mark.parametrize("weight", [1, 0.5])
def test_the_rates_of_a_sum_solve_wald_s_equation(weight):
    experiment = experiment_of("line:2", {"model.weight": weight}, scheme="sd")
    a, top = np.array([1.0, 2.0]), np.array([4.0, 3.0])
    curves = sum_curves(experiment, weight * a, weight * top, CALIBRATING)
    for node, b in [(0, 1.0), (0, 4.0), (1, 3.0)]:
        expected = exact_alpha(a[node], b, SHIFT * 2**0.5)
        assert curves.rate(node, weight * b)[0] == about(expected, 5000, b)


def exact_rates(thresholds):
    """Beta and alpha on two nodes, where every scheme has the sum of all LLRs."""
    a, b = thresholds
    return np.array([exact_alpha(b, a, SHIFT * 2**0.5), exact_alpha(a, b, SHIFT * 2**0.5)])


@pytest.mark.parametrize("thresholds", [(2.0, 5.0), (3.0, 3.0)])
@pytest.mark.parametrize(("scheme", "error"), [("sd", 0.015), ("ca", 0.015), ("any", 0.1)])
def test_error_rates_solve_wald_s_equation(scheme, error, thresholds):
    """`error` is the standard error that each method is to reach."""
    a, b = np.outer(thresholds, np.ones(2))
    if scheme == "any":
        found = measure_any(experiment_of("line:2", scheme="sd"), np.array([a, b]), BOTH)
    else:
        found = error_rates(experiment_of("line:2", scheme=scheme), a, b)
    assert (found.thresholds == [a, b]).all()
    for rates in found.rates.T:
        assert rates == pytest.approx(exact_rates(thresholds), rel=3 * error)


@pytest.mark.parametrize("targets", [(0.1, 0.004), (0.01, 0.01)])
@pytest.mark.parametrize(("scheme", "error"), [("sd", 0.015), ("ca", 0.015), ("any", 0.05)])
def test_calibrated_thresholds_give_the_targets_exact_rates(scheme, error, targets):
    beta, alpha = targets
    if scheme == "any":
        found = calibrate_any(experiment_of("line:2", scheme="sd"), alpha, beta, BOTH)
    else:
        found = calibrate(experiment_of("line:2", scheme=scheme), alpha, beta)
    for thresholds in found.thresholds.T:
        assert exact_rates(thresholds) == pytest.approx(targets, rel=4 * error)


def test_where_trials_are_cut_off_the_rate_is_a_share_of_the_decisions():
    """After one slot, only an LLR beyond a threshold has decided."""
    experiment = experiment_of("line:1", scheme="sd", max_slots=1)
    found = rates_of_decisions(experiment, np.array([0.5]), np.array([1.0])).rates[:, 0]
    llr = stats.norm(-(SHIFT**2) / 2, SHIFT)
    expected = [llr.sf(x) / (llr.sf(x) + llr.cdf(-y)) for x, y in [(0.5, 1.0), (1.0, 0.5)]]
    assert found == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("truth", [0, 1])
@pytest.mark.parametrize("weight", [1, 0.5])
def test_stopping_times_with_a_control_variate_solve_wald_s_equation(truth, weight):
    """They must be as accurate as the mean of 60,000 trials, whose times have an sd below 3.5."""
    a, b = np.full(2, 3.0), np.full(2, 5.0)
    experiment = experiment_of("line:2", {"model.weight": weight}, scheme="sd")
    moves, _, _ = walk(*((-5, 3) if truth else (-3, 5)), SHIFT * 2**0.5)
    exact = np.linalg.solve(np.eye(len(moves)) - moves, np.ones(len(moves)))[-1]
    found = stopping_times(experiment, (weight * a, weight * b), truth, THOROUGH)
    assert found == pytest.approx([exact] * 2, abs=4 * 3.5 / 60_000**0.5)


def test_the_control_variate_allows_for_lags():
    scenario = {"network": {"topology": "line:6"}, "test": {"scheme": "sd", "thresholds": [5, 5]}}
    times = simulate(scenario, {"trials": 40_000}, records=True).records["stopping_time"]
    times, five = times.reshape(-1, 6), np.full(6, 5.0)
    found = stopping_times(prepare(load(scenario)), (five, five), 1, THOROUGH)
    error = times.std() * (1 / 40_000 + 1 / 60_000) ** 0.5
    assert found == pytest.approx(times.mean(axis=0), abs=4 * error)


def test_run_lengths_solve_page_s_equation():
    """There are 400 paths, and a measured run length rests on 200 alarms at the least."""
    lengths = RunLengths(experiment_of("line:1", scheme="sd", rule="cusum"), 60, 0, effort=0.0)
    for b in (1.0, 2.5):
        assert lengths.run_length(0, b) == pytest.approx(exact_run_length(b, SHIFT), rel=3 / 20)
    assert 60 * (1 - 2 / 20) < exact_run_length(lengths.threshold(0, 60), SHIFT) < 60 * (1 + 4 / 20)
    assert 600 < lengths.reach(0) < 1200
    assert 0.8e4 < exact_run_length(lengths.threshold(0, 1e4), SHIFT) < 3e4
    assert lengths.run_length(0, 7.0) == pytest.approx(exact_run_length(7.0, SHIFT), rel=0.4)
