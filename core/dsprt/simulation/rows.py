"""A recording's rows in blocks, which is how a replay passes them around."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.errors import RunError
from dsprt.recordings import Recording
from dsprt.results.truth import LabelChange
from dsprt.trials.rules import H0, H1, UNKNOWN

AWAY = -1
"""In place of a reading's kind, where its node is crashed or paused."""
_CELLS_IN_BLOCK = 50_000


class RowBlock(NamedTuple):
    """Consecutive rows. The arrays are [node, row]."""

    first: int
    readings: Floats
    llrs: Floats
    kinds: Ints

    def until(self, count: int) -> "RowBlock":
        return RowBlock(
            self.first, self.readings[:, :count], self.llrs[:, :count], self.kinds[:, :count]
        )


def rows_in_block(nodes: int) -> int:
    return max(256, _CELLS_IN_BLOCK // nodes)


def read_blocks(
    tables: Sequence[tuple[Recording, list[int]]], nodes: int, rows: int
) -> Iterator[tuple[Floats, list[LabelChange]]]:
    """Readings as [node, row], with the changes of label in those rows.

    They are NaN for a node that replays nothing. Raises RunError if a file has become shorter.
    """
    size = rows_in_block(nodes)
    streams = [_in_equal_blocks(recording, size, rows) for recording, _ in tables]
    labels = [UNKNOWN] * len(tables)
    for first, blocks in zip(range(1, rows + 1, size), zip(*streams, strict=True), strict=True):
        readings, changes = np.full((nodes, len(blocks[0])), np.nan), list[LabelChange]()
        for table, ((_, own), block) in enumerate(zip(tables, blocks, strict=True)):
            readings[own] = block[:, :-1].T
            truth = np.where(np.isnan(block[:, -1]), UNKNOWN, np.where(block[:, -1], H1, H0))
            for row in np.flatnonzero(np.diff(truth, prepend=labels[table])).tolist():
                changes.append(LabelChange(own[0], first + row, int(truth[row])))
            labels[table] = int(truth[-1])
        yield readings, sorted(changes, key=lambda change: change.row)


def _in_equal_blocks(recording: Recording, size: int, rows: int) -> Iterator[Floats]:
    blocks = recording.blocks()
    rest: Floats = np.zeros((0, len(recording.fields) + 1))
    for first in range(0, rows, size):
        parts, wanted = [rest], min(size, rows - first)
        while sum(map(len, parts)) < wanted:
            if (block := next(blocks, None)) is None:
                raise RunError(f"{recording.layout.path} became shorter during the run.")
            parts.append(block)
        block, rest = np.vsplit(np.vstack(parts), [wanted])
        yield block
