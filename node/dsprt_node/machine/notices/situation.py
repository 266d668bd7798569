"""How the whole monitor stands, as far as the reports that reach one node show."""

from collections.abc import Iterable, Sequence
from typing import Literal

from dsprt.outputs.wire.reports import HubTrouble, Report, Subject

Reason = Literal["", "normal", "silent", "outweighed", "learned", "restart"]
"""Why an incident was cleared."""
_NAMED_SHARE = 0.5
"""If no sensor shows a change alone, those with this share of the strongest evidence are named."""


class Situation:
    def __init__(self, ids: Sequence[str], reports: dict[str, Report], tolerate: int = 0) -> None:
        self.ids = ids
        self.reports = reports
        self.tolerate = tolerate
        self.in_incident = any(report.in_incident for report in reports.values())
        views = (report.hub for report in reports.values() if report.hub != "coordinator")
        self.hub: HubTrouble = max(views, default="coordinator")
        """The coordinator is away only if no node hears it."""

    def reports_of(self, sensors: Iterable[str]) -> list[Report]:
        """A sensor whose node is not heard has none."""
        return [self.reports[name] for name in sensors if name in self.reports]

    def changed_sensors(self) -> list[str]:
        """Those whose own readings show a change, the strongest first."""
        return [report.id for report in self._with_evidence() if report.is_changed]

    def off_limits(self) -> list[str]:
        return [each.id for each in self.reports.values() if each.breached and each.in_incident]

    def named_sensors(self) -> list[str]:
        """If only the network as a whole sees the change, they are those that add the most."""
        ranked = self._with_evidence()
        least = _NAMED_SHARE * ranked[0].evidence if ranked else 0.0
        return self.changed_sensors() or [each.id for each in ranked if each.evidence >= least]

    def _with_evidence(self) -> list[Report]:
        reports = (report for report in self.reports.values() if report.evidence > 0)
        return sorted(reports, key=lambda report: -report.evidence)

    def troubles(self, known: Sequence[Subject]) -> list[Subject]:
        """A sensor that is `known` to be in trouble stays so until it has given a reading."""
        found: list[Subject] = [("hub", self.hub)] if self.hub else []
        for name in self.ids:
            report = self.reports.get(name)
            if not report:
                found.append(("node", name))
            elif report.trouble or (report.reading is None and ("sensor", name) in known):
                found.append(("sensor", name))
            elif self._is_outweighed(report, ("outweighed", name) in known):
                found.append(("outweighed", name))
        return found

    def _is_outweighed(self, report: Report, was_so: bool) -> bool:
        """Its own readings show a change, and yet the network's test raises no incident."""
        return not self.in_incident and (report.is_changed if was_so else report.is_unusual)

    def is_out_of_reach(self, sensors: Sequence[str]) -> bool:
        """Whether one of them is away, and the coordinator too. It may well be watching."""
        return self.hub == "coordinator" and any(name not in self.reports for name in sensors)

    def can_tell_end_of(self, sensors: Sequence[str]) -> bool:
        """Whether the lack of an incident means that the one at these sensors is over.

        It does not while their nodes are starting, or out of reach.
        """
        if self.is_out_of_reach(sensors):
            return False
        witnesses = self.reports_of(sensors)
        is_any_settled = any(report.is_settled for report in self.reports.values())
        return is_any_settled and all(report.is_settled for report in witnesses)

    def unseen(self, sensors: Iterable[str]) -> list[str]:
        """Those that give no readings now, so that nobody knows whether they are back to normal."""
        seen = {
            report.id
            for report in self.reports.values()
            if report.is_reading and report.trouble != "stale"
        }
        return [name for name in sensors if name not in seen]

    def taken_for_normal(self, sensors: Iterable[str]) -> list[Report]:
        """Those whose readings have not gone back, although their models have accepted them."""
        return [report for report in self.reports_of(sensors) if report.was_normal is not None]

    def reason(self, sensors: Sequence[str], is_inherited: bool) -> Reason:
        if self.unseen(sensors):
            return "silent"
        if any(self.reports[name].is_unusual for name in sensors):
            return "outweighed"
        if self.taken_for_normal(sensors):
            return "learned"
        return "restart" if is_inherited else "normal"
