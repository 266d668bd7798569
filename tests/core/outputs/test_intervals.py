"""Confidence intervals, against SciPy's and the textbook's."""

import numpy as np
import pytest
from scipy import stats

from dsprt.outputs.results.intervals import Ratio

Z = stats.norm.ppf(0.975)


def ratio_of(totals, counts):
    """Added in two parts, as records stream by."""
    ratio, totals = Ratio(), np.array(totals)
    counts = np.broadcast_to(counts, totals.shape)
    ratio.add(totals[:1], counts[:1])
    ratio.add(totals[1:], counts[1:])
    return ratio


def wilson(errors, decisions):
    return pytest.approx(stats.binomtest(errors, decisions).proportion_ci(method="wilson"), 1e-6)


@pytest.mark.parametrize("trials", [2, 3, 4, 5, 6, 7, 12, 30, 1000])
def test_a_mean_has_student_s_interval(trials):
    """Tables give three decimals. The first term that Fisher's expansion omits is 1.6 / f^4."""
    means = np.random.default_rng(trials).normal(50, 2, trials)
    low, high = ratio_of(3 * means, 3).mean_interval()
    error, freedom = stats.sem(means), trials - 1
    tolerance = error * (5e-4 if freedom <= 4 else 2 / freedom**4 + 1e-5)
    expected = stats.t.interval(0.95, freedom, means.mean(), error)
    assert (low, high) == pytest.approx(expected, abs=tolerance)


def test_unequal_trials_get_the_variance_of_a_ratio_estimator():
    """5 in 2, 9 in 3 and 16 in 5 make 3, with residuals -1, 0 and 1. An empty trial is none."""
    ratio = ratio_of([5, 0, 9, 16], [2, 0, 3, 5])
    assert (ratio.trials, ratio.value) == (3, 3)
    assert ratio.variance() == pytest.approx(2 / 10**2 * 3 / 2)


def test_intervals_of_little_data():
    assert (Ratio().value, Ratio().mean_interval(), Ratio().rate_interval()) == (None, None, None)
    assert ratio_of([7], 1).mean_interval() is None
    assert ratio_of([7, 7, 7], 2).mean_interval() == (3.5, 3.5)
    assert ratio_of([1, 9], 1).mean_interval()[0] == 0


@pytest.mark.parametrize("nodes", [1, 5])
@pytest.mark.parametrize(("errors", "trials"), [(0, 1), (1, 1), (0, 40), (3, 40), (39, 40), (9, 9)])
def test_nodes_that_always_err_together_are_worth_one(nodes, errors, trials):
    ratio = ratio_of(nodes * (np.arange(trials) < errors), nodes)
    assert ratio.rate_interval() == wilson(errors, trials)


def test_a_rate_s_interval_reaches_0_and_1_exactly():
    for trials in range(1, 30):
        assert ratio_of([0] * trials, 3).rate_interval()[0] == 0
        assert ratio_of([3] * trials, 3).rate_interval()[1] == 1


def test_nodes_are_never_worth_more_than_independent_ones():
    assert ratio_of([1] * 40, 5).rate_interval() == wilson(40, 200)


def test_nodes_that_often_err_together_are_discounted_by_the_design_effect():
    """Each end is where the score test just rejects. One trial of 6 errors is added for caution."""
    errors = np.array([0] * 30 + [1, 1, 2, 3, 3, 4, 5])
    decisions, rate = 6 * len(errors), errors.mean() / 6
    effect = (len(errors) * errors.var(ddof=1) + 6**2) / (decisions * rate * (1 - rate) + 6)
    assert 2 < effect < 5
    ends = np.array(ratio_of(errors, 6).rate_interval())
    assert (ends - rate) / np.sqrt(ends * (1 - ends) * effect / decisions) == pytest.approx([-Z, Z])


def test_trials_with_unequal_numbers_of_decisions_and_no_error_are_worth_one_each():
    assert ratio_of([0] * 40, [2, 3] * 20).rate_interval() == wilson(0, 40)


def test_rounding_never_makes_a_variance_negative():
    for total in range(1, 30):
        assert 0 <= ratio_of([total] * 3, 7).variance() < 1e-12
