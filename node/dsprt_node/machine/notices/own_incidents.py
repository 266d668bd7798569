"""The messages of action.on = "incident", which follow the node's own incidents across restarts."""

from math import inf
from typing import NamedTuple

from dsprt_node.machine.notices import wording
from dsprt_node.machine.notices.situation import Situation
from dsprt_node.machine.outputs import IncidentNotice


class OpenIncident(NamedTuple):
    """What a node keeps on its disk while its actions may believe that an incident lasts."""

    sensors: list[str]
    is_delivered: bool


class OwnIncidents:
    def __init__(self, remembered: OpenIncident | None, out: list[IncidentNotice]) -> None:
        self._out, self._inherited = out, remembered
        self.sensors = list(remembered.sensors) if remembered else None
        """Those that have shown the incident which the actions were told of, if it is open."""
        self._cleared: IncidentNotice | None = None
        self._cleared_s = inf
        """A notice that waits for those sensors' next reports, which give its reason."""

    def on_change(self, notice: IncidentNotice, now: Situation, clock_s: float) -> None:
        if notice.state == "raised":
            self.finish(now)
            self._raise(notice, now)
        elif notice.is_news:
            self._cleared, self._cleared_s = notice, clock_s
        elif self.sensors is None:
            self._out.append(notice)
        else:  # Only time can show that it is over.
            self._out.append(notice._replace(state="raised", sensors=self.sensors))

    def _raise(self, notice: IncidentNotice, now: Situation) -> None:
        if inherited := self._inherited:  # After a power cut, a horn must be switched on again.
            is_news = notice.is_news or not inherited.is_delivered
        else:
            is_news = self.sensors is None
        text = wording.raised_text(now, notice.sensors)
        self._out.append(notice._replace(is_news=is_news, text=text))
        self._inherited, self.sensors = None, notice.sensors[:1]

    def advance(self, quiet: IncidentNotice | None, now: Situation, clock_s: float) -> None:
        """`quiet` is given while the node has run for test.hold, and is in no incident."""
        if self.sensors is None:
            return
        if quiet and not self._cleared:
            self._cleared, self._cleared_s = quiet._replace(sensors=self.sensors), clock_s
        if not self._cleared:
            self.sensors = list(dict.fromkeys([*self.sensors, *now.changed_sensors()]))
            return
        reports = (now.reports[name] for name in self.sensors if name in now.reports)
        if all(report.clock_s >= self._cleared_s for report in reports):
            self.finish(now)

    def finish(self, now: Situation) -> None:
        """Send the notice that is waiting, if any."""
        if self._cleared and self.sensors is not None:
            reason = now.reason(self.sensors, bool(self._inherited))
            text = wording.cleared_text(now, self.sensors, reason)
            self._out.append(self._cleared._replace(text=text, reason=reason))
            self.sensors = self._inherited = None
        self._cleared = None
