"""A monitor's state in words, the same in the terminal, on the page and in the report."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from dsprt.common.plurals import agreeing, counted, named
from dsprt.errors import listing
from dsprt.inputs.scenario.durations import time_span
from dsprt.outputs.incidents.joining import when
from dsprt.outputs.results.summary import Incident
from dsprt_lab.results.wording import DASH
from dsprt_lab.status.schema import NetworkStatus, NodeStatus

INCIDENT_HEADINGS = ["incident", "raised", "lasted", "evidence from"]
SENSOR_HEADINGS = ["sensor", "reading", "age", "health"]


def state_line(status: NetworkStatus) -> str:
    """The headline: the worst thing that is true, and whether anybody is told of it."""
    until = status.maintenance_until
    if not until:
        return _worst(status)
    return f"{_worst(status)} Muted for maintenance until {_time(until)}: nobody is told."


def _time(time: str) -> str:
    return time[:19].replace("T", " ")


def _worst(status: NetworkStatus) -> str:
    since = f" since {_time(status.since)}" if status.since else ""
    problem = status.problems[0] if status.problems else ""
    if status.state == "ended":
        return "The run has ended."
    if status.state == "starting":
        return problem
    if status.state == "unknown":
        return f"The state is not known. {problem}"
    if status.state == "incident":
        return _incident_line(status, since)
    if status.blind:
        return "Blind: too few sensors are working."
    if problem:
        return f"In trouble. {problem}"
    if status.state == "running":
        return f"Running{since}."
    if status.state == "learning":
        until = learning_until(status.nodes)
        return f"Still learning what is normal{until}. Until then, only limits raise an incident."
    unreal = sum(node.origin != "real" for node in status.nodes)
    if unreal:
        sensors, are = counted(len(status.nodes), "sensor"), agreeing(unreal, "is", "are")
        return f"Quiet{since}, but {unreal} of {sensors} {are} not real."
    return f"Quiet{since}."


def learning_until(nodes: Sequence[NodeStatus]) -> str:
    """For the last of these to finish."""
    last = max(nodes, key=lambda node: node.learning_slots)
    if not last.learning_slots:
        return ""
    if not last.learning_until:
        return f", for {counted(last.learning_slots, 'more slot')}"
    next_minute = datetime.fromisoformat(last.learning_until) + timedelta(minutes=1)
    return f", until {next_minute:%Y-%m-%d %H:%M}"


def remarks(status: NetworkStatus) -> list[str]:
    """What the learned models are doing, beyond what the headline says."""
    found = []
    learning = [node for node in status.nodes if node.learning_slots]
    is_in_headline = status.state == "learning" and status.ok
    if learning and not is_in_headline and status.state != "ended":
        sensors = named("Sensor", [node.id for node in learning], most=5)
        are = agreeing(len(learning), "is", "are")
        found.append(f"{sensors} {are} still learning{learning_until(learning)}.")
    if status.watched_s and status.asked_s:
        found.append(
            f"{counted(status.incident_count, 'incident')} in {time_span(status.watched_s)} of "
            f"watching. The aim is one false alarm in {time_span(status.asked_s)} at most."
        )
    return found


def _incident_line(status: NetworkStatus, since: str) -> str:
    if status.blind:
        return f"Blind, and in an incident{since}: too few sensors are working."
    if not status.since:  # The store, which knows its start and its sensors, is failing.
        return "In an incident."
    titles = {node.id: node.title for node in status.nodes}
    sensors = [titles[name] for name in status.incidents[-1].sensors]
    evidence = f" The evidence comes from {named('sensor', sensors, most=5)}." if sensors else ""
    return f"In an incident{since}.{evidence}"


def further_problems(status: NetworkStatus) -> list[str]:
    """Those that the headline does not state."""
    is_in_headline = status.state != "incident" or status.blind
    return status.problems[1:] if is_in_headline else status.problems


def incident_rows(
    incidents: Sequence[Incident], period_s: float, earlier: Sequence[Incident] = ()
) -> list[list[str]]:
    """Newest first. The `earlier` ones are of other runs, with their own numbers and slots."""
    rows = [
        [
            f"{incident.number:,}",
            when(incident.start_slot, incident.start_time),
            _lasted(incident, period_s),
            _named(incident),
        ]
        for incident in reversed(incidents)
    ]
    for incident in reversed(earlier):
        start, end = incident.start_time, incident.end_time
        lasted = "until its run stopped"
        if start and end:
            lasted = time_span(
                (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()
            )
        rows.append(["earlier", _time(start or DASH), lasted, _named(incident)])
    return rows


def _lasted(incident: Incident, period_s: float) -> str:
    if not incident.end_slot:
        return "not cleared"
    slots = incident.end_slot - incident.start_slot
    return time_span(slots * period_s) if period_s else counted(slots, "slot")


def _named(incident: Incident) -> str:
    return listing(incident.sensors, 5) or DASH


def sensor_rows(nodes: Sequence[NodeStatus]) -> list[list[str]]:
    return [
        [
            node.title,
            DASH if node.reading is None else f"{node.reading:.6g} {node.unit or ''}".strip(),
            DASH if node.reading_age_s is None else time_span(max(1, round(node.reading_age_s))),
            node.health,
        ]
        for node in nodes
    ]
