"""Make an experiment from a scenario, or from a stored plan."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from msgspec import UNSET

from dsprt.common.plurals import counted
from dsprt.errors import InputError, PluginError, listing, suggestion
from dsprt.experiment.declared_faults import resolve
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.network import LoadedNetwork, load_network, used_by
from dsprt.experiment.notes import notes_on, notes_on_recordings
from dsprt.experiment.plan import Plan
from dsprt.inputs.graphs.generators import check_size
from dsprt.inputs.graphs.weight_matrix import weights_for
from dsprt.inputs.plugins import Plugins
from dsprt.inputs.replay import survey_all
from dsprt.inputs.scenario import Scenario
from dsprt.inputs.scenario.checks import check_sensor, check_source_kind
from dsprt.inputs.scenario.node_ids import with_ids_of_graph
from dsprt.inputs.scenario.schema import Test
from dsprt.inputs.scenario.values import WEIGHT_METHODS
from dsprt.inputs.text.spelling import spelt_as
from dsprt.network import Graph
from dsprt.network.faults.fault import SENSOR_FAULTS
from dsprt.pipeline.models import Hypotheses, TwoLaws
from dsprt.pipeline.models.any_change import AnyChange
from dsprt.pipeline.models.histogram import Histogram
from dsprt.pipeline.schemes import SchemeDefinition, Wiring
from dsprt.pipeline.schemes.ca import seeding_rounds, stale_slots

_WEIGHTS_WHILE_MOVING = ("metropolis", Test().weights)
_LONE_PAIR_WEIGHT = 0.5
"""The largest Metropolis weight, which two nodes have that meet nobody else."""


def experiment_of(plan: Plan) -> Experiment:
    """It reads none of the scenario's files, but it loads its plug-ins. Raises PluginError."""
    plugins = Plugins.named_by(plan.scenario, plan.graph.ids)
    if plugins.digests != plan.plugins:
        raise PluginError(f"Plug-in {listing(plan.plugins)} has changed since the run was planned.")
    experiment = _assembled(plan.scenario, plugins, plan.wiring())
    return replace(
        experiment, graph=plan.graph, faults=plan.faults, rows=plan.rows, notes=plan.notes
    )


def _assembled(scenario: Scenario, plugins: Plugins, wiring: Wiring) -> Experiment:
    """An experiment on this wiring, as yet without faults."""
    test, clock, links = scenario.test, scenario.clock, wiring.links
    scheme = plugins.scheme(test.scheme, test.params or {})
    sensors = [scenario.sensor(name) for name in links.ids]
    period_s = scenario.row_period_s
    models = [
        plugins.hypotheses(sensor.model, period_s).placed(
            node, links.hears[node], links.ids, test.arl, test.tolerate or 0
        )
        for node, sensor in enumerate(sensors)
    ]
    drawn_from = [
        plugins.drawn_from(sensor.model, period_s, sensor.source.params)
        if sensor.source.kind == "synthetic"
        else None
        for sensor in sensors
    ]
    if scheme.is_consensus and test.thresholds in ("auto", "calibrated"):
        wiring = replace(wiring, lone_weights=np.ones(len(links)))
    if scheme.is_consensus and test.rule == "cusum":
        rounds = seeding_rounds(len(links), test.q, float(clock.period), float(clock.patience))
        wiring = replace(wiring, seeding_rounds=rounds)
    if wiring.seeding_rounds and wiring.lone_weights is not None:
        drift = sum(model.divergence(0) for model in models if model.has_law)
        largest = (
            wiring.weights.max(initial=0) if scenario.network.speed is UNSET else _LONE_PAIR_WEIGHT
        )
        wiring = replace(wiring, stale_slots=stale_slots(largest, drift))
    return Experiment(scenario, links, scheme, wiring, models, drawn_from, [], plugins=plugins)


