"""The scenario that a fit fills in: a node for each column, and the rows to replay."""

import math
from collections.abc import Sequence
from typing import Any

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, listing
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.preparation import prepare
from dsprt.inputs.graphs.loading import load_graph
from dsprt.inputs.recordings.layout import folded
from dsprt.inputs.scenario import ModelSpec, Scenario, load
from dsprt.inputs.scenario.checks import MIN_PERIOD_S
from dsprt.inputs.scenario.clock import period_in
from dsprt.inputs.scenario.overrides import merged
from dsprt.inputs.scenario.schema import Network
from dsprt.inputs.scenario.writing import as_table
from dsprt.inputs.text.spelling import spelt_as
from dsprt.limits import DAY_S
from dsprt.pipeline.learning.state import MAX_NEIGHBOURS
from dsprt.pipeline.models.learned import LEARNED
from dsprt_lab.fitting.data import FitData
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.times import seconds_text

_RING_DIAMETER, _MAX_REACH = 8, 4
"""A monitor's ring gets up to 4 neighbours on either side, to keep it about 8 hops across."""
_SHARED_KEYS = ("weight", "change", "cap")


class ScenarioDraft:
    def __init__(
        self, table: dict[str, Any], request: FitRequest, given: Scenario, data: FitData
    ) -> None:
        """`table` has what the user has set, which `given` is loaded from. Raises InputError."""
        self._table = table
        self._sources = data.sources
        self._own = table.pop("nodes", {})
        self.first_row = given.source.rows[0] if given.source.rows else 1
        graph = _default_graph(len(data.names), request, table.get("model", {}).get("family"))
        network = table.setdefault("network", {})
        if given.network.trace:
            network["trace"] = given.network.trace
        else:
            network.setdefault("topology", _named(graph, data.ids) if data.ids else graph)
        if given.test.weights_file:
            table["test"]["weights"] = given.test.weights
        if given.plugin_folder:
            table["plugin_folder"] = given.plugin_folder
        self.ids = _node_ids(table, data.ids or data.names, data.hint)
        """The node of each column."""
        self.notes = _choose_replay(table["source"], request, data)
        first = data.sources[0]
        if "path" in first:
            del table["source"]["path"]
        for key in ("time", "sensor_column"):
            if key in first and all(source[key] == first[key] for source in data.sources):
                table["source"][key] = first[key]
                self._sources = [_without(source, key) for source in self._sources]
        if data.ids:
            table["source"].setdefault("paced", False)
        period_s = data.period_s or 0
        if MIN_PERIOD_S <= period_s <= DAY_S and "period" not in table.get("clock", {}):
            table.setdefault("clock", {})["period"] = seconds_text(period_s)
            table["source"].setdefault("paced", False)

    @property
    def arl(self) -> float:
        """In slots, which the rows' period settles."""
        test = {key: value for key, value in self._table["test"].items() if key == "arl"}
        return load({"test": test, "clock": self._table.get("clock", {})}).test.arl

    @property
    def period_s(self) -> float:
        return period_in(self._table)

    def learn_for(self, learn: int | str) -> None:
        """Unless the user has said for how long."""
        self._table["model"].setdefault("learn", learn)

    def with_models(self, specs: Sequence[ModelSpec | dict[str, Any]]) -> Experiment:
        """Give each column's node its model. Returns the experiment, at a weight of 1."""
        nodes = {
            name: {"source": selector, "model": _model_table(spec)}
            for name, selector, spec in zip(self.ids, self._sources, specs, strict=True)
        }
        for name, own in self._own.items():
            nodes = merged(nodes, {spelt_as(name, self.ids): own})
        self._table["nodes"] = nodes
        return prepare(load(self._table), read_recordings=False).unweighted()

    def in_graph_order(self, by_column: Floats, experiment: Experiment) -> Floats:
        return by_column[[self.ids.index(name) for name in experiment.graph.ids]]

    def finished(self, weight: float) -> dict[str, Any]:
        self._table["model"] = {"weight": weight} | self._table.get("model", {})
        return self._table


def _default_graph(size: int, request: FitRequest, family: str | None) -> str:
    if family == LEARNED:  # It compares neighbours.
        is_small = size <= MAX_NEIGHBOURS + 1
        return f"complete:{size}" if is_small else f"ring:{size},{MAX_NEIGHBOURS // 2}"
    reach = min(math.ceil(size / 2 / _RING_DIAMETER), _MAX_REACH) if request.is_monitor else 1
    return f"ring:{size},{reach}"


def _without(table: dict[str, Any], unwanted: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != unwanted}


def _named(generator: str, ids: list[str]) -> dict[str, Any]:
    edges = load_graph(Network(topology=generator))[0].edges
    return {"nodes": ids, "links": [[ids[i], ids[j]] for i, j in edges]}


def _model_table(spec: ModelSpec | dict[str, Any]) -> dict[str, Any]:
    table = spec if isinstance(spec, dict) else as_table(spec)
    return {key: value for key, value in table.items() if value and key not in _SHARED_KEYS}


def _node_ids(scenario: dict[str, Any], names: Sequence[str], hint: str) -> list[str]:
    """The node of each column: by name if the names all match the graph's ids, or else in order."""
    network = load({"network": scenario["network"]}).network
    if network.file and not network.trace:
        scenario["network"]["topology"] = network.topology
    ids = load_graph(network)[0].ids
    if len(ids) != len(names):
        key = "network.trace" if network.trace else "--topology"
        raise InputError(
            f"{network.name} has {len(ids)} nodes, but there are {len(names)} columns: "
            f"{listing(names)}. Change {key} or --columns.{hint}"
        )
    by_name = {folded(name): name for name in ids}
    named = by_name.keys() == set(map(folded, names)) and len(by_name) == len(ids)
    return [by_name[folded(name)] for name in names] if named else ids


def _choose_replay(source: dict[str, Any], request: FitRequest, data: FitData) -> list[str]:
    """Replay the rows that were not fitted: those after them, or else those before.

    Of several recordings, the last is replayed.
    """
    first, last = request.rows or source.pop("rows", None) or (1, data.rows)
    source["path"] = str(request.replayed.absolute())
    if last < data.rows or first > 1:
        source["rows"] = [last + 1, data.rows] if last < data.rows else [1, first - 1]
        return []
    return ["The scenario replays the very rows that were fitted, which flatters it. Use --rows."]
