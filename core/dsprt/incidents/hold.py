"""The default of test.hold: how long an incident outlasts its last alarm."""

import math

from dsprt.experiment.plan import LEAST_HOLD
from dsprt.limits import MAX_SLOTS
from dsprt.scenario import Scenario
from dsprt.scenario.durations import seconds

USUAL_DRIFT = 0.5
"""The evidence in each slot from one sensor that has shifted by one standard deviation."""
_DELAYS_HELD = 5


def hold_for(delay: float, scenario: Scenario) -> int:
    """Several times the detection delay. Alarms within one event come about that often."""
    if period_s := float(scenario.clock.period):  # A slow sensor gives evidence slowly.
        interval_s = max(seconds(sensor.source.interval) for sensor in scenario.sensors)
        delay = max(delay, max(delay, 1.0) * interval_s / period_s)
    return max(LEAST_HOLD, math.ceil(min(_DELAYS_HELD * delay, MAX_SLOTS)))
