"""How long an incident outlasts its last alarm."""

import math

from dsprt.common.arrays import Floats
from dsprt.experiment.plan import LEAST_HOLD
from dsprt.experiment.preparation import Experiment
from dsprt.limits import MAX_SLOTS
from dsprt.models.any_change import AnyChange
from dsprt.scenario.durations import seconds
from dsprt.simulation.prediction import asymptotic_times
from dsprt.trials.rules import H1

_DELAYS_HELD = 5
_USUAL_DRIFT = 0.5
"""The evidence in each slot from one sensor that has shifted by one standard deviation."""


def hold_slots(experiment: Experiment, b: Floats) -> int:
    """test.hold, or else several times the delay. Alarms within one event come about that often."""
    if hold := experiment.scenario.test.hold:
        return int(hold)
    if experiment.has_laws and not any(isinstance(of, AnyChange) for of in experiment.models):
        delay = float(asymptotic_times(experiment, b, H1).max())
    else:
        delay = float(b.max()) / _USUAL_DRIFT / max(model.weight for model in experiment.models)
    if period_s := float(experiment.scenario.clock.period):  # A slow sensor gives evidence slowly.
        interval_s = max(seconds(of.source.interval) for of in experiment.scenario.sensors)
        delay = max(delay, max(delay, 1.0) * interval_s / period_s)
    return max(LEAST_HOLD, math.ceil(min(_DELAYS_HELD * delay, MAX_SLOTS)))
