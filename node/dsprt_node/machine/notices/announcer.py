"""One node's part in telling: it shares its report, and makes the messages that are due."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from msgspec.structs import replace

from dsprt.outputs.wire.control import Bulletin
from dsprt.outputs.wire.reports import Board, Claim, HubTrouble, Report, Subject, Told
from dsprt_node.machine.notices import wording
from dsprt_node.machine.notices.changes import Change, ChangeFinder
from dsprt_node.machine.notices.own_incidents import OpenIncident, OwnIncidents
from dsprt_node.machine.notices.situation import Situation
from dsprt_node.machine.notices.turns import SharedAddress
from dsprt_node.machine.outputs import IncidentNotice, Notification, Outputs
from dsprt_node.machine.participant import Participant

_CUT_OFF_S = 2.0
"""After this long without the coordinator's bulletin, a node asks the others for their reports."""
_PASS_ON_EVERY_S = 0.5
"""While any node is cut off, each sends its neighbours all reports this often, and on news."""
_GATHER_S = 1.0
"""A message of status waits this long, so that sensors which change together are named together."""
_LEAST_SHOWN_S = 3.0
"""Even the briefest incident is reported for this long, so that every node sees it."""


class Audience(NamedTuple):
    """Whom a node tells, as its own scenario says."""

    on: str = ""
    """action.on, if it has a command or a broker."""
    addresses: Sequence[int] = ()
    """The digests of action.notify."""
    notifies_status: bool = True
    label: str = ""
    unit: str = ""
    is_real: bool = True
    remembered: OpenIncident | None = None

    @property
    def listens(self) -> bool:
        """Whether it needs the other nodes' reports."""
        return self.on in ("incident", "status") or bool(self.addresses)


