"""A recording's rows in blocks, which is how a replay passes them around."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.errors import RunError
from dsprt.inputs.recordings.timed import AnyRecording
from dsprt.outputs.health.comparison import WINDOW_ROWS
from dsprt.outputs.results.truth import LabelChange
from dsprt.pipeline.rules import H0, H1, UNKNOWN

AWAY = -1
"""In place of a reading's kind, where its node is crashed or paused."""
_CELLS_IN_BLOCK = 50_000
_LEAST_ROWS = 256
"""A block's size limits a replay's memory. It has enough rows for NumPy to outweigh Python."""


class RowBlock(NamedTuple):
    """Consecutive rows. The arrays are [node, row]."""

    first: int
    readings: Floats
    llrs: Floats
    kinds: Ints

    def part(self, start: int, count: int) -> "RowBlock":
        rows = slice(start, start + count)
        return RowBlock(
            self.first + start, self.readings[:, rows], self.llrs[:, rows], self.kinds[:, rows]
        )


def joined(blocks: Sequence[RowBlock]) -> RowBlock:
    firsts, readings, llrs, kinds = zip(*blocks, strict=True)
    return RowBlock(firsts[0], np.hstack(readings), np.hstack(llrs), np.hstack(kinds))


def rows_in_block(nodes: int) -> int:
    return max(_LEAST_ROWS, _CELLS_IN_BLOCK // nodes)


def read_blocks(
    tables: Sequence[tuple[AnyRecording, list[int]]], nodes: int, rows: int, settling: int | None
) -> Iterator[tuple[int, Floats, list[LabelChange]]]:
    """Each block's first row, its readings as [node, row], and its changes of label.

    Readings are NaN for a node that replays nothing. After `settling` rows without any reading,
    whole blocks of a gap are left out. Raises RunError if a file has become shorter.
    """
    size = rows_in_block(nodes)
    first = 1
    empty = 0
    streams = [_in_equal_blocks(recording, size, rows) for recording, _ in tables]
    labels = [UNKNOWN] * len(tables)
    while first <= rows:
        if settling is not None and empty >= settling:
            due = min(rows, *(recording.next_reading(first) for recording, _ in tables))
            spare_rows = max(0, (due - first) // size - 1) * size
            skipped = spare_rows - spare_rows % WINDOW_ROWS  # Health is judged in whole windows.
            if skipped:
                first += skipped
                streams = [
                    _in_equal_blocks(recording, size, rows, first - 1) for recording, _ in tables
                ]
        blocks = [next(stream) for stream in streams]
        readings = np.full((nodes, len(blocks[0])), np.nan)
        changes = []
        for table, ((_, own), block) in enumerate(zip(tables, blocks, strict=True)):
            readings[own] = block[:, :-1].T
            truth = np.where(np.isnan(block[:, -1]), UNKNOWN, np.where(block[:, -1], H1, H0))
            for row in np.flatnonzero(np.diff(truth, prepend=labels[table])).tolist():
                changes.append(LabelChange(own[0], first + row, int(truth[row])))
            labels[table] = int(truth[-1])
        empty = empty + size if np.isnan(readings).all() else 0
        yield first, readings, sorted(changes, key=lambda change: change.row)
        first += size


def _in_equal_blocks(
    recording: AnyRecording, size: int, rows: int, skip: int = 0
) -> Iterator[Floats]:
    blocks = recording.blocks(skip)
    rest: Floats = np.zeros((0, len(recording.series) + 1))
    for first in range(skip, rows, size):
        parts = [rest]
        wanted = min(size, rows - first)
        while sum(map(len, parts)) < wanted:
            block = next(blocks, None)
            if block is None:
                raise RunError(f"{recording.spec.path} became shorter during the run.")
            parts.append(block)
        block, rest = np.vsplit(np.vstack(parts), [wanted])
        yield block
