"""Bring the node ids in a scenario to one Unicode spelling."""

from collections.abc import Collection
from typing import Any

from msgspec.structs import replace

from dsprt.inputs.scenario.schema import FaultSpec, Scenario
from dsprt.inputs.scenario.validation import BadKeyError, Key, Table
from dsprt.inputs.text.spelling import one_spelling, spelt_as


def join_node_tables(table: Table) -> None:
    """Make one table of those whose ids differ only in their spelling. Raises BadKeyError."""
    nodes = table.get("nodes")
    if isinstance(nodes, dict):
        spelling = one_spelling(map(str, nodes))
        joined: Table = {}
        for given, own in nodes.items():
            name = spelling[str(given)]
            joined[name] = _joined(joined[name], own, ("nodes", name)) if name in joined else own
        table["nodes"] = joined


def _joined(one: Any, other: Any, at: Key) -> Any:
    if isinstance(one, dict) and isinstance(other, dict):
        both = {key: _joined(one[key], other[key], (*at, key)) for key in one if key in other}
        return one | other | both
    if one != other:
        problem = " is set twice, under two spellings of the node's id. Remove one."
        raise BadKeyError(at, problem)
    return one


def key_as_spelt(key: Key, table: Table) -> Key:
    """A setting's key, with a node's id as the table spells it."""
    nodes = table.get("nodes")
    if key[0] == "nodes" and len(key) > 1 and isinstance(nodes, dict):
        return ("nodes", spelt_as(key[1], nodes), *key[2:])
    return key


def with_ids_of_graph(scenario: Scenario, ids: Collection[str]) -> Scenario:
    """The scenario with its nodes spelt as the graph does. Unknown ones stay as they are."""
    known = set(ids)

    def spelt(name: str | int) -> str | int:
        return spelt_as(name, known) if isinstance(name, str) else name

    def respelt(fault: FaultSpec) -> FaultSpec:
        nodes = fault.nodes and [spelt(name) for name in fault.nodes]
        links = fault.links and [(spelt(one), spelt(other)) for one, other in fault.links]
        return replace(fault, nodes=nodes, links=links)

    nodes = {spelt_as(name, known): sensor for name, sensor in scenario.nodes.items()}
    return replace(scenario, nodes=nodes, faults=[respelt(fault) for fault in scenario.faults])
