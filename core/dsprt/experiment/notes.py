"""What users should know of a scenario that can run, but may not do what they expect."""

import math
from collections.abc import Iterable

from dsprt.common.plurals import agreeing, named
from dsprt.errors import InputError
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.origins import unreal_sources
from dsprt.inputs.scenario import Scenario
from dsprt.limits import ENDLESS
from dsprt.pipeline.models.any_change import AnyChange
from dsprt.pipeline.models.learned import Learned


def notes_on(experiment: Experiment) -> list[str]:
    """Raises InputError if some models would make the others useless."""
    scenario, ids = experiment.scenario, experiment.graph.ids
    notes = []
    for model in dict.fromkeys(experiment.models):
        if model.has_law:
            notes += model.warnings()
    notes += _outweighing(experiment)
    notes += _undrawn_change(experiment)
    notes += unreal_sources(scenario, ids)
    notes += _idle_actions(scenario, ids)
    notes += _standing_readings(scenario, ids)
    has_real_sensors = any(scenario.sensor(name).source.is_real for name in ids)
    if has_real_sensors and not scenario.clock.period:
        notes.append(
            "Without clock.period, slots outrun real sensors, and most samples are missing."
        )
    return notes


def _outweighing(experiment: Experiment) -> list[str]:
    """A quiet sensor with an h1 gives evidence against a change. A learned one's is bounded."""
    models = dict(zip(experiment.graph.ids, experiment.models, strict=True))
    fixed = {name: model for name, model in models.items() if model.has_fixed_h1}
    drifts = {
        name: model.weight * model.divergence(0) for name, model in fixed.items() if model.has_law
    }
    names = [name for name in fixed if drifts.get(name) != 0]
    if not (names and any(isinstance(model, Learned) for model in models.values())):
        return []
    nodes = named("node", names)
    them = agreeing(len(names), "it", "them")
    advice = f'Give {them} model.family = "learned" with model.limits, or model.change = "any".'
    if sum(drifts.values()) > math.log(experiment.scenario.test.arl):
        raise InputError(
            f"While quiet, {nodes} would outweigh any event that a learned model sees. {advice}"
        )
    return [f"While quiet, {nodes} may outweigh the learned models. {advice}"]


def notes_on_recordings(scenario: Scenario, ids: Iterable[str], rows: int | None) -> list[str]:
    names = [name for name in ids if rows and scenario.sensor(name).model.slots_to_learn >= rows]
    if not names:
        return []
    return [
        f"The recording has only {rows:,} slots, so {named('node', names)} will do nothing but "
        "learn. Lower model.learn."
    ]


def _standing_readings(scenario: Scenario, ids: Iterable[str]) -> list[str]:
    """The learned model does not add up its evidence over time, so repeats do it no harm."""
    sensors = {name: scenario.sensor(name) for name in ids}
    names = [
        name
        for name, sensor in sensors.items()
        if sensor.source.stands_s and not sensor.model.is_learned
    ]
    if not names:
        return []
    return [
        f"With source.max_age, {named('node', names)} may count one reading in several slots. "
        "That voids the stated error rates, unless the model was fitted to such repeated readings."
    ]


def _idle_actions(scenario: Scenario, ids: Iterable[str]) -> list[str]:
    if scenario.is_monitor:
        return []
    keys = set()
    for name in ids:
        action = scenario.sensor(name).action
        if action.on in ("incident", "status") and (action.command or action.broker):
            keys.add(f'action.on = "{action.on}"')
        if action.notify:
            keys.add("action.notify")
    return [
        f"{key} will never act, since only a monitor has incidents. A monitor has "
        'test.rule = "cusum" and trials = 0.'
        for key in sorted(keys)
    ]


def _undrawn_change(experiment: Experiment) -> list[str]:
    """A note if a run would wait for a change that never comes, and take false alarms for it."""
    scenario = experiment.scenario
    is_unchanged = all(
        isinstance(model, AnyChange) and drawn == model and model.residual.h0 == model.residual.h1
        for model, drawn in zip(experiment.models, experiment.drawn_from, strict=True)
    )
    if not is_unchanged or scenario.h1_from >= ENDLESS or scenario.faults:
        return []
    return [
        "model.h1 equals model.h0 on every node, so the synthetic sources never change. Give some "
        'nodes another model.h1, or set truth = "h0" to count false alarms.'
    ]
