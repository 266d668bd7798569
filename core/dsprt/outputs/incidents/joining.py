"""Join the nodes' incidents that overlap into the network's, and put those into words."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from dsprt.common.plurals import named
from dsprt.outputs.incidents.tracking import is_long_after, named_sensors
from dsprt.outputs.results.summary import Incident
from dsprt.outputs.wire.records import Alarm, NodeIncident

INCIDENTS_LISTED = 1000
"""A summary lists the latest so many, so that a long run's stays small."""


class IncidentJoiner:
    def __init__(self, ids: Sequence[str], hold: int, period_s: float) -> None:
        self._ids = ids
        self._hold = hold
        self._period_s = period_s

    def join(self, parts: Iterable[NodeIncident], front: int, first: int = 1) -> Iterator[Incident]:
        """`parts` come in the order in which they were raised. `front` is the run's latest slot."""
        group: list[NodeIncident] = []
        end = 0
        for part in parts:
            if group and part.raised > end:
                yield self._joined(first, group, front)
                first += 1
                group = []
            group.append(part)
            end = max(end, self._end(part))
        if group:
            yield self._joined(first, group, front)

    def _end(self, part: NodeIncident) -> int:
        """A node that was away clears its incident late, or never. That ends as if on time."""
        if part.cleared and not is_long_after(part, part.cleared, self._hold):
            return part.cleared
        return part.last_alarm + self._hold

    def _joined(self, number: int, parts: list[NodeIncident], front: int) -> Incident:
        start = parts[0].raised
        end = max(map(self._end, parts))
        # A node reports an open incident again within every half of `hold`, if it has more alarms.
        lasts = any(not part.cleared and front <= self._end(part) + self._hold for part in parts)
        own: dict[int, float] = {}
        seen_by_others: dict[int, float] = {}
        for part in parts:
            for sensor, amount in part.evidence:
                if sensor == part.node:
                    own[sensor] = own.get(sensor, 0.0) + amount
                elif sensor < len(self._ids):
                    seen_by_others[sensor] = max(seen_by_others.get(sensor, 0.0), amount)
        began = [(part.raised, part.raised_at) for part in parts if part.raised_at]
        ended = [
            (part.cleared, part.cleared_at) for part in parts if part.cleared and part.cleared_at
        ]
        return Incident(
            number=number,
            start_slot=start,
            end_slot=None if lasts else end,
            start_time=self._time_of(start, began),
            end_time=None if lasts else self._time_of(end, ended or began),
            alarms=sum(part.alarms for part in parts),
            nodes=[self._ids[node] for node in sorted({part.node for part in parts})],
            sensors=[self._ids[k] for k in named_sensors((seen_by_others | own).items())],
        )

    def _time_of(self, slot: int, known: list[tuple[int, float]]) -> str | None:
        """By the median of the nodes' clocks, since a Pi's can be far off until it has been set."""
        times = [time_s + (slot - then) * self._period_s for then, time_s in known]
        return iso_time(sorted(times)[len(times) // 2]) if times else None


def from_alarms(
    alarms: Iterable[Alarm], hold: int, started_at: float | None
) -> Iterator[NodeIncident]:
    """The incidents of one node of a release that recorded only alarms. They name no sensor."""
    part = None
    for alarm in alarms:
        if part and alarm.slot > part.last_alarm + hold:
            yield part
            part = None
        time_s = started_at + alarm.seconds if started_at and alarm.seconds is not None else None
        part = part or NodeIncident(alarm.slot, alarm.node, 0, None, 0, time_s, None, [])
        part.last_alarm = alarm.slot
        part.alarms += 1
    if part:
        yield part


def iso_time(seconds: float) -> str | None:
    """In this host's time zone, with its offset. None for a clock that is absurdly wrong."""
    try:
        return datetime.fromtimestamp(seconds).astimezone().isoformat("T", "milliseconds")
    except (ValueError, OverflowError, OSError):
        return None


def when(slot: int, time: str | None) -> str:
    """As people read it.

    >>> when(1200, "2025-03-01T14:05:09.120+01:00"), when(1200, None)
    ('2025-03-01 14:05:09 (slot 1,200)', 'slot 1,200')
    """
    return f"{time[:19].replace('T', ' ')} (slot {slot:,})" if time else f"slot {slot:,}"


def describe(incident: Incident) -> str:
    start = when(incident.start_slot, incident.start_time)
    text = f"Incident {incident.number:,} was raised at {start}"
    if incident.end_slot:
        text += f", and cleared at {when(incident.end_slot, incident.end_time)}"
    if not incident.sensors:
        return f"{text}."
    return f"{text}. The evidence came from {named('sensor', incident.sensors, most=5)}."
