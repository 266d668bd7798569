"""What a node's machine produces: frames, decisions, log lines, and records for the sink."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dsprt import __version__
from dsprt.limits import DAY_S
from dsprt.outputs.wire.codec import MAX_TEXT_CHARS
from dsprt.outputs.wire.control import Assignment
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import Counters, Event
from dsprt_node.machine.clock import RunClock

_MAX_EVENTS = 1000
"""The most events that one process stores in a day, so that an unsteady link cannot fill the store.

Further events still go to the log.
"""


class DecisionNotice(NamedTuple):
    """A decision or an alarm, on which the node may act."""

    node: str
    decision: str
    trial: int
    slot: int
    statistic: float


class IncidentNotice(NamedTuple):
    """An incident was raised or cleared, or the monitor's state has changed in another way."""

    node: str
    state: str
    slot: int
    statistic: float
    sensors: list[str]
    is_news: bool
    """False for one that only says how things stand, as the first of each process does."""
    text: str = ""
    reason: str = ""
    """Why it was cleared."""
    in_incident: bool = False
    troubles: Sequence[str] = ()
    """These two are only for action.on = "status"."""


class Notification(NamedTuple):
    """A notice for one address of action.notify. The shell must say how it went."""

    address: int
    state: str
    title: str
    text: str


@dataclass(slots=True)
class Outputs:
    """The shell empties these lists after each step."""

    to_neighbours: list[tuple[int, bytes]] = field(default_factory=list)
    to_coordinator: list[bytes] = field(default_factory=list)
    to_sink: list[bytes] = field(default_factory=list)
    decisions: list[DecisionNotice] = field(default_factory=list)
    incidents: list[IncidentNotice] = field(default_factory=list)
    statuses: list[IncidentNotice] = field(default_factory=list)
    notifications: list[Notification] = field(default_factory=list)
    own_incidents: list[IncidentNotice] = field(default_factory=list)
    """Not for the shell: the announcer makes `incidents` of them."""
    log: list[str] = field(default_factory=list)


class Recorder:
    """Holds the node's counters, and the records that are waiting to go to the sink."""

    def __init__(self, assignment: Assignment, clock: RunClock, log: list[str]) -> None:
        self.outbox = Outbox(assignment.run, assignment.life)
        self.counters = Counters(assignment.life, assignment.node, messages=0, version=__version__)
        self._clock, self._log = clock, log
        self._events = self._day = 0

    def log_event(
        self, kind: Literal["unplanned", "warning", "note"], text: str, now_s: float
    ) -> None:
        self._log.append(text)
        day = int(self._clock.at(now_s) // DAY_S)
        if day > self._day:
            self._events = 0
            self._day = day
        self._events += 1
        if self._events <= _MAX_EVENTS:
            clock_s = self._clock.at(now_s)
            node = self.counters.node
            self.outbox.add(Event(clock_s, text[:MAX_TEXT_CHARS], node, kind))

    def count_fault(self, number: int, times: int = 1) -> None:
        applied = self.counters.applied
        applied[str(number)] = applied.get(str(number), 0) + times

    def stamped_counters(self, now_s: float) -> Counters:
        counters = self.counters
        counters.serial += 1
        counters.clock_s = self._clock.at(now_s)
        counters.records_lost = self.outbox.lost
        return counters
