"""How long an incident is held, if test.hold does not say."""

import numpy as np
import pytest

from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.simulation.hold import hold_slots
from support.learning import scenario


@pytest.mark.parametrize(("period", "hold"), [("1s", 1800), ("10min", 6), ("1h", 6)])
def test_the_hold_is_half_an_hour_or_six_slots(period, hold):
    assert hold_slots(prepare(load(scenario(2, period)), False), np.ones(2)) == hold


@pytest.mark.parametrize(("period", "hold"), [("1s", 100), ("1h", 12), ("1d", 10)])
def test_a_fixed_model_for_any_change_holds_for_half_a_day_at_most(period, hold):
    tables = {"trials": 0, "test": {"scheme": "sd", "rule": "cusum"}, "model": {"change": "any"}}
    experiment = prepare(load(tables, {"clock.period": period}))
    assert hold_slots(experiment, np.array([10.0])) == hold
