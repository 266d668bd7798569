"""A summary's main figures, as labelled lines and as a table."""

import json
import math

from dsprt.common.plurals import counted
from dsprt.experiment.plan import Plan
from dsprt.outputs.results.summary import EventSummary, NodeSummary, Summary
from dsprt.pipeline.rules import DECISIONS
from dsprt_lab.results.wording import duration, number, rate_within, slots_within


def findings(summary: Summary, plan: Plan, optimum: float) -> list[tuple[str, str]]:
    """`optimum` is a fusion centre's mean stopping time, or NaN."""
    lines = _of_cusum(summary, plan) if summary.cusum else _of_sprt(summary, plan, optimum)
    if summary.events and summary.events.total:
        lines.append(("Events", events_seen(summary.events)))
    traffic = summary.traffic
    if traffic:
        sent = f"{number(traffic.messages, 1)} messages and {number(traffic.bytes, 0)} bytes"
        span = "in all" if plan.scenario.is_monitor else "in a trial, up to its decision"
        lines.append(("Traffic", f"{sent} from each node {span}"))
    if plan.plugins and plan.method == "calibrated" and not (plan.lone_weights and plan.faults):
        lines.append(("Thresholds", f"calibrated. To skip that next time, add {_flag_for(plan)}"))
    if summary.mean_decision_latency_s:
        latency = duration(summary.mean_decision_latency_s)
        lines.append(("Decision latency", f"{latency} on average"))
    if summary.slots and summary.elapsed_s and summary.slots_per_second:
        speed = f"{summary.slots:,} slots in {duration(summary.elapsed_s)}"
        lines.append(("Speed", f"{speed}, {number(summary.slots_per_second, 1)} a second"))
    counts = summary.messages
    if counts and counts.sent:
        failures = f"{counts.dropped:,} dropped, {counts.late:,} late, {counts.rejected:,} rejected"
        lines.append(("Frames", f"{counts.sent:,} sent ({counts.bytes / 1e6:,.1f} MB), {failures}"))
    for fault in summary.faults or ():
        lines.append(("Fault", f"{fault.description}: applied {counted(fault.applied, 'time')}"))
    return lines


def _flag_for(plan: Plan) -> str:
    """It gives every node the very same thresholds. cusum has no use for a."""
    sides = [a or b for a, b in zip(plan.a, plan.b, strict=True)], plan.b
    given = [side[0] if len(set(side)) == 1 else side for side in sides]
    return "--set test.thresholds=" + json.dumps(given, separators=(",", ":"))


def events_seen(events: EventSummary) -> str:
    text = f"{events.seen:,} of {events.total:,} seen"
    if events.seen > 1:
        mean = number(events.mean_delay, 1)
        return f"{text}, after {mean} slots on average and {events.max_delay:,} at most"
    return f"{text}, after {counted(events.max_delay, 'slot')}" if events.max_delay else text


def table_by_node(summary: Summary, plan: Plan) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row for each node and then for all."""
    errors = None if summary.error_rate is None else sum(n.errors or 0 for n in summary.by_node)
    total = NodeSummary("all", summary.decisions, errors, summary.mean_stopping_time)
    kinds, headings = DECISIONS, [*DECISIONS, "errors", "mean slots"]
    if plan.scenario.is_monitor:
        kinds, headings = ("h1",), ["alarms", "false alarms", "slots between alarms"]
    rows = []
    for node in (*summary.by_node, total):
        counts = [number(node.decisions[kind], 0) for kind in kinds]
        rows.append([node.id, *counts, number(node.errors, 0), number(node.mean_stopping_time)])
    return ["node", *headings], rows


def _of_sprt(summary: Summary, plan: Plan, optimum: float) -> list[tuple[str, str]]:
    test = plan.scenario.test
    trials = f"{summary.trials:,}"
    if 0 < summary.scored_trials < summary.trials and plan.rows is not None:
        trials += f", of which {summary.scored_trials:,} have one label throughout and are scored"
    lines = [("Trials", trials)]
    for name, value, interval, target in (
        ("False-alarm rate", summary.false_alarm_rate, summary.false_alarm_rate_ci, test.alpha),
        ("Miss rate", summary.miss_rate, summary.miss_rate_ci, test.beta),
    ):
        if value is not None:
            aim = "" if plan.method == "given" else f", for a target of {target:g}"
            lines.append((name, rate_within(value, interval) + aim))
    if summary.mean_stopping_time is not None:
        centre = "" if math.isnan(optimum) else f"; a fusion centre would need {number(optimum, 1)}"
        time = slots_within(summary.mean_stopping_time, summary.mean_stopping_time_ci)
        lines.append(("Stopping time", time + centre))
    return lines


def _of_cusum(summary: Summary, plan: Plan) -> list[tuple[str, str]]:
    assert summary.cusum
    cusum = summary.cusum
    between = cusum.mean_slots_between_false_alarms
    often = f", one in {number(between, 0)} slots at each" if between else ""
    delay = slots_within(cusum.mean_detection_delay, cusum.mean_detection_delay_ci)
    lines = [("Alarms", f"{summary.decisions['h1']:,}")]
    if plan.scenario.is_monitor:
        count = summary.incidents[-1].number if summary.incidents else 0
        is_open = bool(summary.incidents and not summary.incidents[-1].end_slot)
        text = f"{count:,}, of which the last is still open" if is_open else f"{count:,}"
        hold = counted(plan.hold, "quiet slot")
        lines.insert(0, ("Incidents", f"{text} (an incident clears after {hold})"))
    if summary.error_rate is not None:
        if between and plan.method != "given":
            often += f", for a target of one in {plan.scenario.test.arl:,.0f}"
        after = f", after {delay} on average" if cusum.detections else ""
        lines.append(("False alarms", f"{cusum.false_alarms:,} over all nodes{often}"))
        events = summary.events
        if events and events.trailing_alarms:
            trailing = counted(events.trailing_alarms, "trails", "trail")
            apart = counted(events.false_alarms, "makes up", "make up")
            incidents = counted(events.false_incidents, "false incident")
            lines.append(("Of those", f"{trailing} an event, and {apart} {incidents}"))
        lines.append(("Detections", f"{cusum.detections:,} over all nodes{after}"))
    return lines
