"""Gather the nodes' windows of evidence, and compare the sensors once a window is complete."""

from dsprt.experiment.plan import Plan
from dsprt.outputs.health.comparison import Comparison
from dsprt.outputs.wire.control import Tick
from dsprt.outputs.wire.records import HealthChange, Windows

_PATIENCE_S = 3.0
"""After this long, a window is compared without the nodes that have not sent it."""


class WindowGatherer:
    def __init__(self, plan: Plan, restarted: bool) -> None:
        self._size = len(plan.graph)
        self._period_s = float(plan.scenario.clock.period)
        self._waiting: dict[int, tuple[float, dict[int, float]]] = {}
        """For each window: when its first sum came, and the sums by node."""
        self._compared = -1
        self._changes: list[tuple[int, bool, int]] = []
        self._comparison = Comparison(
            self._size, lambda *change: self._changes.append(change), restarted
        )

    def add(self, windows: Windows, now_s: float) -> None:
        for window, total in windows.sums:
            if window > self._compared:
                _, sums = self._waiting.setdefault(window, (now_s, {}))
                sums[windows.node] = total

    def take_changes(self, tick: Tick, now_s: float, is_end: bool) -> list[HealthChange]:
        """Nodes send their last windows after the tick that ends the run, so `is_end` is later."""
        for window in sorted(self._waiting):
            since_s, sums = self._waiting[window]
            if len(sums) < self._size and now_s - since_s < _PATIENCE_S and not is_end:
                break
            del self._waiting[window]
            self._comparison.add(window, sums)
            self._compared = window
        changes = self._changes
        self._changes = []
        return [
            HealthChange(row, node, "at odds", began, tick.due_s(row, self._period_s))
            for node, began, row in changes
        ]
