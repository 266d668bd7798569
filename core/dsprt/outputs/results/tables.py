"""A run's records as tables: streams of rows for CSV, and columns of arrays for Python."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from dsprt.experiment.plan import Plan
from dsprt.outputs.results.summary import Incident
from dsprt.outputs.wire.records import Alarm, Outcome, Sample

Columns = dict[str, NDArray[Any]]
_ROWS_AT_ONCE = 100_000
"""Rows become arrays in chunks, since as tuples they take far more memory."""
_DECISION = {"trial": int, "node": str, "decision": str, "stopping_time": int, "statistic": float}


class ResultTable(NamedTuple):
    types: dict[str, type]
    """Of each column, by its name."""
    rows: Iterator[tuple[Any, ...]]

    def columns(self) -> Columns:
        """An empty cell becomes NaN in a column of numbers, and "" in one of text."""
        parts: dict[str, list[NDArray[Any]]] = {
            name: [np.zeros(0, kind)] for name, kind in self.types.items()
        }
        while chunk := list(islice(self.rows, _ROWS_AT_ONCE)):
            for (name, kind), cells in zip(
                self.types.items(), zip(*chunk, strict=True), strict=True
            ):
                filled = [cell or "" for cell in cells] if kind is str else cells
                parts[name].append(np.array(filled, kind))
        return {name: np.concatenate(arrays) for name, arrays in parts.items()}


def decision_table(plan: Plan, outcomes: Iterable[Outcome], alarms: Iterable[Alarm]) -> ResultTable:
    """One row for each trial and node or, for a monitor, for each alarm."""
    if plan.scenario.is_monitor:
        return ResultTable(_DECISION | {"alarm": int, "seconds": float}, _alarm_rows(plan, alarms))
    is_replay = plan.rows is not None
    types = _DECISION | {"reason": str, "first_row": int if is_replay else float}
    return ResultTable(types, _outcome_rows(plan, outcomes))


def _outcome_rows(plan: Plan, outcomes: Iterable[Outcome]) -> Iterator[tuple[Any, ...]]:
    ids = plan.graph.ids
    first_row, _ = plan.scenario.sensor(ids[0]).source.rows or (1, 1)
    for outcome in outcomes:
        yield (
            outcome.trial,
            ids[outcome.node],
            outcome.decision,
            outcome.slot,
            outcome.statistic,
            outcome.reason,
            None if plan.rows is None else first_row + outcome.offset,
        )


def _alarm_rows(plan: Plan, alarms: Iterable[Alarm]) -> Iterator[tuple[Any, ...]]:
    counts: Counter[int] = Counter()
    for alarm in alarms:
        node = alarm.node
        counts[node] += 1
        yield (
            1,
            plan.graph.ids[node],
            "h1",
            alarm.slot,
            alarm.statistic,
            counts[node],
            alarm.seconds,
        )


def incident_table(incidents: Iterable[Incident]) -> ResultTable:
    types = {"incident": int, "start_slot": int, "end_slot": float, "start_time": str}
    types |= {"end_time": str, "alarms": int, "nodes": str, "sensors": str}
    rows = (
        (*astuple(incident)[:-2], ";".join(incident.nodes), ";".join(incident.sensors))
        for incident in incidents
    )
    return ResultTable(types, rows)


def trace_table(plan: Plan, samples: Iterable[Sample]) -> ResultTable:
    types = {"trial": int, "slot": int, "node": str, "llr": float, "statistic": float}
    ids = plan.graph.ids
    return ResultTable(types, ((s.trial, s.slot, ids[s.node], s.llr, s.statistic) for s in samples))
