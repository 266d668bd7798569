"""Work out a network's status from what its sink knows at this moment."""

import time
from collections.abc import Iterator
from math import inf

from dsprt import __version__
from dsprt.common.plurals import agreeing, named
from dsprt.errors import printable
from dsprt.experiment.origins import unreal_sources
from dsprt.experiment.plan import Plan
from dsprt.outputs.health.spells import describe
from dsprt.outputs.incidents.joining import iso_time
from dsprt_coordinator.sink.machine import Sink
from dsprt_lab.status.counters import RecentCounters
from dsprt_lab.status.schema import LinkStatus, NetworkStatus, NodeStatus
from dsprt_lab.status.stored import StoredStatus

SILENT_S = 3.0
"""A node sends its counters every second, and the coordinator ticks more often still."""
_LOSSY = 0.2
_LEAST_MESSAGES = 20


def status_of(
    sink: Sink, counters: RecentCounters | None, stored: StoredStatus, now_s: float
) -> NetworkStatus:
    plan = sink.plan
    if not (plan and counters):
        return NetworkStatus(state="starting", problems=[_why_no_run(sink, now_s), *sink.warnings])
    nodes = [_node(sink, plan, counters, stored, node, now_s) for node in range(len(plan.graph))]
    status = NetworkStatus(
        state="running",
        problems=[],
        since=stored.started,
        blind=_is_blind(nodes, plan.scenario.test.tolerate or 0),
        nodes=nodes,
        links=[_link(plan, counters, edge, now_s) for edge in plan.links.edges],
        incidents=stored.incidents,
        earlier_incidents=stored.earlier_incidents,
        warnings=[*unreal_sources(plan.scenario, plan.graph.ids, is_deployed=True), *sink.warnings],
        store_bytes=stored.store_bytes,
        disk_free_bytes=stored.disk_free_bytes,
    )
    status.warnings += _other_versions(nodes)
    if sink.end:
        status.state, status.blind, status.since = "ended", True, None
        status.problems = [f"The run has ended: {sink.end.status}."]
        return status
    if plan.scenario.is_monitor:
        last = stored.incidents[-1] if stored.incidents else None
        status.state = "incident" if last and not last.end_slot else "quiet"
        status.since = (last.end_time or last.start_time) if last else stored.started
        _add_learning(status, sink, plan, counters)
        _add_maintenance(status, sink, counters, now_s)
    if sink.store_error or stored.error:  # Older nodes' incidents are known only through the store.
        status.state, status.blind, status.since = "unknown", True, None
        running = (counters.latest(k) for k, node in enumerate(nodes) if node.state == "running")
        if any(latest and latest.in_incident for latest in running):
            status.state, status.blind = "incident", False
    status.problems = list(_problems(sink, status, stored, now_s))
    status.ok = not status.problems
    return status


def _other_versions(nodes: list[NodeStatus]) -> Iterator[str]:
    for version in sorted({node.version for node in nodes if node.version} - {__version__}):
        names = [node.id for node in nodes if node.version == version]
        nodes_run = f"{named('Node', names)} {agreeing(len(names), 'runs', 'run')}"
        yield f"{nodes_run} dsprt {printable(version)}, but the sink runs {__version__}."


def _add_learning(status: NetworkStatus, sink: Sink, plan: Plan, counters: RecentCounters) -> None:
    """A node that has not reported yet may be learning too."""
    reports = [counters.latest(node) for node in range(len(status.nodes))]
    left = [report.slots_to_learn or 0 for report in reports if report]
    if status.state == "quiet" and plan.scenario.learns and all(slots > 0 for slots in left):
        status.state = "learning"
    period_s = float(plan.scenario.clock.period)
    if period_s and left and min(left) < 0:
        status.watched_s = round(min(-min(left) * period_s, sink.tick.clock_s), 1)
        status.asked_s = plan.scenario.test.arl * period_s


def _add_maintenance(
    status: NetworkStatus, sink: Sink, counters: RecentCounters, now_s: float
) -> None:
    clock_s = sink.tick.clock_s + now_s - sink.coordinator_heard_s
    if not (sink.upkeep.muted_until_s and sink.upkeep.muted_until_s > clock_s):
        return
    status.maintenance_until = iso_time(time.time() + sink.upkeep.muted_until_s - clock_s)
    reports = ((node, counters.latest(k)) for k, node in enumerate(status.nodes))
    names = [
        node.id
        for node, report in reports
        if node.state == "running" and report and not report.is_muted
    ]
    if names:
        status.warnings.append(
            f"{named('Node', names)} {agreeing(len(names), 'is', 'are')} not muted yet. "
            "Those of an older dsprt cannot be."
        )


def _why_no_run(sink: Sink, now_s: float) -> str:
    if now_s - sink.coordinator_heard_s > SILENT_S:
        return "No run has started: the coordinator is away, or is working out the thresholds."
    return f"No run has started: the coordinator is waiting for {sink.awaited or 'nodes'} to join."


