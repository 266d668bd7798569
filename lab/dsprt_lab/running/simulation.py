"""A simulated run that is stored like a live one."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from dsprt.experiment.plan import TRACE_NONE, Plan
from dsprt.experiment.preparation import experiment_of
from dsprt.outputs.results.summary import Summary
from dsprt.outputs.wire.records import End
from dsprt.planning.make_plan import thresholds_of
from dsprt.simulation.records import RecordBuffer
from dsprt.simulation.replay import SimulationOutput
from dsprt.simulation.run import Simulation
from dsprt_coordinator.storage.folders import claim, new_run_id
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.store import Store
from dsprt_coordinator.storage.summarise import summarise

_ROWS_AT_ONCE = 50_000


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
        buffer = RecordBuffer(plan)

        def flush() -> None:
            store.commit(buffer.incidents)
            store.commit_rows(buffer.tables.items())
            buffer.clear()

        def observe(output: SimulationOutput) -> None:
            buffer.add(output)
            if len(buffer) >= _ROWS_AT_ONCE:
                flush()
            if on_output:
                on_output(output)

        summary = simulation.summarise(plan.notes, workers, observe)
        flush()
        end = End("complete" if summary.status == "complete" else "interrupted", 0.0)
        store.commit([*simulation.counts.as_counters(), end])
    if summary.status == "interrupted":
        # Ctrl-C may have come after a trial was stored and before it was counted, so the summary is
        # made from what was stored.
        with StoredRun(out) as run:
            return summarise(run)
    summary.out = str(out)
    return summary
