"""What nodes count beside their decisions, and the warnings that follow. Live and simulated."""

from collections import defaultdict
from collections.abc import Sequence

from dsprt.common.plurals import counted
from dsprt.network import Graph
from dsprt.network.faults.fault import Fault
from dsprt.outputs.results.summary import FaultSummary, Summary, Traffic
from dsprt.outputs.wire.records import Counters, WildReading
from dsprt.pipeline.schemes import Facts

NOTICED_SHARE = 0.002
"""A smaller share of lost or late messages is not worth a warning."""


def add_counts(
    summary: Summary,
    lives: Sequence[Counters],
    scheme: Facts,
    links: Graph,
    faults: Sequence[Fault],
    longest: int,
) -> None:
    """`lives` has the counters of each process of each node. `longest` is the longest trial."""
    _add_readings(summary, lives)
    summary.faults = []
    for number, fault in enumerate(faults):
        if fault.is_of_network:
            continue
        entry = fault_summary(number, fault, fault.describe(links.ids), links.ids, lives)
        if summary.status != "interrupted" and fault.first > longest:
            entry.applied = 0  # Live nodes run a little past a trial's end, to no effect.
        if fault.rate and not entry.applied:
            why = _why_unapplied(fault, links, longest)
            summary.warnings.append(f"The planned {entry.description} was applied 0 times{why}.")
        summary.faults.append(entry)
    ends = [link for life in lives for link in life.links]
    late = sum(end.late for end in ends)
    expected = sum(end.expected for end in ends)
    if expected and late > NOTICED_SHARE * expected:
        fate = "were used when they came" if scheme.uses_late_messages else "were discarded"
        share = min(1.0, late / expected)
        summary.warnings.append(
            f"{share:.1%} of the messages came too late for their slot, and {fate}."
        )


def add_traffic(summary: Summary, lives: Sequence[Counters], trials: int) -> None:
    """It stays unknown if a node of an older release took part."""
    messages = [life.messages for life in lives if life.messages is not None]
    if lives and len(messages) == len(lives):
        node_trials = summary.nodes * max(1, trials)
        size = sum(life.message_bytes for life in lives)
        summary.traffic = Traffic(sum(messages) / node_trials, size / node_trials)


def fault_summary(
    number: int, fault: Fault, description: str, ids: Sequence[str], lives: Sequence[Counters]
) -> FaultSummary:
    return FaultSummary(
        kind=fault.kind,
        description=description,
        links=[(ids[one], ids[other]) for one, other in fault.links],
        nodes=[ids[node] for node in fault.nodes],
        planned=True,
        applied=sum(life.applied.get(str(number), 0) for life in lives),
    )


def _why_unapplied(fault: Fault, links: Graph, longest: int) -> str:
    if not (fault.stops_nodes or fault.alters_readings or fault.covers(*links.arcs).any()):
        return ": it touches none of the links that the scheme uses"
    return f": no trial went past slot {longest:,}" if fault.first > longest else ""


def _add_readings(summary: Summary, lives: Sequence[Counters]) -> None:
    by_node = defaultdict(list)
    for life in lives:
        by_node[life.node].append(life)
    for node, entry in enumerate(summary.by_node):
        own = by_node[node]
        entry.wild_readings = sum(life.wild_readings for life in own)
        firsts = [life.first_wild for life in own if life.first_wild]
        if firsts:
            first = min(firsts, key=lambda wild: (wild.trial, wild.slot))
            summary.warnings.append(wild_warning(entry.id, entry.wild_readings, first, "first"))
    summary.wild_readings = sum(life.wild_readings for life in lives)
    missing = sum(life.missing_samples for life in lives)
    summary.missing_samples = missing
    if missing:
        samples_were = counted(missing, "sample was", "samples were")
        summary.warnings.append(f"{samples_were} missing or unusable, and counted as an LLR of 0.")


def wild_warning(name: str, count: int, example: WildReading, which: str) -> str:
    readings = counted(count, "wild reading")
    return (
        f"Node {name} has had {readings}, far from both hypotheses. The {which} was "
        f"{example.reading:.10g}, in trial {example.trial}, slot {example.slot}. Each counts as "
        "evidence, up to a bound. To ignore such readings, set source.valid."
    )
