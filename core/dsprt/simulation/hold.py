"""A network's test.hold."""

from dsprt.common.arrays import Floats
from dsprt.experiment.experiment import Experiment
from dsprt.outputs.incidents.hold import guessed_delay, hold_for, learned_hold
from dsprt.pipeline.models.learned import Learned
from dsprt.pipeline.rules import H1
from dsprt.simulation.prediction import asymptotic_times, usual_times


def hold_slots(experiment: Experiment, b: Floats) -> int:
    if experiment.scenario.test.hold:
        return experiment.scenario.test.hold
    steps = [model.pace.step for model in experiment.models if isinstance(model, Learned)]
    if len(steps) == len(experiment.models):
        return learned_hold(max(steps), experiment.scenario)
    if experiment.has_laws and all(model.has_fixed_h1 for model in experiment.models):
        times = usual_times if experiment.scenario.test.rule == "cusum" else asymptotic_times
        delay = float(times(experiment, b, H1).max())
    else:
        weight = max(model.weight for model in experiment.models)
        delay = guessed_delay(float(b.max()), weight, experiment.scenario)
    return hold_for(delay, experiment.scenario)
