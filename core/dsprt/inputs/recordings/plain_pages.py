"""Read a page of a recording at once, if it holds nothing but plain rows of numbers.

That is ten times as fast as reading cell by cell. Any page that is in doubt is left to that reader,
so the two never differ.
"""

import re
from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.inputs.recordings.layout import Layout
from dsprt.inputs.recordings.lines import ONE_COLUMN, SPACES

_UNUSUAL_START = re.compile(r"\n *(?![-+. \d])")
"""That of a blank line, a comment, a repeated header or a row of totals."""
_NO_ROW = re.compile(r"\n[ \t]*(?:[#%`]|//)")
_UNUSUAL_MARKS = '"_\0\x0b\x0c\x1a\x1c\x1d\x1e\x1f'


def plain_numbers(page: str, layout: Layout, fields: Sequence[int]) -> Floats | None:
    """[row, one of the fields], if every line is a whole row and all those cells are numbers."""
    if not page.isascii() or _UNUSUAL_START.search(f"\n{page}"):
        return None
    if any(mark in page for mark in _UNUSUAL_MARKS):
        return None
    lines = page.split("\n")
    delimiter = None if layout.delimiter in (SPACES, ONE_COLUMN) else layout.delimiter
    is_whole = len(set(fields)) == layout.width
    if not is_whole:  # NumPy checks the rows' widths only if it reads every column.
        if delimiter:
            widths = {line.count(delimiter) + 1 for line in lines}
        else:
            widths = set(map(len, map(str.split, lines)))
        if widths != {layout.width}:
            return None
    try:
        chosen = None if is_whole else fields
        table = np.loadtxt(lines, comments=None, delimiter=delimiter, usecols=chosen, ndmin=2)
    except ValueError:
        return None
    if is_whole and table.shape[1] != layout.width:
        return None
    return table[:, fields] if is_whole else table


def plain_cells(page: str, layout: Layout) -> list[str] | None:
    """All cells, row after row, if every line is a whole row without quotes."""
    delimiter = layout.delimiter
    if delimiter in (SPACES, ONE_COLUMN) or _NO_ROW.search(f"\n{page}"):
        return None
    if any(mark in page for mark in '"\0\x1a\ufeff'):
        return None
    if {line.count(delimiter) for line in page.split("\n")} != {layout.width - 1}:
        return None
    return page.replace("\n", delimiter).split(delimiter)
