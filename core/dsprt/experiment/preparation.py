"""A scenario with its files read and its names looked up: what every command starts from."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from msgspec import UNSET, structs

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, PluginError, listing, suggestion
from dsprt.experiment.declared_faults import resolve
from dsprt.experiment.network import load_network, used_by
from dsprt.experiment.origins import unreal_sources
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
from dsprt.limits import ENDLESS
from dsprt.network import Graph
from dsprt.network.faults.fault import SENSOR_FAULTS, Fault, has_corruption, movement_in
from dsprt.network.geometric import Movement
from dsprt.pipeline.models import Hypotheses, TwoLaws
from dsprt.pipeline.models.any_change import AnyChange
from dsprt.pipeline.models.autoregression import Autoregression
from dsprt.pipeline.models.histogram import Histogram
from dsprt.pipeline.models.learned import Learned
from dsprt.pipeline.pacing import deadline_s
from dsprt.pipeline.schemes import SchemeDefinition, SteppedNetwork, Wiring
from dsprt.pipeline.schemes.ca import seeding_rounds, stale_slots
from dsprt.pipeline.schemes.lagged import LaggedTotals

_SUMS_IN_A_DRAW = 30
"""How many totals NumPy adds up in the time that it takes to simulate one reading."""
_WEIGHTS_WHILE_MOVING = ("metropolis", Test().weights)


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    graph: Graph
    scheme: SchemeDefinition
    wiring: Wiring
    models: list[Hypotheses]
    drawn_from: list[Hypotheses | None]
    """What each synthetic source draws from."""
    faults: list[Fault]
    rows: int | None = None
    """The length of the shortest recording, if any node replays one."""
    notes: list[str] = field(default_factory=list)
    plugins: Plugins = field(default_factory=Plugins)
    false_llrs: Floats | None = None
    """In a worst case: what each node takes each sensor to add in each slot, beyond the truth."""

    @property
    def tolerate(self) -> int:
        return self.scenario.test.tolerate or 0

    @cached_property
    def lags(self) -> Floats:
        """Only for a scheme that has them: see `SchemeDefinition`."""
        assert self.scheme.lags
        return self.scheme.lags(self.wiring)

    @property
    def has_laws(self) -> bool:
        """Whether every model can be drawn from, which predictions and calibration need."""
        return all(model.has_law for model in self.models)

    @property
    def laws(self) -> list[TwoLaws]:
        """The models, if all are built in and have no memory. Otherwise it is empty."""
        laws = [model for model in self.models if isinstance(model, TwoLaws)]
        return laws if len(laws) == len(self.models) else []

    @cached_property
    def fault_free(self) -> Callable[[int], SteppedNetwork] | None:
        """The scheme's fastest form, for a network without faults."""
        if self.tolerate:
            return partial(LaggedTotals, self.lags)
        accelerator = self.scheme.accelerator
        return accelerator.fault_free(self.wiring) if accelerator else None

    @property
    def is_interpreted(self) -> bool:
        """Whether simulating it keeps Python busy, and not NumPy."""
        return not self.scheme.accelerator

    @property
    def is_node_by_node(self) -> bool:
        """Whether it takes an object for each node in each trial, which is slowest by far."""
        return self.is_interpreted and not self.scheme.on_arrays

    @property
    def has_network_faults(self) -> bool:
        return not all(fault.alters_readings for fault in self.faults)

    @property
    def movement(self) -> Movement | None:
        return movement_in(self.faults)

    @property
    def slot_cost(self) -> int:
        """The work of simulating one slot of one trial, in numbers that NumPy handles."""
        cost = self.scheme.cost(self.wiring.links, self.has_network_faults)
        cost += (self._message_parts - 1) * 2 * len(self.wiring.links.edges)
        cost += sum(model.cost - 1 for model in self.models)
        size = len(self.graph)
        cost += size**2 // _SUMS_IN_A_DRAW if self.slots_remembered > 1 else 0
        return max(cost, size**2) if self.tolerate else cost

    @cached_property
    def slots_remembered(self) -> int:
        """For how many slots the simulator keeps each sensor's totals, for nodes that lag."""
        if self.has_network_faults or not self.scheme.lags:
            return 1
        return 1 + int(self.lags[np.isfinite(self.lags)].max())

    @cached_property
    def _message_parts(self) -> int:
        """How many arrays a message of an ArrayScheme holds. For other schemes, it is 1."""
        if not self.scheme.on_arrays:
            return 1
        ensemble, size = (
            self.scheme.on_arrays(self.wiring, 0, np.ones(1, np.int64)),
            len(self.graph),
        )
        ensemble.add(np.zeros((size, 1)), 1, np.ones(size, dtype=bool))
        return len(ensemble.payloads()[0])

    def with_faults(self, planned: Iterable[Fault]) -> Experiment:
        return replace(self, faults=list(planned))

    def with_loss_only(self) -> Experiment:
        return self.with_faults(f for f in self.faults if f.kind == "loss" and f.rate > 0)

    def with_effective_faults(self) -> Experiment:
        """The faults that calibration allows for: those that can keep a message from a node."""
        delays_s = sum(fault.longest_s for fault in self.faults)
        can_be_late = delays_s > deadline_s(float(self.scenario.clock.period), self.wiring.q, 1, 1)
        return self.with_faults(
            fault
            for fault in self.faults
            if fault.kind not in ("duplicate", "corrupt")
            and fault.rate > 0
            and (fault.kind != "delay" or can_be_late)
            and (fault.stops_nodes or fault.covers(*self.wiring.links.arcs).any())
        )

    @property
    def has_only_loss(self) -> bool:
        """Whether no other kind of fault can move its decisions."""
        kinds = {fault.kind for fault in self.with_effective_faults().faults}
        return kinds <= {"loss"} and not has_corruption(self.faults)

    def with_max_slots(self, slots: int) -> Experiment:
        test = structs.replace(self.scenario.test, max_slots=slots)
        return replace(self, scenario=structs.replace(self.scenario, test=test))

    def with_thresholds(self, a: Floats, b: Floats) -> Experiment:
        """A node that hears nobody runs a test of its own, which needs Wald's thresholds.

        Where calibrated ones are lower than those, its own LLRs count for that much less.
        """
        if self.wiring.lone_weights is None:
            return self
        test = self.scenario.test
        shares = np.minimum(a / -math.log(test.beta), b / -math.log(test.alpha))
        if test.rule == "cusum":
            shares = b / math.log(test.arl)
        return replace(self, wiring=replace(self.wiring, lone_weights=shares.clip(max=1)))

    def without_tolerance(self) -> Experiment:
        test = structs.replace(self.scenario.test, tolerate=0)
        return replace(self, scenario=structs.replace(self.scenario, test=test))

    def unweighted(self) -> Experiment:
        return replace(self, models=[model.unweighted() for model in self.models])

    def on_residuals(self) -> Experiment:
        """An experiment without memory that has the same error rates, or else this one.

        With model.ar, the LLRs are those of independent residuals, after a few slots of silence.
        That only delays a trial, if all sensors are silent as long and no fault comes or goes.
        """
        models = [model for model in self.models if isinstance(model, Autoregression)]
        orders = {len(model.ar) for model in models}
        is_steady = all(
            f.first == 1 and f.last >= ENDLESS for f in self.with_effective_faults().faults
        )
        is_steady &= not (self.movement and self.movement.speed)
        if len(models) < len(self.models) or len(orders) > 1 or not is_steady:
            return self
        later = self.with_max_slots(max(1, self.scenario.test.max_slots - orders.pop()))
        return replace(later, models=[replace(of.residual, weight=of.weight) for of in models])

    def mirrored(self) -> Experiment:
        return replace(self, models=[model.mirrored() for model in self.laws])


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
    scheme, sensors = (
        plugins.scheme(test.scheme, test.params or {}),
        [*map(scenario.sensor, links.ids)],
    )
    period_s = scenario.row_period_s
    models = [
        plugins.hypotheses(sensor.model, period_s).placed(
            node, links.hears[node], links.ids, test.arl, test.tolerate or 0
        )
        for node, sensor in enumerate(sensors)
    ]
    drawn_from = [
        plugins.drawn_from(of.model, period_s, of.source.params)
        if of.source.kind == "synthetic"
        else None
        for of in sensors
    ]
    if scheme.is_consensus and test.thresholds in ("auto", "calibrated"):
        wiring = replace(wiring, lone_weights=np.ones(len(links)))
    if scheme.is_consensus and test.rule == "cusum":
        rounds = seeding_rounds(len(links), test.q, float(clock.period), float(clock.patience))
        wiring = replace(wiring, seeding_rounds=rounds)
    if wiring.seeding_rounds and wiring.lone_weights is not None:
        drift = sum(model.divergence(0) for model in models if model.has_law)
        largest = wiring.weights.max(initial=0) if scenario.network.speed is UNSET else 0.5
        wiring = replace(wiring, stale_slots=stale_slots(largest, drift))
    return Experiment(scenario, links, scheme, wiring, models, drawn_from, [], plugins=plugins)


