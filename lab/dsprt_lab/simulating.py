"""A simulated run that is stored like a live one."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dsprt.experiment.plan import TRACE_NONE, Plan
from dsprt.faults.planned import absences
from dsprt.planning.run_plan import experiment_of, thresholds_of
from dsprt.results.summary import Summary
from dsprt.simulation.block import Alarms, Block, TracedSlot
from dsprt.simulation.run import Piece, Simulation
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
    on_piece: Callable[[Piece], None] | None = None,
) -> Summary:
    """Ctrl-C ends it as `interrupted`. Without `out`, nothing is stored."""
    tracing = plan.tracing if out else TRACE_NONE
    simulation = Simulation(experiment_of(plan), thresholds_of(plan), tracing)
    if not out:
        return simulation.summarise(plan.notes, workers, on_piece)
    with closing(Store(claim(out))) as store:
        store.create(plan, new_run_id(), "simulated")
        writer = _Writer(plan, store)

        def observe(piece: Piece) -> None:
            writer.add(piece)
            if on_piece:
                on_piece(piece)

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

    def add(self, piece: Piece) -> None:
        if isinstance(piece, Block):
            for traced in piece.trace:
                self.add(traced)
            self._tables[Outcome] += list(self._outcomes(piece))
        elif isinstance(piece, TracedSlot):
            columns, nodes = np.nonzero(~np.isnan(piece.statistics.T))
            values = piece.llrs[nodes, columns], piece.statistics[nodes, columns]
            self._extend(
                Sample, piece.trials[columns], np.full(len(nodes), piece.slot), nodes, *values
            )
        elif isinstance(piece, Alarms):
            self._extend(
                Alarm, piece.slots, piece.nodes, piece.statistics, np.full(len(piece.nodes), None)
            )
        else:
            self._tables[Label].append((piece.row, piece.node, piece.hypothesis))
        if sum(map(len, self._tables.values())) >= _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        self._store.commit_rows(self._tables.items())
        for rows in self._tables.values():
            rows.clear()

    def _extend(self, kind: type, *columns: np.ndarray) -> None:
        self._tables[kind] += zip(*(column.tolist() for column in columns), strict=True)

    def _outcomes(self, block: Block) -> Iterator[tuple[Any, ...]]:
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