class Announcer:
    """It lasts as long as the process, whichever run the node is in."""

    def __init__(self, name: str, audience: Audience, out: Outputs) -> None:
        self._name = name
        self._audience = audience
        self._out = out
        self._own = OwnIncidents(audience.remembered, out.incidents)
        self._status = Told(state="unknown")
        """What the command and the broker were last given, with action.on = "status"."""
        remembered = audience.remembered
        if remembered:
            self._status = replace(
                self._status, in_incident=True, is_inherited=True, sensors=remembered.sensors
            )
        self._finder = ChangeFinder(tells_status=True)
        self._due_s = inf
        self._addresses = {
            address: SharedAddress(address, name, audience.notifies_status, self._status)
            for address in audience.addresses
        }
        self._watcher: Participant | None = None
        self._board = Board([name], 0.0)
        self._report = Report(id=name, clock_s=0.0)
        self._hub: HubTrouble = ""
        self._bulletin_s = self._shown_until_s = self._pass_on_s = -inf
        self._was_muted = False
        self.has_news = False
        """Whether the coordinator should have this node's report before the next heartbeat."""

    def take_bulletin(self, participant: Participant) -> Bulletin | None:
        """For the coordinator of the participant's run."""
        self.has_news = False
        if participant is not self._watcher:
            return None
        return Bulletin([self._report], list(self._board.told.values()))

    @property
    def is_failing(self) -> bool:
        return any(address.is_failing for address in self._addresses.values())

    @property
    def open_incident(self) -> list[str] | None:
        """The sensors of an incident that somebody may have been told of, and not of its end."""
        told = [address.told(self._board) for address in self._addresses.values()]
        if self._audience.on == "status":
            told.append(self._status)
        if self._audience.on == "incident" and self._own.sensors is not None:
            return self._own.sensors
        sensors = [each.sensors for each in told if each.in_incident]
        if sensors:
            return sensors[0]
        return [] if self._addresses and self._report.in_incident else None

    def from_coordinator(self, bulletin: Bulletin, watcher: Participant, now_s: float) -> None:
        self._hub = bulletin.hub
        self._bulletin_s = now_s
        if watcher is self._watcher:
            self._add(bulletin, now_s)

    def on_notified(self, address: int, is_delivered: bool, now_s: float) -> None:
        clock_s = self._watcher.clock.at(now_s) if self._watcher else 0.0
        self._addresses[address].finish(is_delivered, self._board, clock_s, now_s)

    def advance(self, watcher: Participant, has_coordinator: bool, now_s: float) -> None:
        """Call this several times a second, and after a change in the node's own incident."""
        if watcher is not self._watcher:
            self._begin_run(watcher, now_s)
        while watcher.exchange.bulletins:
            self._add(watcher.exchange.bulletins.popleft(), now_s)
        if any(notice.state == "raised" for notice in self._out.own_incidents):
            self._shown_until_s = now_s + _LEAST_SHOWN_S
        now = self._situation(watcher, has_coordinator, now_s)
        is_muted = watcher.is_muted(now_s)
        self._tell_own_incidents(watcher, now, is_muted)
        if not is_muted:  # Afterwards, whatever differs from the last message is told.
            if self._audience.on == "status":
                self._tell_status(watcher, now, now_s)
            self._notify(now, now_s)
        if self._claims() != self._report.claims:
            now = self._situation(watcher, has_coordinator, now_s)
        if now_s >= self._pass_on_s and any(each.is_cut_off for each in now.reports.values()):
            self._pass_on_s = now_s + _PASS_ON_EVERY_S
            bulletin = Bulletin(list(now.reports.values()), list(self._board.told.values()))
            watcher.exchange.sender.send_bulletin(bulletin, now_s)

    def finish(self, now_s: float) -> None:
        """The node runs no more slots."""
        if self._own.sensors is not None:
            self._own.finish(Situation(self._board.ids, self._board.reports(now_s)))

    def _begin_run(self, watcher: Participant, now_s: float) -> None:
        """What was told in another run still stands, but its time must be on this run's clock."""
        earlier = self._watcher
        told = self._board.told.values()
        shift_s = watcher.clock.at(now_s) - earlier.clock.at(now_s) if earlier else 0.0
        self._board = Board(watcher.assignment.ids or [self._name], watcher.assignment.patience_s)
        self._board.add([], [replace(each, clock_s=each.clock_s + shift_s) for each in told], now_s)
        self._watcher = watcher
        self._report = Report(id=self._name, clock_s=-inf)
        self._bulletin_s = now_s

    def _add(self, bulletin: Bulletin, now_s: float) -> None:
        others = [report for report in bulletin.reports if report.id != self._name]
        if self._board.add(others, bulletin.told, now_s):
            self._pass_on_s = -inf

    def _claims(self) -> list[Claim]:
        return [address.claim for address in self._addresses.values() if address.claim]

    def _situation(self, watcher: Participant, has_coordinator: bool, now_s: float) -> Situation:
        """With a new report of this node's."""
        report = watcher.report(max(watcher.clock.at(now_s), self._report.clock_s + 1e-6))
        self._report = replace(
            report,
            in_incident=report.in_incident or now_s < self._shown_until_s,
            hub=self._hub if has_coordinator else "coordinator",
            listens=self._audience.listens,
            is_cut_off=self._audience.listens and now_s - self._bulletin_s > _CUT_OFF_S,
            claims=self._claims(),
            label=self._audience.label,
            unit=self._audience.unit,
            is_real=self._audience.is_real,
        )
        if self._board.add([self._report], [], now_s):
            self.has_news = True
            self._pass_on_s = -inf
        return Situation(self._board.ids, self._board.reports(now_s), watcher.assignment.tolerate)

    def _tell_own_incidents(self, watcher: Participant, now: Situation, is_muted: bool) -> None:
        """Another node's breach of its limits counts too, since no statistic carries it here.

        While muted, it raises nothing, but it still clears what it had raised.
        """
        clock_s = self._report.clock_s
        others = [name for name in now.off_limits() if name != self._name]
        for notice in self._out.own_incidents:
            is_held = is_muted if notice.state == "raised" else others and notice.is_news
            if not is_held and (self._own.sensors is not None or not _is_end(notice)):
                self._own.on_change(notice, now, clock_s)
        self._out.own_incidents.clear()
        is_due = others or (watcher.incident and self._was_muted)
        self._was_muted = is_muted
        if is_due and not (is_muted or self._own.is_raised):
            sensors = others or now.named_sensors()
            raised = self._notice(watcher, "raised")._replace(sensors=sensors)
            self._own.on_change(raised, now, clock_s)
        is_quiet = self._report.is_settled and not (watcher.incident or others)
        self._own.advance(self._notice(watcher, "cleared") if is_quiet else None, now, clock_s)

    def _notify(self, now: Situation, now_s: float) -> None:
        for digest, address in self._addresses.items():
            change = address.advance(self._board, now, now_s)
            if change:
                notification = Notification(
                    digest, change.told.state, wording.title(change), wording.text(change)
                )
                self._out.notifications.append(notification)

    def _tell_status(self, watcher: Participant, now: Situation, now_s: float) -> None:
        self._finder.follow(self._status, now, now_s)
        change = self._finder.find(now)
        self._due_s = min(self._due_s, now_s + _GATHER_S) if change else inf
        if not change or now_s < self._due_s:
            return
        # The time tells it from an equal message before it.
        self._status = replace(change.told, clock_s=now_s)
        self._due_s = inf
        troubles = now.troubles(change.told.troubles)
        if change.told.state == "cleared" and troubles:
            # A program that knows only the last state must hear again that there is trouble.
            self._status = replace(self._status, troubles=[])
        self._out.statuses.append(self._status_notice(watcher, change, troubles))

    def _status_notice(
        self, watcher: Participant, change: Change, troubles: list[Subject]
    ) -> IncidentNotice:
        told = change.told
        is_named = told.in_incident or told.state == "cleared"
        return self._notice(watcher, told.state)._replace(
            sensors=told.sensors if is_named else [],
            text=wording.text(change),
            reason=change.reason,
            in_incident=told.in_incident,
            troubles=list(wording.trouble_sentences(change.situation, troubles)),
        )

    def _notice(self, watcher: Participant, state: str) -> IncidentNotice:
        recent = watcher.trial.decider.recent if watcher.trial else ()
        slot, level = recent[-1] if recent else (0, 0.0)
        return IncidentNotice(self._name, state, slot, level, [], is_news=True)


def _is_end(notice: IncidentNotice) -> bool:
    return notice.state == "cleared" and notice.is_news