def _is_blind(nodes: list[NodeStatus], tolerate: int) -> bool:
    """Invented readings cannot stand in for real sensors that have all failed."""
    real = [node for node in nodes if node.origin == "real"]
    if real and not any(node.sensor_works for node in real):
        return True
    return sum(node.sensor_works for node in nodes) <= 2 * tolerate


def _node(
    sink: Sink, plan: Plan, counters: RecentCounters, stored: StoredStatus, node: int, now_s: float
) -> NodeStatus:
    name = plan.graph.ids[node]
    clock = plan.scenario.clock
    period_s = float(clock.period)
    status = NodeStatus(name, "running", threshold=plan.b[node])
    source = plan.scenario.sensor(name).source
    status.column = source.heading or None
    status.origin, status.unit = source.origin, source.unit
    status.troubles = [
        spell.trouble for spell in stored.troubles if (spell.id, spell.until_slot) == (name, None)
    ]
    # While the store takes nothing, nodes repeat their old counters.
    longest_s = inf if sink.store_error else SILENT_S + float(clock.patience) + 2 * period_s
    latest = counters.latest(node)
    if now_s - sink.heard_s.get(node, -inf) > SILENT_S:
        status.state = "silent"
    elif latest and now_s - counters.advanced_s[node] > longest_s:
        status.state = "stalled"
    if latest:
        status.slot = latest.slot
        status.reading = latest.reading
        status.statistic = latest.level
        status.missing_samples = latest.missing_samples
        status.normal = latest.normal
        status.version = latest.version
        status.learning_slots = max(0, latest.slots_to_learn or 0)
        if status.learning_slots and period_s:
            waited_s = min(now_s - counters.advanced_s[node], period_s)
            left_s = status.learning_slots * period_s - waited_s
            status.learning_until = iso_time(time.time() + left_s)
        status.deadline_misses = latest.deadline_misses
        status.action_fails = latest.action_fails
        if latest.source_fails and "silent" not in status.troubles:
            status.troubles.append("failing")
        if latest.source_is_stale:
            status.troubles.append("stale")
        if latest.reading is not None and period_s:
            before_s = max(0, latest.slot - latest.reading_slot) * period_s + latest.source_age_s
            status.reading_age_s = round(before_s + now_s - counters.advanced_s[node], 1)
    return status


def _link(plan: Plan, counters: RecentCounters, edge: tuple[int, int], now_s: float) -> LinkStatus:
    lately = counters.traffic(*edge, counters.short_s, now_s)
    longer = counters.traffic(*edge, counters.long_s, now_s)
    is_lossy = min(lately.loss, longer.loss) > _LOSSY and longer.expected >= _LEAST_MESSAGES
    ends = plan.graph.ids[edge[0]], plan.graph.ids[edge[1]]
    status = LinkStatus(ends, "up", round(longer.loss, 4), lately.latency_s)
    if lately.is_down:
        status.state = "down"
    elif lately.is_away:
        status.state = "away"
    elif is_lossy:
        status.state = "lossy"
    return status


def _problems(
    sink: Sink, status: NetworkStatus, stored: StoredStatus, now_s: float
) -> Iterator[str]:
    """The worst come first."""
    error = sink.store_error or stored.error
    if error:
        yield error
    if status.blind and status.state != "unknown":
        yield "The network is blind: too few of its sensors are working."
    for state, singular, plural in (
        ("silent", "does not answer", "do not answer"),
        ("stalled", "answers, but runs no slots", "answer, but run no slots"),
    ):
        names = [node.id for node in status.nodes if node.state == state]
        if names:
            yield f"{named('Node', names)} {agreeing(len(names), singular, plural)}."
    yield from (describe(spell) for spell in stored.troubles if spell.until_slot is None)
    names = [node.id for node in status.nodes if "failing" in node.troubles]
    if names:
        yield f"The source of {named('node', names)} keeps failing. Its log says why."
    names = [node.id for node in status.nodes if "stale" in node.troubles]
    if names:
        yield f"The file of {named('node', names)} is no longer written, so its reading is stale."
    names = [node.id for node in status.nodes if node.action_fails and node.state != "silent"]
    if names:
        yield f"The action of {named('node', names)} is failing. Its log says why."
    running = {node.id for node in status.nodes if node.state == "running"}
    links = [link for link in status.links if running.issuperset(link.nodes)]
    lost = f"more than {_LOSSY:.0%} of"
    for state, singular, plural in (
        ("down", "is down", "are down"),
        ("lossy", f"loses {lost} its messages", f"lose {lost} their messages"),
    ):
        names = [" - ".join(link.nodes) for link in links if link.state == state]
        if names:
            yield f"{named('Link', names)} {agreeing(len(names), singular, plural)}."
    if now_s - sink.coordinator_heard_s > SILENT_S:
        yield "The coordinator does not answer, so a node that restarts cannot rejoin."
    yield from sink.disk_problems
