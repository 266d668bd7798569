"""The library's entry points."""

from collections.abc import Mapping
from itertools import starmap
from typing import Any

from dsprt.errors import InputError
from dsprt.experiment.plan import TRACE_ALL, TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import ScenarioLike, load
from dsprt.limits import MAX_RECORDS_IN_MEMORY, MAX_TRACED_RECORDS_IN_MEMORY
from dsprt.outputs.results.summary import Summary
from dsprt.outputs.results.tables import decision_table, trace_table
from dsprt.outputs.wire.records import Alarm, Outcome, Sample
from dsprt.planning.contract import check_plugins
from dsprt.planning.design import Design, design_of
from dsprt.planning.make_plan import make_plan, thresholds_of
from dsprt.simulation.records import RecordBuffer
from dsprt.simulation.run import Simulation, check_simulable


def simulate(
    scenario: ScenarioLike = None,
    settings: Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    records: bool = False,
    trace: bool = False,
) -> Summary:
    """Run a scenario without sockets, on `workers` threads or all cores. Raises InputError.

    With `records` and `trace`, the result has attributes of those names, which hold arrays.

    >>> simulate(settings={"test.scheme": "sd", "trials": 10}).decisions
    {'h0': 0, 'h1': 120, 'undecided': 0}
    """
    experiment = prepare(load(scenario, settings))
    check_simulable(experiment)
    count = experiment.scenario.trials * len(experiment.graph)
    limit = MAX_TRACED_RECORDS_IN_MEMORY if trace else MAX_RECORDS_IN_MEMORY
    if (records or trace) and count > limit:
        raise InputError(
            f"These trials make {count:,} records, above the limit of {limit:,} for "
            f"{'trace' if trace else 'records'}=True. Lower trials."
        )
    plan = make_plan(experiment, TRACE_ALL if trace else TRACE_NONE)
    simulation = Simulation(experiment, thresholds_of(plan), plan.tracing)
    buffer = RecordBuffer(plan)
    summary = simulation.summarise(plan.notes, workers, buffer.add if records or trace else None)
    if summary.status == "interrupted":
        raise KeyboardInterrupt
    if records:
        outcomes = starmap(Outcome, buffer.tables[Outcome])
        alarms = starmap(Alarm, buffer.tables[Alarm])
        summary.records = decision_table(plan, outcomes, alarms).columns()
    if trace:
        summary.trace = trace_table(plan, starmap(Sample, sorted(buffer.tables[Sample]))).columns()
    return summary


def design(
    scenario: ScenarioLike = None,
    settings: Mapping[str, Any] | None = None,
    *,
    compare: bool = False,
) -> Design:
    """Thresholds, with the error rates and delays to expect. Raises InputError.

    With `compare`, the other schemes are worked out too.

    >>> round(design().sigma2, 4)
    0.6511
    """
    return design_of(prepare(load(scenario, settings), read_recordings=False), compare)


def check(scenario: ScenarioLike = None, settings: Mapping[str, Any] | None = None) -> list[str]:
    """Try the scenario's plug-ins. Returns the checks that passed, or raises InputError."""
    return list(check_plugins(prepare(load(scenario, settings), read_recordings=False)))
