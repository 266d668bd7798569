"""Pass a monitor's reports on to all of its nodes, which the graph may no longer connect."""

from math import inf

from dsprt.experiment.plan import Plan
from dsprt.outputs.wire.codec import encode
from dsprt.outputs.wire.control import REPORTS_REVISION, Bulletin
from dsprt.outputs.wire.reports import Board, HubTrouble, Report
from dsprt_coordinator.machine.members import CoordinatorOutputs, Member, Members

_EVERY_S = 0.45
"""Just under two heartbeats, so a bulletin goes out with every second one. News goes sooner."""


class BulletinRelay:
    def __init__(self, plan: Plan, members: Members, outputs: CoordinatorOutputs) -> None:
        self._board = Board(plan.graph.ids, float(plan.scenario.clock.patience))
        self._members, self._outputs = members, outputs
        self._due_s = -inf

    def on_status(self, member: Member, clock_s: float, now_s: float) -> None:
        """A node may report only for itself."""
        bulletin = member.status.bulletin or Bulletin(_stand_in(member, clock_s))
        own = [report for report in bulletin.reports if report.id == member.hello.id]
        if self._board.add(own, bulletin.told, now_s):
            self._due_s = -inf

    def on_heartbeat(self, now_s: float) -> None:
        reports = list(self._board.reports(now_s).values())
        if now_s < self._due_s or not any(report.listens for report in reports):
            return
        self._due_s = now_s + _EVERY_S
        frame = encode(Bulletin(reports, list(self._board.told.values()), self._hub_trouble()))
        for member in self._members.nodes:
            if member.hello.revision >= REPORTS_REVISION and not member.lost:
                self._outputs.frames.append((member.origin.routing_id, frame))

    def _hub_trouble(self) -> HubTrouble:
        sink = self._members.sink
        if not sink or sink.lost:
            return "sink"
        return "store" if sink.status.cannot_store else ""


def _stand_in(member: Member, clock_s: float) -> list[Report]:
    """An older node sends no report, but its status tells of its incident."""
    if member.hello.revision >= REPORTS_REVISION:
        return []
    incident = member.status.incident
    report = Report(
        id=member.hello.id,
        clock_s=clock_s,
        in_incident=bool(incident),
        is_settled=True,
        is_reading=True,
        evidence=dict(incident.evidence).get(member.index, 0.0) if incident else 0.0,
    )
    return [report]
