"""A simulated run that is stored like a live one."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dsprt.experiment.plan import TRACE_NONE, Plan
from dsprt.experiment.preparation import experiment_of
from dsprt.faults.planned import absences
from dsprt.planning.run_plan import thresholds_of
from dsprt.results.summary import Summary
from dsprt.simulation.block import Alarms, TracedSlot, TrialBlock
from dsprt.simulation.run import Simulation, SimulationOutput
from dsprt.trials import trial_end
from dsprt.trials.rules import DECISIONS, UNDECIDED
from dsprt.wire.records import Alarm, End, Label, Outcome, Sample
from dsprt_coordinator.storage.folders import claim, new_run_id
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.store import Store
from dsprt_coordinator.storage.summarise import summarise

_ROWS_AT_ONCE = 50_000
Rows = list[tuple[Any, ...]]


def simulate_plan(
    plan: Plan,
    out: Path | None = None,
    workers: int | None = None,
    on_output: Callable[[SimulationOutput], None] | None = None,
) -> Summary:
    """Ctrl-C ends it as `interrupted`. Without `out`, nothing is stored."""
    tracing = plan.tracing if out else TRACE_NONE
    simulation = Simulation(experiment_of(plan), thresholds_of(plan), tracing)
    if not out:
        return simulation.summarise(plan.notes, workers, on_output)
    with closing(Store(claim(out))) as store:
        store.create(plan, new_run_id(), "simulated")
        writer = _Writer(plan, store)

        def observe(output: SimulationOutput) -> None:
            writer.add(output)
            if on_output:
                on_output(output)

        summary = simulation.summarise(plan.notes, workers, observe)
        writer.flush()
        end = End("complete" if summary.status == "complete" else "interrupted", 0.0)
        store.commit([*simulation.counts.as_counters(), end])
    if summary.status == "interrupted":  # It may have been cut off between storing and counting.
        with StoredRun(out) as run:
            return summarise(run)
    summary.out = str(out)
    return summary


class _Writer:
    def __init__(self, plan: Plan, store: Store) -> None:
        self._plan, self._store = plan, store
        self._tables: dict[type, Rows] = {Outcome: [], Alarm: [], Sample: [], Label: []}

    def add(self, output: SimulationOutput) -> None:
        if isinstance(output, TrialBlock):
            for traced in output.trace:
                self.add(traced)
            self._tables[Outcome] += list(self._outcomes(output))
        elif isinstance(output, TracedSlot):
            columns, nodes = np.nonzero(~np.isnan(output.statistics.T))
            values = output.llrs[nodes, columns], output.statistics[nodes, columns]
            self._extend(
                Sample, output.trials[columns], np.full(len(nodes), output.slot), nodes, *values
            )
        elif isinstance(output, Alarms):
            self._extend(
                Alarm,
                output.slots,
                output.nodes,
                output.statistics,
                np.full(len(output.nodes), None),
            )
        else:
            self._tables[Label].append((output.row, output.node, output.hypothesis))
        if sum(map(len, self._tables.values())) >= _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        self._store.commit_rows(self._tables.items())
        for rows in self._tables.values():
            rows.clear()

    def _extend(self, kind: type, *columns: np.ndarray) -> None:
        self._tables[kind] += zip(*(column.tolist() for column in columns), strict=True)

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
