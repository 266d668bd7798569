"""One node's incidents, live and simulated alike."""

from collections.abc import Iterable, Sequence
from math import isnan

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Floats, Ints
from dsprt.outputs.wire.records import NodeIncident
from dsprt.pipeline.models.base import MAX_READING

SLOTS_BEFORE = SLOTS_AFTER = 50
"""How much an excerpt holds on either side of an incident's first slot."""
_MAX_SENSORS = 50
"""A record has the evidence of only the strongest, so that it stays small in a large network."""


class IncidentTracker:
    def __init__(
        self, node: int, size: int, hold: int, ongoing: NodeIncident | None = None
    ) -> None:
        """`ongoing` is an incident that the node's previous process left open."""
        self.ongoing = ongoing
        self._node = node
        self._hold = hold
        self._evidence = np.zeros(size)
        self._quiet = 0
        if ongoing:
            for sensor, amount in ongoing.evidence:
                self._evidence[sensor % size] = amount

    def has_lapsed(self, slot: int) -> bool:
        """Whether the node has been away for so long that an alarm now begins another record."""
        return bool(self.ongoing and is_long_after(self.ongoing, slot, self._hold))

    def add_alarms(
        self, slots: Sequence[int] | Ints, evidence: Floats, time_of_day: float | None = None
    ) -> NodeIncident:
        """Alarms that belong to one incident, with what each sensor added to them. Returns it."""
        incident = self.ongoing
        if not incident or self.has_lapsed(int(slots[0])):
            incident = NodeIncident(int(slots[0]), self._node, 0, None, 0, time_of_day, None, [])
            self._evidence[:] = 0.0
        self._evidence += evidence
        self._quiet = 0
        self.ongoing = replace(
            incident,
            last_alarm=int(slots[-1]),
            alarms=incident.alarms + len(slots),
            evidence=self._listed(),
        )
        return self.ongoing

    def add_quiet(
        self, slots: Sequence[int] | Ints, time_of_day: float | None = None
    ) -> NodeIncident | None:
        """Slots that the node ran without an alarm. Returns the incident if they clear it.

        Slots that it missed do not count, since the event may have gone on in them.
        """
        needed = self._hold - self._quiet
        self._quiet += len(slots)
        incident = self.ongoing
        if not incident or len(slots) < needed:
            return None
        self.ongoing = None
        return replace(incident, cleared=int(slots[needed - 1]), cleared_at=time_of_day)

    def _listed(self) -> list[tuple[int, float]]:
        evidence = self._evidence
        most = np.argsort(-evidence, kind="stable")[:_MAX_SENSORS]
        sensors = most[evidence[most] >= _noticeable(evidence[most[0]])].tolist()
        return [(k, float(evidence[k])) for k in dict.fromkeys([*sensors, self._node])]


def is_long_after(incident: NodeIncident, slot: int, hold: int) -> bool:
    """Whether whole incidents may have come and gone since its last alarm."""
    return slot > incident.last_alarm + 2 * hold


def _noticeable(most: float) -> float:
    """The least evidence that names a sensor: 1, or a tenth of the strongest one's, but never 0."""
    return max(min(1.0, most / 10), 1e-9)


def named_sensors(evidence: Iterable[tuple[int, float]]) -> list[int]:
    """Those that gave more than a trace of evidence, most first.

    >>> named_sensors([(0, 0.01), (1, -3.0), (2, 4.0), (3, 90.0)])
    [3, 2]
    """
    ranked = sorted(evidence, key=lambda pair: -pair[1])
    return [sensor for sensor, amount in ranked if amount >= _noticeable(ranked[0][1])]


def recordable(value: float) -> float | None:
    """A reading or a level as a record can hold it."""
    return None if isnan(value) else min(max(value, -MAX_READING), MAX_READING)
