"""A simulation's outputs as the records that live nodes would have sent."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import astuple

from dsprt.experiment import trial_end
from dsprt.experiment.plan import Plan
from dsprt.network.faults.fault import absences
from dsprt.outputs.wire.records import (
    Alarm,
    Excerpt,
    HealthChange,
    Label,
    NodeIncident,
    Outcome,
    Sample,
)
from dsprt.pipeline.rules import DECISIONS, UNDECIDED
from dsprt.simulation.block import Alarms, TracedSlot, TrialBlock
from dsprt.simulation.replay import SimulationOutput


class RecordBuffer:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.tables: dict[type, list[tuple[Any, ...]]] = {
            Outcome: [],
            Alarm: [],
            Sample: [],
            Label: [],
            HealthChange: [],
        }
        """For each kind of record, tuples of its fields."""
        self.incidents: list[NodeIncident | Excerpt] = []

    def __len__(self) -> int:
        return sum(map(len, self.tables.values())) + len(self.incidents)

    def clear(self) -> None:
        self.incidents.clear()
        for rows in self.tables.values():
            rows.clear()

    def add(self, output: SimulationOutput) -> None:
        if isinstance(output, TrialBlock):
            for traced in output.trace:
                self.add(traced)
            self.tables[Outcome] += list(self._outcomes(output))
        elif isinstance(output, NodeIncident | Excerpt):
            self.incidents.append(output)
        elif isinstance(output, HealthChange):
            self.tables[HealthChange].append(astuple(output))
        elif isinstance(output, TracedSlot):
            columns, nodes = np.nonzero(~np.isnan(output.statistics.T))
            slots = np.full(len(nodes), output.slot)
            llrs, statistics = output.llrs[nodes, columns], output.statistics[nodes, columns]
            self._extend(Sample, output.trials[columns], slots, nodes, llrs, statistics)
        elif isinstance(output, Alarms):
            no_times = np.full(len(output.nodes), None)
            self._extend(Alarm, output.slots, output.nodes, output.statistics, no_times)
        else:
            self.tables[Label].append((output.row, output.node, output.hypothesis))

    def _extend(self, kind: type, *columns: np.ndarray) -> None:
        self.tables[kind] += zip(*(column.tolist() for column in columns), strict=True)

    def _outcomes(self, block: TrialBlock) -> Iterator[tuple[Any, ...]]:
        tables = (table.T.tolist() for table in (block.decisions, block.slots, block.statistics))
        for trial, offset, *rows in zip(
            block.trials.tolist(), block.offsets.tolist(), *tables, strict=True
        ):
            for node, (decision, slot, statistic) in enumerate(zip(*rows, strict=True)):
                reason = self._reason(node, offset) if decision == UNDECIDED else None
                yield trial, node, DECISIONS[decision], slot, statistic, reason, offset, None

    def _reason(self, node: int, offset: int) -> str:
        limit, reason = trial_end.slot_limit(self._plan.scenario, self._plan.rows, offset)
        is_down = any(
            away.first <= limit <= away.last for away in absences(self._plan.faults, node)
        )
        return trial_end.DOWN if is_down else reason
