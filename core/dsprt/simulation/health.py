"""Watch the sensors of a replayed recording, as live nodes and the sink do."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dsprt.outputs.health.comparison import WINDOW_ROWS, Comparison
from dsprt.outputs.health.own_readings import SensorWatch
from dsprt.outputs.wire.records import HealthChange, Trouble
from dsprt.pipeline.sensing.conversion import Sensing
from dsprt.simulation.rows import AWAY, RowBlock


class NetworkWatch:
    def __init__(
        self, sensors: Sequence[Sensing], period_s: float, report: Callable[[HealthChange], None]
    ) -> None:
        def on_change(node: int, trouble: Trouble, began: bool, row: int) -> None:
            time_s = (row - 1) * period_s if period_s else None
            report(HealthChange(row, node, trouble, began, time_s))

        self._watches = [
            SensorWatch(
                sensor, period_s, 0.0 if sensor.drawn_from else None, partial(on_change, node)
            )
            for node, sensor in enumerate(sensors)
        ]
        self._window = 0
        self._unsummed = np.zeros((len(sensors), 0))
        self._comparison = Comparison(
            len(sensors), lambda node, began, row: on_change(node, "at odds", began, row)
        )

    def skip(self, rows: int) -> None:
        """Whole windows without any reading."""
        self._window += rows // WINDOW_ROWS
        for watch in self._watches:
            watch.skip(rows)

    def add(self, rows: RowBlock) -> None:
        by_node = zip(self._watches, rows.readings, rows.llrs, rows.kinds, strict=True)
        for watch, readings, llrs, kinds in by_node:
            # A node that is away does not watch its sensor.
            edges = np.flatnonzero(np.diff(kinds != AWAY, prepend=False, append=False))
            for start, end in edges.reshape(-1, 2).tolist():
                part = slice(start, end)
                watch.add_many(rows.first + start, readings[part], llrs[part], kinds[part])
        llrs = np.hstack((self._unsummed, rows.llrs))
        # Like a node's, a window ends when the next begins.
        windows = (llrs.shape[1] - 1) // WINDOW_ROWS
        whole, self._unsummed = np.hsplit(llrs, [windows * WINDOW_ROWS])
        sums = whole.reshape(len(llrs), windows, WINDOW_ROWS).sum(axis=2)
        self._comparison.add_many(self._window, sums.T)
        self._window += windows
