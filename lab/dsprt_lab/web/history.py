"""Each sensor's readings and normal range in the last hour, day and week, for the page's charts.

They come from the readings that this run and the site's earlier ones have stored. The nodes'
counters add the newest, which are not stored yet, and those of sensors that are not real.
"""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.errors import InputError
from dsprt.experiment.plan import Plan
from dsprt.limits import DAY_S
from dsprt.outputs.wire.records import Counters, Readings
from dsprt.pipeline.models.base import MAX_READING
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.recent import earlier_runs, shared_sensors

SPANS = {"hour": (3600, 5), "day": (DAY_S, 300), "week": (7 * DAY_S, 1800)}
"""The seconds in each, and in one of its bins."""
_FINE_S = 2 * SPANS["hour"][0]
"""Of a record that is older than this, only the extremes are needed."""
_POINTS_AT_ONCE = 20_000


class _Bins:
    """For each node and bin: the lowest and the highest reading, and the normal range's ends."""

    def __init__(self, nodes: int, span_s: int, bin_s: int) -> None:
        self._bin_s = bin_s
        self._count = span_s // bin_s
        self._numbers = np.zeros((nodes, self._count), dtype=np.int64)
        self._values = np.full((nodes, self._count, 4), np.nan)

    def add(self, points: Floats, now: float) -> None:
        """Each point is a node, a time, a reading, and the normal range."""
        numbers = (points[:, 1] // self._bin_s).astype(np.int64)
        newest = int(now // self._bin_s)
        is_shown = (numbers > newest - self._count) & (numbers <= newest)
        numbers = numbers[is_shown]
        nodes, _, readings, *normal = points[is_shown].T
        places = nodes.astype(np.int64), numbers % self._count
        is_old = self._numbers[places] != numbers
        self._values[places[0][is_old], places[1][is_old]] = np.nan
        self._numbers[places] = numbers
        np.fmin.at(self._values[..., 0], places, readings)
        np.fmax.at(self._values[..., 1], places, readings)
        self._values[*places, 2:] = np.column_stack(normal)

    def rows(self, node: int, now: float) -> list[list[float]]:
        """Each has its bin's middle, and then its four values."""
        numbers = self._numbers[node]
        places = np.flatnonzero(numbers > now // self._bin_s - self._count)
        places = places[np.argsort(numbers[places])]
        times = np.minimum((numbers[places] + 0.5) * self._bin_s, now)
        rows: list[list[float]] = np.column_stack((times, self._values[node, places])).tolist()
        return rows


class History:
    """The sink's loop adds counters, and other threads call the rest."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._period_s = float(plan.scenario.clock.period)
        size = len(plan.graph)
        self._bins = {name: _Bins(size, *sizes) for name, sizes in SPANS.items()}
        self._lock, self._reading = threading.Lock(), threading.Lock()
        self._slots = [0] * size
        self._waiting: list[tuple[float, ...]] = []
        self._last_record: int | None = None

    def add_counters(self, counters: Counters, clock_s: float, now: float) -> None:
        """`clock_s` is the run's clock, and `now` the time of day."""
        if counters.reading is None or counters.reading_slot == self._slots[counters.node]:
            return
        self._slots[counters.node] = counters.reading_slot
        age_s = max(0.0, clock_s - counters.clock_s)
        age_s += max(0, counters.slot - counters.reading_slot) * self._period_s
        normal = counters.normal or (np.nan, np.nan)
        with self._lock:
            self._waiting.append((counters.node, now - age_s, counters.reading, *normal))
        if len(self._waiting) >= 100 * len(self._slots):
            self._add([], now)

    def read_store(self, folder: Path, now: float) -> None:
        """The first call takes some seconds for a week of fast sensors."""
        with self._reading, suppress(InputError), StoredRun(folder) as run:
            if self._last_record is None:
                self._last_record = 0
                for other in earlier_runs(run, now - SPANS["week"][0]):
                    with suppress(InputError):
                        self._read(other, 0, now)
            self._last_record = self._read(run, self._last_record, now)

    def chart(self, span: str, now: float) -> dict[str, Any]:
        self._add([], now)
        with self._lock:
            sensors = [self._bins[span].rows(node, now) for node in range(len(self._slots))]
        span_s, bin_s = SPANS[span]
        return {"now": now, "span_s": span_s, "bin_s": bin_s, "sensors": sensors}

    def _read(self, run: StoredRun, after: int, now: float) -> int:
        """Returns the number of the last record."""
        ids = self._plan.graph.ids
        shared = shared_sensors(run.plan, self._plan)
        nodes = {k: ids.index(name) for k, name in enumerate(run.plan.graph.ids) if name in shared}
        period_s = float(run.plan.scenario.clock.period)
        points: list[tuple[float, ...]] = []
        for number, record in run.newer_readings(after, now - SPANS["week"][0]):
            after = number
            if record.node in nodes:
                points += _points(record, nodes[record.node], period_s, now)
            if len(points) >= _POINTS_AT_ONCE:
                self._add(points, now)
                points = []
        self._add(points, now)
        return after

    def _add(self, points: list[tuple[float, ...]], now: float) -> None:
        with self._lock:
            table = np.array([*points, *self._waiting], dtype=float)
            self._waiting = []
            if not len(table):
                return
            for bins in self._bins.values():
                bins.add(table, now)


def _points(record: Readings, node: int, period_s: float, now: float) -> list[tuple[float, ...]]:
    try:
        readings = record.unpacked()
    except (ValueError, TypeError):
        return []
    places = np.flatnonzero(np.abs(readings) <= MAX_READING)
    if len(places) > 2 and record.time < now - _FINE_S:
        places = places[[readings[places].argmin(), readings[places].argmax()]]
    normal = (
        (np.nan, np.nan) if record.low is None or record.high is None else (record.low, record.high)
    )
    pairs = zip((record.time + period_s * places).tolist(), readings[places].tolist(), strict=True)
    return [(node, time, reading, *normal) for time, reading in pairs]
