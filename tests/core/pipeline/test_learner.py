"""The learner's parts: its mean, its regression, its limits and its saved state."""

import math

import numpy as np
import pytest

from dsprt.pipeline.learning.learner import Learner, Target
from dsprt.pipeline.learning.neighbour_views import STARTING, NeighbourViews
from dsprt.pipeline.learning.pace import pace_of
from dsprt.pipeline.learning.regression import regress
from dsprt.pipeline.learning.saving import restore, state_of
from dsprt.pipeline.learning.tails import Tails
from support.learning import DAY, rooms


def test_half_a_day_past_the_limit_does_not_move_the_mean():
    learner = Learner(pace_of(7 * DAY, 600.0), Target(4320, 1), [[]])
    readings = np.full((1, 9 * DAY), 20.0)
    readings[:, 8 * DAY : 8 * DAY + 72] = 99
    learner.observe(readings, 1)
    assert np.mean(learner.normal_range(0)) == pytest.approx(20)


def test_a_neighbour_that_starts_afresh_is_forgotten():
    """It has been moved, and now goes against this sensor."""
    own, other = rooms(14, size=2).T
    levels = other - 20
    levels[9 * DAY + 72 : 10 * DAY] = STARTING
    levels[10 * DAY :] *= -1
    learner = Learner(pace_of(7 * DAY, 600.0), Target(4320, 2), [["moved"]])
    learner.observe(own[None], 1)
    learner.compare(levels[None, None])
    assert learner.llrs().max() < math.log(4320)
    products = state_of(learner, 0).numbers["products"]
    assert products[1] / products[3] == pytest.approx(-1, abs=0.2)


def test_the_regression_is_ridge_regression_and_mends_an_impossible_matrix():
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(6, 30)).cumsum(axis=1))
    slopes, mended = regress(correlation[None])
    ridged = correlation[1:, 1:] + 0.01 * np.eye(5)
    assert slopes[0] == pytest.approx(np.linalg.solve(ridged, correlation[1:, 0]))
    assert mended[0] == pytest.approx(correlation)
    impossible = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    assert np.linalg.eigvalsh(regress(impossible[None])[1]).min() > -0.01


def test_a_limit_follows_from_the_highest_third_of_the_peaks():
    limits = {
        (1, 1, 1, 1, 1, 2, 3, 4, 5): 2 + 4 * 2,
        (0, 2, 2, 2, 2, 2, 2, 2, 2): 2 + 4 * 2 / 3,
        (0, 2, 2, 2, 2, 2, 2, 2, 99): 2 + 4 * 2 / 3,
        (2, 2, 2, 2, 2, 2, 2, 2, 2): 2 + 4 * 2 * 0.15,
        (0, 0, 0, 0, 0, 0, 0, 0, 0): 0.3 + 4 * 0.1,
    }
    tails = Tails(1, len(limits), depth=4.0)
    tails.peaks[0, :, -9:] = list(limits)
    tails.fit(np.array([0.3]))
    assert tails.limit.ravel() == pytest.approx(list(limits.values()))


def test_a_saved_state_goes_on_exactly_and_outlasts_a_change_of_neighbours():
    readings, pace = rooms(9).T, pace_of(7 * DAY, 600.0)

    def llrs(learner, first, end):
        sent = learner.observe(readings[: len(learner.neighbours), first:end], first + 1)
        learner.compare(sent[[[1, 2], [0, 2], [0, 1]]])
        return learner.llrs()

    names = [["b", "c"], ["a", "c"], ["a", "b"]]
    whole, resumed = Learner(pace, Target(4320, 3), names), Learner(pace, Target(4320, 3), names)
    llrs(whole, 0, 1100)
    for sensor in range(3):
        restore(resumed, sensor, state_of(whole, sensor))
    assert (llrs(whole, 1100, 1296) == llrs(resumed, 1100, 1296)).all()

    grown = Learner(pace, Target(4320, 3), [["new", "c", "b"]])
    restore(grown, 0, state_of(whole, 0))
    assert grown.normal_range(0) == whole.normal_range(0)
    assert grown.sensitivity(0) == pytest.approx(whole.sensitivity(0))


def test_a_neighbour_that_starts_afresh_is_forgotten_and_no_other():
    views = NeighbourViews(1, 3, pace_of(DAY, 600), 1.0)
    matrices = views.products, views.squares, views.new_products, views.new_squares
    for matrix in matrices:
        matrix[:] = 1
    views.forget_starting(np.array([[[0.5], [STARTING], [0.5]]]))
    kept = np.array([1, 1, 0, 1])
    assert all(np.array_equal(matrix[0], np.outer(kept, kept)) for matrix in matrices)
