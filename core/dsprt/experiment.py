"""A scenario with its files read and its names looked up: what every command starts from."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

from dsprt import faults
from dsprt.errors import InputError, suggestion
from dsprt.graphs import Graph
from dsprt.graphs.generators import check_size
from dsprt.graphs.loading import load_graph
from dsprt.graphs.weights import edge_weights
from dsprt.models import Model
from dsprt.models.histogram import Histogram
from dsprt.recordings import survey_all
from dsprt.scenario import Scenario
from dsprt.scenario.rules import check_sensor, check_source_kind
from dsprt.schemes import SCHEMES, Scheme, Stepper, Wiring


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    graph: Graph
    wiring: Wiring
    models: list[Model]
    faults: list[faults.Fault]
    rows: int | None = None
    """The length of the shortest recording, if any node replays one."""
    notes: list[str] = field(default_factory=list)

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.scenario.test.scheme]

    @property
    def has_laws(self) -> bool:
        """Whether every model can be drawn from, which predictions and calibration need."""
        return all(self.scenario.sensor(name).model.family != "llr" for name in self.graph.ids)

    @cached_property
    def flawless(self) -> Callable[[int], Stepper]:
        return self.scheme.flawless(self.wiring)

    def as_declared(self) -> Experiment:
        """The network that thresholds are made for: it loses messages, and has no other fault."""
        return replace(self, faults=[f for f in self.faults if f.kind == "loss" and f.rate > 0])

    @property
    def has_undeclared_faults(self) -> bool:
        """Whether it differs from `as_declared` in a way that moves decisions."""
        return any(fault.kind not in ("loss", "duplicate") for fault in self.faults)

    def unweighted(self) -> Experiment:
        return replace(self, models=[replace(model, weight=1.0) for model in self.models])

    def mirrored(self) -> Experiment:
        return replace(self, models=[model.mirrored() for model in self.models])


def prepare(
    scenario: Scenario, read_recordings: bool = True, remote: Collection[str] = ()
) -> Experiment:
    """Finish checking a scenario. `remote` nodes read their own files. Raises InputError."""
    graph, notes = load_graph(scenario.network)
    for name in scenario.nodes:
        if name not in graph.ids:
            hint = suggestion(name, graph.ids)
            raise InputError(f"[nodes.{name}] names no node of {scenario.network.topology}. {hint}")
    if plain := [name for name in graph.ids if name not in scenario.nodes]:
        try:
            check_sensor(scenario.sensor(plain[0]), ())
        except InputError as error:
            raise InputError(f"Node {plain[0]!r} has no table of its own, so {error}") from None
    test = scenario.test
    links = SCHEMES[test.scheme].links(graph)
    if scenario.faults:
        check_size(f"With faults, scheme {test.scheme}", len(links), len(links.edges))
    used = links if test.scheme == "ca" else Graph(graph.ids, [])
    wiring = Wiring(links, edge_weights(used, test.weights, test.q), test.q)
    models = [scenario.sensor(name).model.build() for name in graph.ids]
    if all(isinstance(model.h0, Histogram) and not model.h0.edges for model in models):
        raise InputError("Every node's histogram has a single bin, so no node can learn anything.")
    planned = faults.resolve(scenario.faults, graph, links)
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
    return Experiment(scenario, graph, wiring, models, planned, rows, notes)
