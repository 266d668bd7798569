"""What nodes count beside their decisions, and the warnings that follow. Live and simulated."""

from collections import defaultdict
from collections.abc import Sequence

from dsprt.summary import Summary
from dsprt.wire.records import Counters, WildReading


def add_reading_counts(summary: Summary, lives: Sequence[Counters]) -> None:
    """`lives` has the counters of each process of each node."""
    by_node = defaultdict(list)
    for life in lives:
        by_node[life.node].append(life)
    for node, entry in enumerate(summary.by_node):
        own = by_node[node]
        entry.wild_readings = sum(life.wild_readings for life in own)
        if firsts := [life.first_wild for life in own if life.first_wild]:
            first = min(firsts, key=lambda wild: (wild.trial, wild.slot))
            summary.warnings.append(wild_warning(entry.id, entry.wild_readings, first, "first"))
    summary.wild_readings = sum(life.wild_readings for life in lives)
    summary.missing_samples = missing = sum(life.missing_samples for life in lives)
    if missing:
        text = f"{missing:,} sample(s) were missing or unusable, and counted as an LLR of 0."
        summary.warnings.append(text)


def wild_warning(name: str, count: int, example: WildReading, which: str) -> str:
    return (
        f"Node {name} has had {count:,} wild reading(s), far from both hypotheses. The {which} was "
        f"{example.reading:.10g}, in trial {example.trial}, slot {example.slot}. Each counts as "
        "evidence, up to a bound. To ignore such readings, set source.valid."
    )
