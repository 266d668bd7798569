"""Watch this node's sensor, and tell the log and the sink."""

from dsprt.outputs.health.comparison import WindowSums
from dsprt.outputs.health.own_readings import SensorWatch
from dsprt.outputs.health.spells import log_line
from dsprt.outputs.wire.control import SENSOR_FAULTS_REVISION, Assignment, Roster, Tick
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import HealthChange, Trouble, Windows
from dsprt.pipeline.sensing.conversion import Sensing

_MAX_WINDOWS = 1000
"""In one record. Only an unpaced node with hardly a neighbour gets through more in a second."""


class HealthReporter:
    def __init__(
        self,
        name: str,
        assignment: Assignment,
        sensing: Sensing,
        gap_s: float | None,
        outbox: Outbox,
        log: list[str],
    ) -> None:
        self.is_on = bool(assignment.period_s) or not assignment.ideal_sensors
        """Watching slows an unpaced run down, so it is left out while no sensor can fail."""
        self._sink_stores_health = False
        """A sink of an earlier release would reject a whole batch for one of these records."""
        self._name = name
        self._assignment = assignment
        self._outbox = outbox
        self._log = log
        restarted = assignment.life != assignment.node
        self._watch = SensorWatch(sensing, assignment.period_s, gap_s, self._on_change, restarted)
        self._sums = WindowSums()
        self._row = 0
        self._tick = Tick(trial=0)

    @property
    def trouble(self) -> str:
        return self._watch.trouble

    def on_roster(self, roster: Roster) -> None:
        self._sink_stores_health = roster.sink_revision >= SENSOR_FAULTS_REVISION
        self.is_on |= roster.watched or bool(roster.injected)  # A user may order a fault.

    def add(self, tick: Tick, slot: int, llr: float, kind: int, reading: float) -> None:
        """A node runs a little past a trial's end, so a row may come twice. The first counts."""
        row = tick.offset + slot
        if row > self._row:
            self._row, self._tick = row, tick
            self._watch.add(row, reading, llr, kind)
            self._sums.add(row, llr)

    def send_windows(self, has_backlog: bool) -> None:
        """They are of use only while they are fresh, so none are kept for a sink that is away.

        An unpaced node can outrun a sink that is there, so its backlog shows nothing.
        """
        is_away = has_backlog and self._assignment.period_s > 0
        finished = self._sums.finished
        self._sums.finished = []
        if finished and self._sink_stores_health and not is_away:
            self._outbox.add(Windows(self._assignment.node, finished[-_MAX_WINDOWS:]))

    def _on_change(self, trouble: Trouble, began: bool, row: int) -> None:
        clock_s = self._tick.due_s(row, self._assignment.period_s)
        change = HealthChange(row, self._assignment.node, trouble, began, clock_s)
        self._log.append(log_line(change, self._name))
        if self._sink_stores_health:
            self._outbox.add(change)
