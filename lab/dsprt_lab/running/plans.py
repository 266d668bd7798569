"""Make the plan of a run that is live or stored, after checking that it is not too large."""

from collections.abc import Sequence

from dsprt.errors import InputError
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.plan import TRACE_ALL, TRACE_FIRST, Plan
from dsprt.inputs.scenario import Scenario
from dsprt.limits import MAX_LIVE_LINKS, MAX_LIVE_NODES, MAX_STORED_RECORDS
from dsprt.planning.make_plan import make_plan
from dsprt_node.actions.notify import check_addresses


def live_plan(experiment: Experiment, trace: bool) -> Plan:
    """The plan of a live run. Raises InputError if it is too large to run or to store."""
    check_live_size(experiment)
    return plan_to_store(experiment, trace)


def check_live_size(experiment: Experiment) -> None:
    sizes = (
        (len(experiment.graph), MAX_LIVE_NODES, "nodes"),
        (len(experiment.wiring.links.edges), MAX_LIVE_LINKS, "links"),
    )
    for count, limit, what in sizes:
        if count > limit:
            raise InputError(
                f"This network has {count:,} {what}, above the limit of {limit:,} for a live run. "
                "Use `dsprt simulate`."
            )


def check_notify(scenario: Scenario, ids: Sequence[str]) -> None:
    """Raise InputError unless Apprise understands every address of these nodes."""
    for addresses in {tuple(scenario.sensor(name).action.notify or ()) for name in ids} - {()}:
        check_addresses(list(addresses))


def plan_to_store(experiment: Experiment, trace: bool) -> Plan:
    """The plan of a run that will be stored. Raises InputError if it has too many records."""
    records = experiment.scenario.trials * len(experiment.graph)
    limit = MAX_STORED_RECORDS // (20 if trace else 1)
    if records > limit:
        traced = " with --trace" if trace else ""
        raise InputError(
            f"Storing {experiment.scenario.trials:,} trials takes {records:,} records, above the "
            f"limit of {limit:,}{traced}. Lower trials, or simulate without --out."
        )
    return make_plan(experiment, TRACE_ALL if trace else TRACE_FIRST)