def prepare(
    scenario: Scenario, read_recordings: bool = True, remote: Collection[str] = ()
) -> Experiment:
    """Finish checking a scenario. `remote` nodes read their own files. Raises InputError."""
    network = load_network(scenario)
    graph, notes = network.graph, [*scenario.notes, *network.notes]
    scenario = with_ids_of_graph(scenario, graph.ids)
    remote = [spelt_as(name, graph.ids) for name in remote]
    for name in scenario.nodes:
        if name not in graph.ids:
            hint = suggestion(name, graph.ids)
            raise InputError(f"[nodes.{name}] names no node of {scenario.network.name}. {hint}")
    if plain := [name for name in graph.ids if name not in scenario.nodes]:
        try:
            check_sensor(scenario.sensor(plain[0]), ())
        except InputError as error:
            raise InputError(f"Node {plain[0]!r} has no table of its own, so {error}") from None
    test = scenario.test
    for side in test.thresholds:
        if isinstance(side, list) and len(side) != len(graph):
            raise InputError(
                f"test.thresholds has a list of {len(side):,} number(s), but there are "
                f"{len(graph):,} node(s). Give one for each, in the graph's order, or one for all."
            )
    plugins = Plugins.named_by(scenario, graph.ids)
    scheme = plugins.scheme(test.scheme, test.params or {})
    used = used_by(scheme, network, test.scheme)
    links, notes = used.graph, notes + used.notes
    if any(fault.kind not in SENSOR_FAULTS for fault in scenario.faults):
        check_size(f"With faults, scheme {test.scheme}", len(links), len(links.edges))
    weights: Floats = np.zeros(0)
    skews = None
    if used.movement and scheme.uses_weights and test.weights not in _WEIGHTS_WHILE_MOVING:
        raise InputError(
            "With network.speed, the weights are Metropolis weights for the links as they stand. "
            "Remove test.weights."
        )
    if scheme.uses_weights or test.weights not in WEIGHT_METHODS:
        # A matrix is checked even if the scheme ignores it.
        found = weights_for(links if scheme.uses_weights else graph, test)
        weights, skews = found if scheme.uses_weights else (weights, skews)
    experiment = _assembled(scenario, plugins, Wiring(links, weights, test.q, skews=skews))
    if test.tolerate:
        _check_tolerance(experiment)
    notes += [
        note
        for model in dict.fromkeys(experiment.models)
        if model.has_law
        for note in model.warnings()
    ]
    notes += (
        _outweighing(experiment) + _undrawn_change(experiment) + unreal_sources(scenario, graph.ids)
    )
    notes += _idle_actions(scenario, graph.ids) + _standing_readings(scenario, graph.ids)
    laws = [of.residual if isinstance(of, AnyChange) else of for of in experiment.models]
    if all(
        isinstance(of, TwoLaws) and isinstance(of.h0, Histogram) and not of.h0.edges for of in laws
    ):
        raise InputError("Every node's histogram has a single bin, so no node can learn anything.")
    planned = resolve(scenario.faults, graph, links, scenario.seed) + used.faults
    for name in set(remote) - set(graph.ids):
        raise InputError(f"--remote {name}: there is no such node. {suggestion(name, graph.ids)}")
    here = [name for name in graph.ids if name not in remote]
    for kind in {scenario.sensor(name).source.kind for name in here} if read_recordings else ():
        check_source_kind(kind)
    if (
        any(scenario.sensor(name).source.is_real for name in graph.ids)
        and not scenario.clock.period
    ):
        notes.append(
            "Without clock.period, slots outrun real sensors, and most samples are missing."
        )
    survey = survey_all(scenario, here) if read_recordings else None
    rows, notes = (survey.rows, notes + survey.notes) if survey else (None, notes)
    notes += _never_watching(scenario, graph.ids, rows)
    return replace(experiment, graph=graph, faults=planned, rows=rows, notes=notes)


