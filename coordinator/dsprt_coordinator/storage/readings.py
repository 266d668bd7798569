"""What a live run's real sensors read, as a table with a row for each slot."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.errors import InputError
from dsprt.limits import ENDLESS
from dsprt.outputs.wire.records import MAX_READINGS, Readings
from dsprt_coordinator.storage.reader import StoredRun

_ROWS_AT_ONCE = 2 * MAX_READINGS
"""In one block. A record that starts in a block always ends within the next."""


class ReadingBlock(NamedTuple):
    """The arrays are [row, sensor]. Both are NaN where a node was away."""

    first: int
    times: Floats
    readings: Floats


class StoredReadings:
    def __init__(self, run: StoredRun) -> None:
        """Raises InputError if the run has none."""
        self._run = run
        plan = run.plan
        stored = run.nodes_with_readings()
        sources = [plan.scenario.sensor(name).source for name in plan.graph.ids]
        self.nodes = [
            node for node, source in enumerate(sources) if source.is_real or node in stored
        ]
        self.ids = [plan.graph.ids[node] for node in self.nodes]
        self.without_readings = [plan.graph.ids[k] for k in self.nodes if k not in stored]
        if not stored:
            if self.nodes:
                why = "Its nodes have sent none yet, or were of a release that keeps none."
            else:
                why = "Only real sensors' readings are kept, and it had none."
            raise InputError(f"{run.folder} holds no readings. {why}")
        self._ends = {} if plan.scenario.is_monitor else run.trial_ends()
        self.first = 1
        """The first row that was not pruned."""
        pruned = run.pruned()
        if "readings" in pruned:
            later = (record for record in run.readings() if record.row > pruned["readings"])
            starts = (
                record.row
                for record in later
                if plan.scenario.is_monitor or record.row == record.offset + 1
            )
            self.first = next(starts, int(pruned["readings"]) + 1)

    def blocks(self) -> Iterator[ReadingBlock]:
        """Without the rows that a node ran past a trial's end."""
        period_s = float(self._run.plan.scenario.clock.period)
        first = self.first
        last = 0
        table = np.full((2, 2 * _ROWS_AT_ONCE, len(self.nodes)), np.nan)
        offsets = np.full(table.shape[1:], -1)
        for record in self._run.readings():
            if record.row < self.first:
                continue
            values = self._values(record)
            if not len(values):
                continue
            while record.row >= first + _ROWS_AT_ONCE:
                yield ReadingBlock(first, *table[:, :_ROWS_AT_ONCE].copy())
                first += _ROWS_AT_ONCE
                table = np.roll(table, _ROWS_AT_ONCE, 1)
                offsets = np.roll(offsets, _ROWS_AT_ONCE, 0)
                table[:, _ROWS_AT_ONCE:] = np.nan
                offsets[_ROWS_AT_ONCE:] = -1
            column = self.nodes.index(record.node)
            places = np.arange(len(values))
            places = places[offsets[record.row - first + places, column] <= record.offset]
            rows = record.row - first + places
            table[:, rows, column] = record.time + period_s * places, values[places]
            offsets[rows, column] = record.offset
            last = max(last, record.row + len(values) - 1)
        if last >= first:
            yield ReadingBlock(first, *table[:, : last - first + 1])

    def _values(self, record: Readings) -> Floats:
        try:
            values = record.unpacked()
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{self._run.path}: readings of row {record.row} are damaged: {error}."
            ) from None
        return values[: max(0, self._ends.get(record.offset, ENDLESS) - record.row + 1)]
