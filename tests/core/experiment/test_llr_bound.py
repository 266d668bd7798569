"""The bound to which LLRs are cut down."""

import math

import numpy as np
import pytest

from dsprt.experiment.llr_bound import llr_bound
from support.exact import (
    POISSON,
    SHIFT,
    experiment_of,
)


def test_a_consensus_monitor_s_llrs_are_bounded_so_that_it_settles_in_40_slots():
    """What an LLR at the bound leaves between the nodes is half of b and one slot's drift."""
    b, settings = np.full(8, 9.0), {"trials": 0, "source": {"kind": "file", "path": "sensor"}}
    experiment = experiment_of("line:8", settings, rule="cusum", q=2)
    left = np.abs(8 * np.linalg.matrix_power(experiment.wiring.mixing(), 80) - 1).max()
    assert llr_bound(experiment, np.inf * b, b) * left == pytest.approx((9 + 4 * SHIFT**2) / 2)


@pytest.mark.parametrize(("shift", "bound"), [(1.0, 1e4), (20.0, 100 * 3 * 20**2 / 2)])
def test_other_llrs_are_bounded_far_above_the_network_s_drift(shift, bound):
    experiment = experiment_of("line:3", {"model.h1.mean": shift})
    assert llr_bound(experiment, np.ones(3), np.ones(3)) == pytest.approx(bound)


def test_only_a_consensus_monitor_has_its_bound_lowered():
    """Elsewhere it is 100 times the larger divergence of each sensor, or of the thresholds."""
    model, b = POISSON | {"h1": {"rate": 50.0}}, np.full(8, 500.0)
    experiment = experiment_of("line:8", {"model": model})
    assert llr_bound(experiment, b, b) == pytest.approx(100 * 8 * (50 * math.log(50) - 49))
    settings = {"model": {"family": "llr"}, "source": {"kind": "file", "path": "sensor"}}
    experiment = experiment_of("line:8", settings, scheme="sd")
    assert llr_bound(experiment, b / 2, b) == llr_bound(experiment, b, b / 2) == 100 * 500
