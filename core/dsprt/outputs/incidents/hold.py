"""The default of test.hold: how long an incident outlasts its last alarm."""

import math

from dsprt.experiment.plan import LEAST_HOLD
from dsprt.inputs.scenario import Scenario
from dsprt.inputs.scenario.durations import seconds
from dsprt.limits import MAX_SLOTS

_USUAL_DRIFT = 0.5
"""The evidence in each slot from one sensor that has shifted by one standard deviation."""
_DELAYS_HELD = 5
"""Alarms within one event come about once in a detection delay. The hold bridges several."""
_LONGEST_GUESSED_HOLD_S = 12 * 3600
"""A hold that rests on a guessed delay is no longer than this."""
_LEARNED_HOLD_S, _LEARNED_HOLD_SLOTS = 1800, 6
"""A learned model's hold is the longer of these. See `learned_hold`."""


def guessed_delay(b: float, weight: float, scenario: Scenario) -> float:
    """For a model that cannot say its detection delay. A mere guess must not hold for days."""
    delay = b / _USUAL_DRIFT / weight
    period_s = float(scenario.clock.period)
    return min(delay, _LONGEST_GUESSED_HOLD_S / period_s / _DELAYS_HELD) if period_s else delay


def hold_for(delay: float, scenario: Scenario) -> int:
    """In slots, for this detection delay."""
    period_s = float(scenario.clock.period)
    if period_s:  # A slow sensor gives evidence slowly.
        delay = max(delay, _slots_for(max(delay, 1.0), period_s, scenario))
    return max(LEAST_HOLD, math.ceil(min(_DELAYS_HELD * delay, MAX_SLOTS)))


def learned_hold(step: int, scenario: Scenario) -> int:
    """Past a limit, each reading is an alarm. So the hold need only bridge a reading's wavering.

    It is half an hour, or six slots if that is more. A model that learns faster holds for one step.
    """
    hold = max(step, LEAST_HOLD)
    period_s = scenario.row_period_s
    if period_s:
        hold = min(hold, max(_LEARNED_HOLD_SLOTS, round(_LEARNED_HOLD_S / period_s)))
        hold = max(hold, math.ceil(_slots_for(_LEARNED_HOLD_SLOTS, period_s, scenario)))
    return hold


def _slots_for(readings: float, period_s: float, scenario: Scenario) -> float:
    """The slots in which the sensor with the longest source.interval gives so many readings."""
    interval_s = max(seconds(sensor.source.interval) for sensor in scenario.sensors)
    return readings * interval_s / period_s
