"""What a monitor's nodes tell each other, so that they see one state and send each change once.

None of it enters a statistic. Times are on the run's clock, and say which of two items is newer.
"""

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from dsprt.limits import MAX_ADDRESSES, MAX_NODES
from dsprt.outputs.wire.codec import Seconds, ShortText
from dsprt.pipeline.schemes.definition import Count, Finite

HubTrouble = Literal["", "coordinator", "sink", "store"]
State = Literal["unknown", "raised", "spread", "cleared", "trouble", "well"]
Subject = tuple[ShortText, ShortText]
"""What is in trouble: ("hub", one of `HubTrouble`), or "node", "sensor" or "outweighed", and an id.
"""

_SPARE_S = 2.0
"""A report stands for this much longer than clock.patience, since it takes time to pass on."""
_LEAST_FRESH_S = 5.0
"""And for at least this long, so that a short patience does not make nodes seem absent."""


class Claim(Struct, frozen=True, array_like=True):
    """A node has a notice to send."""

    address: Count
    """A digest. The address itself holds secrets, and never leaves its node."""
    failures: Count
    is_sending: bool


class Report(Struct, frozen=True, omit_defaults=True, kw_only=True):
    """How things stand at one node."""

    id: ShortText
    clock_s: Seconds
    in_incident: bool = False
    is_settled: bool = False
    """It has run for test.hold, so it would have seen an event that is still going on."""
    hub: HubTrouble = ""
    listens: bool = False
    """It has an action that needs the others' reports."""
    is_cut_off: bool = False
    """It listens, but the coordinator sends it none. The nodes then pass them on themselves."""
    claims: Annotated[list[Claim], Meta(max_length=MAX_ADDRESSES)] = []

    label: ShortText = ""
    """The column or JSON key that its source reads."""
    unit: ShortText = ""
    is_real: bool = True
    trouble: ShortText = ""
    reading: Finite | None = None
    is_reading: bool = False
    """It has had a reading within half of test.hold."""
    normal: tuple[Finite, Finite] | None = None
    breached: tuple[Finite, Finite] | None = None
    """Its model.limits, if it has breached them within test.hold."""
    is_changed: bool = False
    """Its own readings alone show a change."""
    is_unusual: bool = False
    """They still do. `is_changed` lasts for some time after the change has gone."""
    view: ShortText = ""
    """The view in which a learned model found the most evidence."""
    was_normal: Finite | None = None
    """Its mean before the change, if it has since come to take the changed readings for normal."""
    learning_s: Seconds = 0.0
    """How long it has yet to learn."""
    evidence: Finite = 0.0
    unusual: Finite | None = None
    usual: Finite | None = None
    """The most evidence that they have lately given, the reading that gave it, and one from before.
    """


class Told(Struct, frozen=True, omit_defaults=True, kw_only=True):
    """What the people at one address have last been told."""

    address: Count = 0
    clock_s: Seconds = 0.0
    state: State
    in_incident: bool = False
    is_inherited: bool = False
    """The incident is from before a restart, and has not been seen since."""
    sensors: Annotated[list[ShortText], Meta(max_length=MAX_NODES)] = []
    joined: Annotated[list[ShortText], Meta(max_length=MAX_NODES)] = []
    """Those of the sensors that this notice named as new."""
    troubles: Annotated[list[Subject], Meta(max_length=MAX_NODES + 1)] = []


class Board:
    """The newest report of each node, and the last notice to each address."""

    def __init__(self, ids: Iterable[str], patience_s: float) -> None:
        self.ids = list(ids)
        self.told: dict[int, Told] = {}
        self._known = set(self.ids)
        self._fresh_s = max(_LEAST_FRESH_S, patience_s + _SPARE_S)
        self._reports: dict[str, tuple[Report, float]] = {}

    def add(self, reports: Iterable[Report], told: Iterable[Told], now_s: float) -> bool:
        """Returns whether there is news that the other nodes must have at once."""
        is_news = False
        for report in reports:
            old, _ = self._reports.get(report.id, (None, 0.0))
            if report.id in self._known and (not old or report.clock_s > old.clock_s):
                self._reports[report.id] = report, now_s
                is_news |= not old or _gist(old) != _gist(report)
        for notice in told:
            last = self.told.get(notice.address)
            if not last and len(self.told) >= MAX_ADDRESSES * len(self.ids):
                continue
            if not last or notice.clock_s > last.clock_s:
                self.told[notice.address] = notice
                is_news = True
        return is_news

    def reports(self, now_s: float) -> dict[str, Report]:
        """By id, in the graph's order. A node that has sent no new one lately is left out."""
        heard = (self._reports[name] for name in self.ids if name in self._reports)
        return {report.id: report for report, heard_s in heard if now_s - heard_s < self._fresh_s}


def _gist(report: Report) -> tuple[object, ...]:
    return report.in_incident, report.is_changed, report.is_cut_off, report.claims