def _outweighing(experiment: Experiment) -> list[str]:
    """A quiet sensor with an h1 gives evidence against a change. A learned one's is bounded."""
    models = dict(zip(experiment.graph.ids, experiment.models, strict=True))
    fixed = {name: of for name, of in models.items() if not isinstance(of, Learned | AnyChange)}
    drifts = {name: of.weight * of.divergence(0) for name, of in fixed.items() if of.has_law}
    names = [name for name in fixed if drifts.get(name) != 0]
    if not (names and any(isinstance(model, Learned) for model in models.values())):
        return []
    advice = 'Give them model.family = "learned" with model.limits, or model.change = "any".'
    if sum(drifts.values()) > math.log(experiment.scenario.test.arl):
        raise InputError(
            f"While quiet, node(s) {listing(names)} would outweigh any event that a learned model "
            f"sees. {advice}"
        )
    return [f"While quiet, node(s) {listing(names)} may outweigh the learned models. {advice}"]


def _never_watching(scenario: Scenario, ids: Iterable[str], rows: int | None) -> list[str]:
    names = [name for name in ids if rows and scenario.sensor(name).model.slots_to_learn >= rows]
    if not names:
        return []
    return [
        f"The recording has only {rows:,} slots, so node(s) {listing(names)} will do nothing but "
        "learn. Lower model.learn."
    ]


