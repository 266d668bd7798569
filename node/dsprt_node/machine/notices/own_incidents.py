"""The messages of action.on = "incident", which follow the node's own incidents across restarts."""

from math import inf
from typing import NamedTuple

from dsprt_node.machine.notices import wording
from dsprt_node.machine.notices.situation import Situation
from dsprt_node.machine.outputs import IncidentNotice

_REPORT_WAIT_S = 0.5
"""The longest that a "raised" waits for the reports which give its sensors' readings."""


class OpenIncident(NamedTuple):
    """What a node keeps on its disk while its actions may believe that an incident lasts."""

    sensors: list[str]
    is_delivered: bool


class OwnIncidents:
    def __init__(self, remembered: OpenIncident | None, out: list[IncidentNotice]) -> None:
        self._out, self._inherited = out, remembered
        self.sensors = list(remembered.sensors) if remembered else None
        """Those that have shown the incident which the actions were told of, if it is open."""
        self._raised: IncidentNotice | None = None
        self._cleared: IncidentNotice | None = None
        self._raised_s = self._cleared_s = inf
        """A notice waits for those sensors' next reports, which give its readings or its reason."""

    @property
    def is_raised(self) -> bool:
        """Whether this process has raised the incident that is open."""
        return self.sensors is not None and not self._inherited

    def on_change(self, notice: IncidentNotice, now: Situation, clock_s: float) -> None:
        if notice.state == "raised":
            self.finish(now)
            self._raise(notice, clock_s)
        elif notice.is_news:
            self._cleared, self._cleared_s = notice, clock_s
        elif self.sensors is None:
            self._out.append(notice)
        else:  # Only time can show that it is over.
            self._out.append(notice._replace(state="raised", sensors=self.sensors))

    def _raise(self, notice: IncidentNotice, clock_s: float) -> None:
        inherited = self._inherited
        if inherited:  # After a power cut, a horn must be switched on again.
            is_news = notice.is_news or not inherited.is_delivered
        else:
            is_news = self.sensors is None
        self._raised = notice._replace(is_news=is_news)
        self._raised_s = clock_s
        self._inherited = None
        self.sensors = notice.sensors[:1]

    def advance(self, quiet: IncidentNotice | None, now: Situation, clock_s: float) -> None:
        """`quiet` is given while the node has run for test.hold, and is in no incident."""
        if self.sensors is None:
            return
        witnesses = now.reports_of(self.sensors)
        if clock_s >= self._raised_s + _REPORT_WAIT_S or all(each.evidence for each in witnesses):
            self._send_raised(now)
        if quiet and not self._cleared:
            self._cleared = quiet._replace(sensors=self.sensors)
            self._cleared_s = clock_s
        if not self._cleared:
            self.sensors = list(dict.fromkeys([*self.sensors, *now.changed_sensors()]))
            return
        if all(report.clock_s >= self._cleared_s for report in witnesses):
            self.finish(now)

    def finish(self, now: Situation) -> None:
        """Send the notices that are waiting, if any."""
        self._send_raised(now)
        if self._cleared and self.sensors is not None:
            reason = now.reason(self.sensors, bool(self._inherited))
            text = wording.cleared_text(now, self.sensors, reason)
            self._out.append(self._cleared._replace(text=text, reason=reason))
            self.sensors = self._inherited = None
        self._cleared = None

    def _send_raised(self, now: Situation) -> None:
        raised = self._raised
        if raised:
            self._out.append(raised._replace(text=wording.raised_text(now, raised.sensors)))
        self._raised = None
