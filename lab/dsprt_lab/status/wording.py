"""A monitor's state in words, the same in the terminal, on the page and in the report."""

from collections.abc import Sequence

from dsprt.errors import listing
from dsprt.incidents.joining import when
from dsprt.results.summary import Incident
from dsprt_lab.results.wording import DASH, time_span
from dsprt_lab.status.schema import NetworkStatus, NodeStatus

INCIDENT_HEADINGS = ["incident", "raised", "lasted", "evidence from"]
SENSOR_HEADINGS = ["sensor", "reading", "age", "health"]


def state_line(status: NetworkStatus) -> str:
    since = f" since {status.since[:19].replace('T', ' ')}" if status.since else ""
    if status.state == "incident":
        titles = {node.id: node.title for node in status.nodes}
        sensors = listing([titles[name] for name in status.incidents[-1].sensors], most=5)
        return f"In an incident{since}." + f" The evidence comes from sensor(s) {sensors}." * bool(
            sensors
        )
    if status.state == "quiet":
        return "Blind: too few sensors are working." if status.blind else f"Quiet{since}."
    return {
        "running": f"Running{since}.",
        "ended": "The run has ended.",
        "starting": "Starting.",
    }.get(status.state, "The state is not known.")


def incident_rows(incidents: Sequence[Incident], period_s: float) -> list[list[str]]:
    """Newest first."""

    def lasted(incident: Incident) -> str:
        if not incident.end_slot:
            return "not cleared"
        slots = incident.end_slot - incident.start_slot
        return time_span(slots * period_s) if period_s else f"{slots:,} slots"

    return [
        [
            f"{of.number:,}",
            when(of.start_slot, of.start_time),
            lasted(of),
            listing(of.sensors, 5) or DASH,
        ]
        for of in reversed(incidents)
    ]


def sensor_rows(nodes: Sequence[NodeStatus]) -> list[list[str]]:
    return [
        [
            node.title,
            DASH if node.reading is None else f"{node.reading:.6g}",
            DASH if node.reading_age_s is None else time_span(max(1, round(node.reading_age_s))),
            node.health,
        ]
        for node in nodes
    ]
