"""A threshold is read from the curve of its estimated error rate."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from dsprt.planning.thresholds.curve import Curves


def test_a_curve_is_the_mean_weight_of_the_paths_that_cross():
    rng, curves = np.random.default_rng(0), Curves(np.array([4.0, 8.0]))
    nodes, weights = rng.integers(2, size=200), rng.random(200)
    low, high = np.sort(rng.uniform(-1, 9, (2, 200)), axis=0)
    assert not curves.has_crossings(1)
    curves.add(nodes, low, high, weights)
    curves.paths = 200
    assert curves.has_crossings(1)
    for node, b in [(0, 0.002), (0, 1.0), (0, 4.0), (1, 3.0), (1, 8.0)]:
        terms = weights * (nodes == node) * (low < b) * (b <= high)
        error = stats.sem(terms, ddof=0) / terms.mean()
        assert curves.rate(node, b) == pytest.approx((terms.mean(), error))


@pytest.mark.parametrize("paths", [400, 40_000])
def test_a_threshold_allows_for_the_error_of_its_curve(paths):
    """The paths' heights are spread evenly, so that the rate at b is 1 - b."""
    curves = Curves(np.array([1.0]))
    curves.add(0, np.zeros(paths), (np.arange(paths) + 0.5) / paths, np.ones(paths))
    curves.paths, step = paths, max(1 / paths, 1 / 2000)

    def where(sigmas, excess):
        def over(b):
            return (1 - b) * (1 - excess) + sigmas * math.sqrt(b * (1 - b) / paths) - 0.2

        return max(0.8, optimize.brentq(over, 0.5, 1))

    assert curves.threshold(0, 0.2, False) == pytest.approx(where(2, 0.08), abs=step)
    assert curves.threshold(0, 0.2, True) == pytest.approx(where(3, 0), abs=step)


def test_a_discrete_threshold_lies_just_above_a_height_that_is_reached_too_often():
    curves = Curves(np.array([2.0]))
    curves.add(0, np.zeros(2), np.array([1.0, 1.5]), np.array([0.5, 0.01]))
    curves.paths = 1
    assert 1 < curves.threshold(0, 0.1, True) < 1.0015
    assert 0 < curves.threshold(0, 0.9, True) < 0.0015
    assert curves.rate(0, 1.8) == (0, math.inf)