def prepare(
    scenario: Scenario, read_recordings: bool = True, remote: Collection[str] = ()
) -> Experiment:
    """Finish checking a scenario. `remote` nodes read their own files. Raises InputError."""
    network = load_network(scenario)
    graph, notes = network.graph, [*scenario.notes, *network.notes]
    scenario = with_ids_of_graph(scenario, graph.ids)
    _check_nodes(scenario, graph.ids)

    test = scenario.test
    plugins = Plugins.named_by(scenario, graph.ids)
    scheme = plugins.scheme(test.scheme, test.params or {})
    used = used_by(scheme, network, test.scheme)
    if any(fault.kind not in SENSOR_FAULTS for fault in scenario.faults):
        check_size(f"With faults, scheme {test.scheme}", len(graph), len(used.graph.edges))
    experiment = _assembled(scenario, plugins, _wiring(scheme, graph, used, test))
    if test.tolerate:
        _check_tolerance(experiment)
    notes += used.notes + notes_on(experiment)
    if all(_learns_nothing(model) for model in experiment.models):
        raise InputError("Every node's histogram has a single bin, so no node can learn anything.")
    faults = resolve(scenario.faults, graph, used.graph, scenario.seed) + used.faults

    here = _local_nodes(graph.ids, remote)
    rows = None
    if read_recordings:
        for kind in {scenario.sensor(name).source.kind for name in here}:
            check_source_kind(kind)
        survey = survey_all(scenario, here)
        if survey:
            rows = survey.rows
            notes += survey.notes + notes_on_recordings(scenario, graph.ids, rows)
    return replace(experiment, graph=graph, faults=faults, rows=rows, notes=notes)


def _check_nodes(scenario: Scenario, ids: list[str]) -> None:
    for name in scenario.nodes:
        if name not in ids:
            hint = suggestion(name, ids)
            raise InputError(f"[nodes.{name}] names no node of {scenario.network.name}. {hint}")
    plain = [name for name in ids if name not in scenario.nodes]
    if plain:
        try:
            check_sensor(scenario.sensor(plain[0]), ())
        except InputError as error:
            raise InputError(f"Node {plain[0]!r} has no table of its own, so {error}") from None
    for side in scenario.test.thresholds:
        if isinstance(side, list) and len(side) != len(ids):
            raise InputError(
                f"test.thresholds has a list of {counted(len(side), 'number')}, but the graph has "
                f"{counted(len(ids), 'node')}. Give one for each, in the graph's order, or one "
                "for all."
            )


def _wiring(scheme: SchemeDefinition, graph: Graph, used: LoadedNetwork, test: Test) -> Wiring:
    if not scheme.uses_weights:
        if test.weights not in WEIGHT_METHODS:
            weights_for(graph, test)  # A matrix is checked even if the scheme ignores it.
        return Wiring(used.graph, np.zeros(0), test.q)
    if used.movement and test.weights not in _WEIGHTS_WHILE_MOVING:
        raise InputError(
            "With network.speed, the weights are Metropolis weights for the links as they stand. "
            "Remove test.weights."
        )
    weights, skews = weights_for(used.graph, test)
    return Wiring(used.graph, weights, test.q, skews=skews)


def _learns_nothing(model: Hypotheses) -> bool:
    laws = model.residual if isinstance(model, AnyChange) else model
    return isinstance(laws, TwoLaws) and isinstance(laws.h0, Histogram) and not laws.h0.edges


def _local_nodes(ids: list[str], remote: Collection[str]) -> list[str]:
    elsewhere = [spelt_as(name, ids) for name in remote]
    for name in elsewhere:
        if name not in ids:
            raise InputError(f"--remote {name}: there is no such node. {suggestion(name, ids)}")
    return [name for name in ids if name not in elsewhere]


def _check_tolerance(experiment: Experiment) -> None:
    tolerate, name = experiment.tolerate, experiment.scenario.test.scheme
    if not experiment.scheme.is_separable:
        raise InputError(
            f"test.tolerate needs each sensor's own total, but scheme {name} mixes them. "
            'Use test.scheme = "sd", or "central" or "local".'
        )
    counted = np.isfinite(experiment.lags).sum(axis=1)
    fewest = int(counted.min())
    if fewest <= 2 * tolerate:
        who, mend = "there are", "Add sensors"
        if fewest < len(counted):
            who = f"under {name}, node {experiment.graph.ids[counted.argmin()]} counts"
            mend = 'Use test.scheme = "sd", or add links'
        raise InputError(
            f"test.tolerate = {tolerate} needs at least {2 * tolerate + 1} sensors, but {who} only "
            f"{fewest}. {mend}, or lower it to {(fewest - 1) // 2}."
        )
