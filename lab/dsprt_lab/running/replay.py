"""Plan the replay of a live run: its scenario again, with a recording for each real sensor."""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from dsprt.common.plurals import counted, named
from dsprt.errors import InputError, listing
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.plan import Plan
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import Scenario, Sensor, SourceSpec, load
from dsprt.inputs.scenario.writing import as_table
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.readings import StoredReadings
from dsprt_lab.results.export import write_csv

_SAME_TIME_S = 0.5
_PLAN_KEYS = ("a", "b", "method", "hold", "llr_bound", "lone_weights")
"""An unchanged scenario keeps these, even if this release would work out others."""


def plan_replay(
    run: StoredRun, settings: Mapping[str, Any], file: Path, plan_of: Callable[[Experiment], Plan]
) -> Plan:
    """It writes the readings to `file`, which the plan replays. Raises InputError."""
    stored = StoredReadings(run)
    before = run.plan
    plan = plan_of(prepare(load(_table_of(before), settings), read_recordings=False))
    if not settings:
        plan = replace(plan, **{key: getattr(before, key) for key in _PLAN_KEYS})
    scenario = plan.scenario
    rows, starts, is_steady = _write(stored, file, float(before.scenario.clock.period))
    nodes = dict(scenario.nodes)
    for name in _replayed_ids(plan, before, stored):
        sensor = scenario.sensor(name)
        column = stored.ids.index(name)
        source = SourceSpec(
            kind="replay",
            path=str(file),
            column=column + 2,
            header=1,
            delimiter=",",
            valid=sensor.source.valid,
            start=starts[column],
            unit=sensor.source.unit,
        )
        if sensor.source.stands_s and scenario.clock.period:  # They are stored with their repeats.
            source = replace(source, max_age=float(scenario.clock.period) / 2)
        nodes[name] = replace(sensor, source=source)
    for node, state in run.learned_at_start().items():
        name = before.graph.ids[node]
        sensor = nodes.get(name) or scenario.sensor(name)
        earlier = before.scenario.sensor(name)
        if name in plan.graph.ids and _pace(sensor, scenario) == _pace(earlier, before.scenario):
            nodes[name] = replace(sensor, model=replace(sensor.model, learned=state))
    test = replace(scenario.test, hold=plan.hold) if scenario.is_monitor else scenario.test
    notes = [*plan.notes, *_notes(run, stored, bool(settings))]
    if not settings and _traces(plan) != _traces(before):
        notes.append(f"{scenario.network.name} has changed since the run, so the links differ.")
    if not is_steady and any(scenario.sensor(name).model.is_plugin for name in nodes):
        notes.append(
            "The run's slots were not evenly spaced, but the replay's are. A plug-in model that "
            "asks for the time gets another."
        )
    # One more row, or a last trial that ran to test.max_slots would seem to end with the recording.
    if scenario.trials and not settings and run.ending == "complete":
        rows += 1
    scenario = replace(scenario, nodes=nodes, test=test)
    return replace(plan, scenario=scenario, rows=min(rows, before.rows or rows), notes=notes)


def _traces(plan: Plan) -> list[object]:
    return [fault.trace for fault in plan.faults if fault.trace]


def _pace(sensor: Sensor, scenario: Scenario) -> tuple[object, float]:
    return sensor.model.learn, scenario.row_period_s


def _table_of(plan: Plan) -> dict[str, Any]:
    """The stored scenario. Its nodes repeat no shared key, so that a setting reaches them."""
    table = as_table(plan.scenario)
    ids = plan.graph.ids
    network, graph = plan.scenario.network, plan.graph
    if network.file and not network.trace:
        pairs = graph.edges
        if network.directed:
            pairs = [(i, j) for i, receivers in enumerate(graph.sends_to) for j in receivers]
        table["network"].pop("radius", None)
        table["network"]["topology"] = {"nodes": ids, "links": [[ids[i], ids[j]] for i, j in pairs]}
    for sensor in table["nodes"].values():
        for section, selector in (("model", "family"), ("source", "kind")):
            if sensor[section].get(selector) == table[section].get(selector):
                sensor[section] = _without(sensor[section], table[section])
    return table


def _without(own: dict[str, Any], shared: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without(value, shared.get(key, {})) if isinstance(value, dict) else value
        for key, value in own.items()
        if value != shared.get(key)
    }


def _replayed_ids(plan: Plan, before: Plan, stored: StoredReadings) -> Iterator[str]:
    """Those whose readings are stored, unless a setting makes them synthetic."""
    for name in plan.graph.ids:
        source, earlier = _source(plan.scenario, name), _source(before.scenario, name)
        if source.is_real and name not in stored.ids:
            raise InputError(
                f"The run has no readings of node {name!r}, only of {listing(stored.ids)}."
            )
        if source.is_real and source != earlier:
            raise InputError(
                f"Node {name!r} has its readings from the run, so of its source only source.valid "
                "can be changed."
            )
        if name in stored.ids and source == earlier:
            yield name
        elif source.kind == "replay" and source != earlier:
            raise InputError(f"Node {name!r} cannot be given another recording in a run's replay.")


def _source(scenario: Scenario, name: str) -> SourceSpec:
    return replace(scenario.sensor(name).source, valid=None)


def _write(stored: StoredReadings, file: Path, period_s: float) -> tuple[int, list[float], bool]:
    """Returns the rows, each node's time of row 1, and whether all its slots keep to that."""
    starts = np.full(len(stored.ids), np.nan)
    rows = 0
    is_steady = True
    with file.open("w", encoding="utf-8") as text:
        write_csv([("slot", *(f"node {node}" for node in stored.nodes))], text)
        for block in stored.blocks():
            numbers = rows + np.arange(len(block.times))
            implied = block.times - period_s * numbers[:, None]
            first_known = implied[np.isnan(implied).argmin(axis=0), np.arange(len(starts))]
            starts = np.where(np.isnan(starts), first_known, starts)
            is_steady &= not (np.abs(implied - starts) > _SAME_TIME_S).any()
            write_csv(np.column_stack((numbers + 1, block.readings)).tolist(), text)
            rows += len(numbers)
        write_csv([(rows + 1, *[math.nan] * len(starts))], text)
    if not rows:
        raise InputError("The run's readings have been deleted, to stay within max_store_mb.")
    return rows, np.nan_to_num(starts).tolist(), is_steady


def _notes(run: StoredRun, stored: StoredReadings, is_changed: bool) -> Iterator[str]:
    may_differ = "so the replay may decide differently"
    lives = run.counters()
    misses = sum(life.deadline_misses for life in lives)
    if misses:
        yield f"The run missed {counted(misses, 'deadline')}, {may_differ}."
    has_unplanned = any(event.kind == "unplanned" for event in run.events())
    if has_unplanned or any(life.records_lost for life in lives):
        yield f"The run had unplanned faults, which are not replayed, {may_differ}."
    if run.orders():
        yield f"Faults that were ordered during the run are not replayed, {may_differ}."
    if run.upkeep().relearn:
        yield f"Orders to relearn are not replayed, {may_differ}."
    if stored.first > 1:
        yield f"The oldest readings are gone. The replay's slot 1 is the run's {stored.first:,}."
    if stored.without_readings:
        yield f"{named('Node', stored.without_readings)} stored no readings, so all are missing."
    if is_changed and any(fault.stops_nodes for fault in run.plan.faults):
        yield "A real sensor was not read while its node was away, so those readings are missing."
    if is_changed and not run.plan.scenario.is_monitor:
        yield (
            "The readings are one recording: a trial that takes longer than it did live goes on "
            "into those of the next, and the replay ends when they run out."
        )
