"""Watch the sensors of a replayed recording, as live nodes and the sink do."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from dsprt.health.comparison import Comparison, WindowSums
from dsprt.health.own_readings import SensorWatch
from dsprt.sensing.conversion import USUAL, Sensing
from dsprt.sensing.sampler import Readings
from dsprt.wire.records import HealthChange, Trouble


class NetworkWatch:
    def __init__(
        self, sensors: Sequence[Sensing], period_s: float, report: Callable[[HealthChange], None]
    ) -> None:
        def on_change(node: int, trouble: Trouble, began: bool, row: int) -> None:
            report(
                HealthChange(row, node, trouble, began, (row - 1) * period_s if period_s else None)
            )

        self._watches = [
            SensorWatch(
                sensor, period_s, 0.0 if sensor.drawn_from else None, partial(on_change, node)
            )
            for node, sensor in enumerate(sensors)
        ]
        self._sums = [WindowSums() for _ in sensors]
        self._comparison = Comparison(
            len(sensors), lambda node, began, row: on_change(node, "at odds", began, row)
        )

    def add(self, row: int, readings: Readings, away: Collection[int]) -> None:
        """`readings` are those of a single trial."""
        llrs, values = readings.llrs.ravel().tolist(), readings.values.ravel().tolist()
        kinds = [USUAL] * len(llrs) if readings.kinds is None else readings.kinds.ravel().tolist()
        for node, (watch, sums) in enumerate(zip(self._watches, self._sums, strict=True)):
            sums.add(row, 0.0 if node in away else llrs[node])
            if node not in away:
                watch.add(row, values[node], llrs[node], kinds[node])
        if self._sums[0].finished:
            windows = [sums.finished.pop() for sums in self._sums]
            self._comparison.add(windows[0][0], {k: total for k, (_, total) in enumerate(windows)})
