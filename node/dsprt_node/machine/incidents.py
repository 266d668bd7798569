"""Follow a monitor's alarms at one node: raise and clear its incidents, and record them."""

from collections import deque
from collections.abc import Callable
from math import ceil, isnan, log, nan

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.outputs.incidents.tracking import (
    SLOTS_AFTER,
    SLOTS_BEFORE,
    IncidentTracker,
    named_sensors,
    recordable,
)
from dsprt.outputs.wire.control import INCIDENTS_REVISION, Assignment, Roster
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import Excerpt, NodeIncident
from dsprt.pipeline.schemes import Scheme
from dsprt.pipeline.schemes.base import SeparableScheme
from dsprt_node.machine.notices.own_sensor import OwnEvidence
from dsprt_node.machine.outputs import IncidentNotice, Outputs

TimeOfDay = Callable[[], float | None]
_GAPS_COMPARED = 3
"""So many gaps in a row must be long before the user is warned, since one may be an outage."""
_LEAST_EVIDENCE_S = 3.0
"""A sensor's evidence is held at least until a notice can have been written."""


class IncidentReporter:
    def __init__(
        self,
        name: str,
        assignment: Assignment,
        outbox: Outbox,
        out: Outputs,
        time_of_day: TimeOfDay,
    ) -> None:
        self._name = name
        self._assignment = assignment
        self._time_of_day = time_of_day
        self._outbox = outbox
        self._out = out
        self._sink_stores_incidents = False
        ongoing = assignment.rejoin and assignment.rejoin.incident
        self.tracker = IncidentTracker(
            assignment.node, assignment.size, assignment.hold, ongoing or None
        )
        # Of all the quiet sensors, one seems changed about once in a run length.
        threshold = assignment.b + log(assignment.size)
        least_slots = _LEAST_EVIDENCE_S / assignment.period_s if assignment.period_s else 0
        self.own = OwnEvidence(threshold, max(assignment.hold, ceil(least_slots)))
        self._own_total = 0.0
        self._has_warned = False
        self._at_zero: Floats = np.zeros(assignment.size)
        """Each sensor's total when the level was last at zero, as far as the scheme can tell."""
        self._reported_alarm = self._reading_slot = 0
        self._gaps: deque[int] = deque(maxlen=_GAPS_COMPARED)
        """The slots between the latest readings."""
        self._recent: deque[tuple[int, float, float]] = deque(maxlen=SLOTS_BEFORE + 1 + SLOTS_AFTER)
        self._unfinished: deque[int] = deque()
        """The first slots of the incidents whose excerpts are not yet complete."""

    def on_roster(self, roster: Roster) -> None:
        self._sink_stores_incidents = roster.sink_revision >= INCIDENTS_REVISION

    def add(
        self,
        slot: int,
        reading: float,
        llr: float,
        level: float,
        scheme: Scheme,
        stops: bool,
        is_breach: bool,
    ) -> None:
        """Take a completed slot. It has an alarm if the rule `stops`, or if a limit is breached."""
        is_alarm = stops or is_breach
        if not self._recent:
            self._notify(self.tracker.ongoing, slot, level, is_news=False)
        self._recent.append((slot, reading, level))
        self._own_total += llr
        self.own.add(slot, reading, llr, is_breach)
        if not isnan(reading):
            self._gaps.append(slot - self._reading_slot)
            self._reading_slot = slot
        if is_alarm or level <= 0:
            before = self._at_zero
            self._at_zero = self._totals(scheme)
        if is_alarm:
            evidence = self._at_zero - before
            node = self._assignment.node
            if is_breach:
                evidence[node] = max(evidence[node], self._assignment.b)
            self._on_alarm(slot, level, evidence)
        elif self.tracker.ongoing:
            cleared = self.tracker.add_quiet([slot], self._time_of_day())
            if cleared:
                self._record(cleared)
                self._notify(cleared, slot, level)
        if self._unfinished and slot >= self._unfinished[0] + SLOTS_AFTER:
            self._record_excerpt(self._unfinished.popleft())

    def take_warning(self) -> str:
        """Once, if this node's readings are so far apart that an incident clears between them."""
        hold, gaps = self._assignment.hold, self._gaps
        if self._has_warned or len(gaps) < _GAPS_COMPARED or 2 * min(gaps) <= hold:
            return ""
        self._has_warned = True
        return (
            f"its readings come {min(gaps):,} or more slots apart, and test.hold is {hold:,}, "
            "so one event may give several incidents. Set test.hold to several readings' time."
        )

    def finish(self) -> None:
        """Record what there is, since this process runs no more slots."""
        if self.tracker.ongoing:
            self._record(self.tracker.ongoing)
        while self._unfinished:
            self._record_excerpt(self._unfinished.popleft())

    def _totals(self, scheme: Scheme) -> Floats:
        if isinstance(scheme, SeparableScheme):
            totals, inherited = scheme.by_sensor()
            totals = np.where(np.isnan(totals), 0.0, totals - inherited)
        else:
            totals = np.zeros(self._assignment.size)
        totals[self._assignment.node] = self._own_total
        return totals

    def _on_alarm(self, slot: int, level: float, evidence: Floats) -> None:
        earlier = self.tracker.ongoing
        if earlier and self.tracker.has_lapsed(slot):
            self._record(earlier)
        incident = self.tracker.add_alarms([slot], evidence, self._time_of_day())
        is_new = incident.raised == slot
        # It is recorded again within half of `hold`, or readers would take it to have ended.
        if is_new or 2 * (slot - self._reported_alarm) >= self._assignment.hold:
            self._record(incident)
        if not earlier:
            self._notify(incident, slot, level)
        if is_new:
            self._record_excerpt(slot)
            self._unfinished.append(slot)

    def _record(self, incident: NodeIncident) -> None:
        self._reported_alarm = incident.last_alarm
        if self._sink_stores_incidents:
            self._outbox.add(incident)

    def _record_excerpt(self, raised: int) -> None:
        known = {slot: values for slot, *values in self._recent if slot >= raised - SLOTS_BEFORE}
        slots = range(min(known), min(max(known), raised + SLOTS_AFTER) + 1)
        pairs = [known.get(slot, (nan, nan)) for slot in slots]
        readings = [recordable(reading) for reading, _ in pairs]
        levels = [recordable(level) for _, level in pairs]
        if self._sink_stores_incidents:
            self._outbox.add(Excerpt(raised, self._assignment.node, slots.start, readings, levels))

    def _notify(
        self, incident: NodeIncident | None, slot: int, level: float, is_news: bool = True
    ) -> None:
        ids = self._assignment.ids
        evidence = incident.evidence if incident else []
        sensors = [ids[sensor] for sensor in named_sensors(evidence) if sensor < len(ids)]
        state = "raised" if incident and not incident.cleared else "cleared"
        notice = IncidentNotice(self._name, state, slot, level, sensors, is_news)
        self._out.own_incidents.append(notice)
        if is_news:
            self._out.log.append(f"This node's own incident was {state} in slot {slot:,}.")
