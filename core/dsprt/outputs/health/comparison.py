"""Find the sensors whose evidence is persistently at odds with the others'.

Each sensor's LLRs are summed over windows of a few rows, and set against the median of the others'
sums. A sensor's score rises if the two have opposite signs, and falls if they agree. It moves by
the smaller of the two, so that weak evidence on either side counts for little. Each step is
limited, so that a brief disagreement never names a sensor.
"""

from collections.abc import Callable, Mapping

import numpy as np

from dsprt.common.arrays import Floats

WINDOW_ROWS = 10
"""LLRs are summed over so many rows, since one row's sign is mostly noise."""
_MAX_STEP = 3.0
"""The most that one window moves a score, however strong its evidence."""
_NAMED_AT = 30.0
"""The score that names a sensor, which takes at least ten windows. At 0 it has recovered."""
_LEAST_SENSORS = 3
"""Of two that disagree, nobody can say which is wrong."""


class WindowSums:
    """One sensor's LLRs, by window. A live node runs past a trial's end, so rows may come twice."""

    def __init__(self) -> None:
        self.finished: list[tuple[int, float]] = []
        self._window = 0
        self._last_row = WINDOW_ROWS
        self._sum = 0.0

    def add(self, row: int, llr: float) -> None:
        if row > self._last_row:
            self.finished.append((self._window, self._sum))
            self._window = (row - 1) // WINDOW_ROWS
            self._sum = 0.0
            self._last_row = (self._window + 1) * WINDOW_ROWS
        self._sum += llr


class Comparison:
    def __init__(
        self, size: int, on_change: Callable[[int, bool, int], None], restarted: bool = False
    ) -> None:
        """`on_change` takes a node, whether its trouble began or ended, and in which row.

        After a restart, each sensor is reported as recovered once it is seen to agree.
        """
        self._on_change = on_change
        self._scores = [0.0] * size
        self._turned_at = [1] * size
        self._named: set[int] = set()
        self._inherited = set(range(size) if restarted else ())

    def add(self, window: int, sums: Mapping[int, float]) -> None:
        """Windows must come in order. A sum of 0 is from a sensor that gave no reading."""
        ranked = sorted((total, node) for node, total in sums.items() if total)
        if len(ranked) < _LEAST_SENSORS:
            return
        for rank, (own, node) in enumerate(ranked):
            # If the others have two middle values, the one nearer to this sensor's side counts.
            middle = (len(ranked) - 1) // 2 if own > 0 else (len(ranked) - 2) // 2
            others = ranked[middle + (middle >= rank)][0]
            step = min(abs(own), abs(others), _MAX_STEP)
            self._move(node, step if (own > 0) != (others > 0) else -step, window)

    def add_many(self, first_window: int, sums: Floats) -> None:
        """`add` for consecutive windows, as [window, node]. It is quick while nobody is named."""
        size = sums.shape[1]
        if (
            len(sums)
            and size >= _LEAST_SENSORS
            and sums.all()
            and not (self._named or self._inherited)
        ):
            order = np.argsort(sums, axis=1, kind="stable")
            ranked = np.take_along_axis(sums, order, axis=1)
            ranks = order.argsort(axis=1)
            middle = np.where(sums > 0, (size - 1) // 2, (size - 2) // 2)
            others = np.take_along_axis(ranked, middle + (middle >= ranks), axis=1)
            steps = np.minimum(np.minimum(abs(sums), abs(others)), _MAX_STEP)
            steps[(sums > 0) == (others > 0)] *= -1
            totals = np.cumsum(np.vstack((self._scores, steps)), axis=0)
            scores = totals - np.minimum.accumulate(totals.clip(max=0))
            if scores.max() < _NAMED_AT - 1e-6:
                for node, before in enumerate(scores[:-1].T):
                    zeros = np.flatnonzero(before == 0)
                    if len(zeros):
                        self._turned_at[node] = (first_window + int(zeros[-1])) * WINDOW_ROWS + 1
                self._scores = scores[-1].tolist()
                return
        for window, own in enumerate(sums.tolist(), first_window):
            self.add(window, dict(enumerate(own)))

    def _move(self, node: int, step: float, window: int) -> None:
        if self._scores[node] in (0.0, _NAMED_AT):
            self._turned_at[node] = window * WINDOW_ROWS + 1
        score = min(max(self._scores[node] + step, 0.0), _NAMED_AT)
        self._scores[node] = score
        if score == _NAMED_AT and node not in self._named:
            self._named.add(node)
            self._on_change(node, True, self._turned_at[node])
        elif not score and (node in self._named or node in self._inherited):
            self._named.discard(node)
            self._inherited.discard(node)
            self._on_change(node, False, self._turned_at[node])
