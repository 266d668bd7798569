"""A scenario with the learned model is, by default, a monitor of the sensors that it lists."""

from collections.abc import Iterator
from typing import Any

from dsprt.inputs.scenario.clock import period_in
from dsprt.inputs.scenario.validation import Table
from dsprt.pipeline.learning.state import MAX_NEIGHBOURS
from dsprt.pipeline.models.learned import LEARNED

_PERIOD, _LEARN, _ARL = "10s", "7d", "30d"


def set_learning_defaults(table: Table) -> None:
    """A section that is no table is left for validation to name. Raises BadKeyError."""
    nodes = _section(table, "nodes")
    sensors = [table, *(own for own in nodes.values() if isinstance(own, dict))]
    learning = [model for model in _each(sensors, "model") if model.get("family") == LEARNED]
    if not learning:
        return
    kinds = [source.get("kind", "synthetic") for source in _each(sensors, "source")]
    table.setdefault("trials", 0)
    _fill(table, "test", rule="cusum", scheme="sd")
    if any(kind not in ("synthetic", "replay") for kind in kinds):
        _fill(table, "clock", period=_PERIOD)
    if any(_each(sensors[1:], "source")):
        _fill(table, "network", topology=graph_of([str(name) for name in nodes]))
    if period_in(table):
        _fill(table, "test", arl=_ARL)
        is_shared = _section(table, "model") is learning[0]
        for model in learning[:1] if is_shared else learning:
            model.setdefault("learn", _LEARN)


def graph_of(ids: list[str]) -> Table:
    """Each node is linked to all others or, among many, to the nearest in the list."""
    size = len(ids)
    reach = range(1, min(size, MAX_NEIGHBOURS // 2 + 1))
    ends = {tuple(sorted((k, (k + step) % size))) for k in range(size) for step in reach}
    return {"nodes": ids, "links": [[ids[one], ids[other]] for one, other in sorted(ends)]}


def _section(table: Table, name: str) -> Table:
    section = table.get(name)
    return section if isinstance(section, dict) else {}


def _each(sensors: list[Table], name: str) -> Iterator[Table]:
    return (_section(sensor, name) for sensor in sensors)


def _fill(table: Table, name: str, **defaults: Any) -> None:
    section = table.get(name, {})
    if isinstance(section, dict):
        table[name] = defaults | section