def _standing_readings(scenario: Scenario, ids: Iterable[str]) -> list[str]:
    """The learned model does not add up its evidence over time, so repeats do it no harm."""
    sensors = {name: scenario.sensor(name) for name in ids}
    names = [name for name, of in sensors.items() if of.source.stands_s and not of.model.is_learned]
    if not names:
        return []
    return [
        f"With source.max_age, node(s) {listing(names)} count one reading in several slots. That "
        "voids the stated error rates, unless the model was fitted to such repeated readings."
    ]


def _idle_actions(scenario: Scenario, ids: Iterable[str]) -> list[str]:
    keys = set()
    for action in () if scenario.is_monitor else (scenario.sensor(name).action for name in ids):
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


def _check_tolerance(experiment: Experiment) -> None:
    tolerate, name = experiment.tolerate, experiment.scenario.test.scheme
    if not experiment.scheme.is_separable:
        raise InputError(
            f"test.tolerate needs each sensor's own total, but scheme {name} mixes them. "
            'Use test.scheme = "sd", or "central" or "local".'
        )
    counted = np.isfinite(experiment.lags).sum(axis=1)
    if (fewest := int(counted.min())) <= 2 * tolerate:
        who, mend = "there are", "Add sensors"
        if fewest < len(counted):
            who = f"under {name}, node {experiment.graph.ids[counted.argmin()]} counts"
            mend = 'Use test.scheme = "sd", or add links'
        raise InputError(
            f"test.tolerate = {tolerate} needs at least {2 * tolerate + 1} sensors, but {who} only "
            f"{fewest}. {mend}, or lower it to {(fewest - 1) // 2}."
        )
