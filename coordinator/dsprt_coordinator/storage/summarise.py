"""The summary of a stored run."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from dsprt.common.plurals import counted
from dsprt.errors import listing
from dsprt.experiment.trial_end import ABSENT, LOST
from dsprt.outputs.health.spells import add_troubles
from dsprt.outputs.incidents.joining import INCIDENTS_LISTED
from dsprt.outputs.results.counts import NOTICED_SHARE, add_counts, add_traffic, fault_summary
from dsprt.outputs.results.scoring import Scorer, share
from dsprt.outputs.results.summary import (
    FaultSummary,
    LinkSummary,
    Messages,
    NodeTiming,
    Status,
    Summary,
)
from dsprt.outputs.results.truth import LabelChange
from dsprt.outputs.wire.records import Counters, LinkCounters
from dsprt.pipeline.rules import DECISIONS
from dsprt_coordinator.storage.reader import StoredRun

_EVENTS_SHOWN = 20
"""Of each group, so that a troubled run's warnings can still be read."""
_RECORDS_AT_ONCE = 20_000
"""They are scored in chunks, so that a run of any length fits in memory."""

Item = TypeVar("Item")


def summarise(run: StoredRun) -> Summary:
    plan = run.plan
    scorer = Scorer(plan.scenario, plan.graph.ids, plan.hold)
    for label in run.labels():
        scorer.truth.add(LabelChange(label.node, label.row, label.hypothesis))
    pruned = run.pruned()
    slot = int(pruned.get("alarms", 0))
    if slot:
        scorer.leave_out_until(slot)
    codes = {decision: code for code, decision in enumerate(DECISIONS)}
    reasons: Counter[str | None] = Counter()
    for trials in _chunks(run.trials(), 1 + _RECORDS_AT_ONCE // len(plan.graph)):
        table = np.array(
            [[(codes[o.decision], o.slot, o.offset) for o in trial] for trial in trials]
        ).T
        scorer.add_trials(table[0], table[1], table[2, 0])
        reasons.update(outcome.reason for outcomes in trials for outcome in outcomes)
    for alarms in _chunks(run.alarms(), _RECORDS_AT_ONCE):
        scorer.add_alarms(*np.array([(alarm.node, alarm.slot) for alarm in alarms]).T)
    status, warnings = _status(run, reasons)
    summary = scorer.summary(
        status, [*run.warnings, *plan.notes, *_pruning_notes(pruned), *warnings]
    )
    summary.out = str(run.folder)
    add_troubles(summary, run.health_changes())
    if plan.scenario.is_monitor:
        summary.incidents = list(deque(run.incidents(), INCIDENTS_LISTED))
    lives = run.counters()
    if lives or run.is_live:
        add_counts(summary, lives, plan.scheme_facts, plan.links, plan.faults, scorer.longest)
        add_traffic(summary, lives, summary.trials + int(pruned.get("outcomes", 0)))
    if run.is_live:
        _add_live_figures(summary, run, lives, scorer.slots)
    return summary


def _pruning_notes(pruned: dict[str, float]) -> list[str]:
    if not pruned:
        return []
    text = f"To stay within max_store_mb, the oldest {listing(sorted(pruned))} were deleted."
    for table, unit in (("alarms", "slot"), ("outcomes", "trial")):
        if table in pruned:
            text += f" The figures cover only what came after {unit} {pruned[table]:,.0f}."
    if "outcomes" not in pruned:
        text += " No incident is ever deleted."
    return [text]


def _chunks(items: Iterator[Item], size: int) -> Iterator[list[Item]]:
    while chunk := list(islice(items, size)):
        yield chunk


def _status(run: StoredRun, reasons: Counter[str | None]) -> tuple[Status, list[str]]:
    """The run's status and warnings.

    Only so many events are listed, of each of three groups. Those of the coordinator and the sink
    come first, because they usually name the cause, such as a restart. Then come the nodes' own
    warnings, and then how the nodes reacted.
    """
    causes: list[str] = []
    node_warnings: list[str] = []
    reactions: list[str] = []
    count = 0
    degraded = False
    for event in run.events():
        if event.kind == "note":
            continue
        count += 1
        degraded |= event.kind == "unplanned"
        if event.node is None:
            texts = causes
        elif event.kind == "warning":
            texts = node_warnings
        else:
            texts = reactions
        if len(texts) < _EVENTS_SHOWN:
            texts.append(event.text)
    warnings = [*causes, *node_warnings]
    warnings += reactions[: max(0, _EVENTS_SHOWN - len(warnings))]
    if count > len(warnings):
        warnings.append(f"{count - len(warnings):,} more events are in the logs and the report.")
    gone = reasons[ABSENT] + reasons[LOST]
    if gone:
        records_are = counted(gone, "record is", "records are")
        warnings.append(f"{records_are} undecided because a node was out of reach.")
    if not run.ending:
        return "interrupted", [*warnings, "The run is still going, or was killed before its end."]
    if run.ending == "complete" and (degraded or gone):
        return "degraded", warnings
    return run.ending, warnings


def _add_live_figures(summary: Summary, run: StoredRun, lives: list[Counters], slots: int) -> None:
    ids = run.plan.graph.ids
    by_node = defaultdict(list)
    for life in lives:
        by_node[life.node].append(life)
    summary.slots = slots
    summary.elapsed_s = run.elapsed_s or max([0.0, *(life.clock_s for life in lives)])
    summary.slots_per_second = (
        None if "outcomes" in run.pruned() else share(slots, summary.elapsed_s)
    )
    latency = run.one("SELECT avg(seconds) FROM outcomes WHERE decision != 'undecided'")[0]
    period_s = float(run.plan.scenario.clock.period)
    if summary.cusum and period_s:
        delay = summary.cusum.mean_detection_delay
        latency = delay and delay * period_s
    summary.mean_decision_latency_s = latency
    summary.timing = [_timing(name, by_node[node]) for node, name in enumerate(ids)]
    summary.deadline_misses = sum(node.deadline_misses for node in summary.timing)
    links = link_summaries(ids, lives)
    summary.links = links
    summary.messages = Messages(
        sent=sum(link.sent for link in links),
        dropped=sum(link.dropped for link in links),
        late=sum(link.late for link in links),
        rejected=sum(life.rejected for life in lives),
        bytes=sum(link.bytes for link in links),
    )
    summary.faults = [*(summary.faults or ()), *_ordered_faults(run, lives)]
    if summary.deadline_misses:
        times = counted(summary.deadline_misses, "time")
        summary.warnings.append(
            f"A node missed a deadline {times}. The cause may be a "
            "busy machine, a delay, a restart or a short clock.period. A node that skips a slot to "
            "catch up misses that sample."
        )
    lost = sum(life.records_lost for life in lives)
    if lost:
        records_were = counted(lost, "record was", "records were")
        summary.warnings.append(f"{records_were} dropped while the sink was away.")
    rejected = summary.messages.rejected
    if rejected and not any(fault.kind == "duplicate" for fault in summary.faults):
        messages_were = counted(rejected, "message was", "messages were")
        summary.warnings.append(f"{messages_were} rejected as malformed, stale or repeated.")
    summary.warnings += _beyond_calibration(run, lives, summary.faults)


def _timing(name: str, lives: list[Counters]) -> NodeTiming:
    time_s = sum(life.slot_time_sum_s for life in lives)
    slots = sum(life.slots for life in lives)
    return NodeTiming(
        id=name,
        mean_slot_time_s=share(time_s, slots),
        max_slot_time_s=max((life.slot_time_max_s for life in lives), default=0.0),
        deadline_misses=sum(life.deadline_misses for life in lives),
        missing_samples=sum(life.missing_samples for life in lives),
    )


def link_summaries(ids: Sequence[str], lives: Iterable[Counters]) -> list[LinkSummary]:
    """For each direction: what the sender counted as sent, and the receiver as late or lost."""
    ends: dict[tuple[int, int], list[LinkCounters]] = defaultdict(list)
    for life in lives:
        for link in life.links:
            if link.neighbour < len(ids):
                ends[life.node, link.neighbour].append(link)
    summaries = []
    for (sender, receiver), sent in sorted(ends.items()):
        got = ends.get((receiver, sender), [])
        expected = sum(end.expected for end in got)
        trips = sum(end.round_trips for end in got)
        summary = LinkSummary(
            sender=ids[sender],
            receiver=ids[receiver],
            sent=sum(end.sent for end in sent),
            dropped=sum(end.dropped for end in sent),
            late=sum(end.late for end in got),
            bytes=sum(end.bytes for end in sent),
            loss=share(expected - sum(end.heard for end in got), expected),
            latency_s=share(sum(end.round_trip_sum_s for end in got), 2 * trips),
            max_latency_s=max(end.round_trip_max_s for end in got) / 2 if trips else None,
        )
        summaries.append(summary)
    return summaries


def _ordered_faults(run: StoredRun, lives: list[Counters]) -> Iterator[FaultSummary]:
    ids = run.plan.graph.ids
    for order in run.orders():
        entry = fault_summary(order.number, order.fault, order.describe(ids), ids, lives)
        yield replace(entry, planned=False)


def _beyond_calibration(
    run: StoredRun, lives: list[Counters], faults: list[FaultSummary]
) -> Iterator[str]:
    """Only Wald's thresholds hold under faults that the scenario did not declare."""
    plan, scheme = run.plan, run.plan.scenario.test.scheme
    if plan.method not in ("calibrated", "paper"):
        return
    advice = 'With scheme "sd" and thresholds "auto", they hold under any such trouble.'
    is_calibrated = plan.method == "calibrated"
    crashes = sum(
        life.applied.get(str(number), 0)
        for life in lives
        for number, fault in enumerate(plan.faults)
        if fault.kind == "crash"
    )
    if len(lives) > len(plan.graph) + crashes and not plan.scheme_facts.wald_bound_holds:
        yield (
            f"{scheme}'s thresholds do not allow for unplanned restarts, so its error rates may be "
            f"above their targets. {advice}"
        )
    ends = [link for life in lives for link in life.links]
    expected = sum(end.expected for end in ends)
    heard = sum(end.heard for end in ends)
    dropping = (f for f in faults if f.planned and f.kind in ("loss", "cut", "partition"))
    declared = sum(f.applied for f in dropping) + sum(end.away for end in ends)
    declared = min(declared, sum(end.dropped for end in ends))
    if all(fault.planned or fault.kind != "delay" for fault in faults):
        declared += sum(end.overdue for end in ends)
    declared = min(declared, expected) if is_calibrated else 0
    if expected - heard - declared > NOTICED_SHARE * expected:
        yield (
            f"{1 - heard / expected:.1%} of the messages were lost or late, but {scheme}'s "
            f"thresholds allow for {declared / expected:.1%}. Its error rates may be above their "
            f"targets. {advice}"
        )
