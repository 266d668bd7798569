"""Adjacency matrices, whole or as a triangle, with or without ids along their edges."""

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.inputs.graphs.generators import check_size
from dsprt.inputs.graphs.raw_graph import MalformedError, RawGraph
from dsprt.inputs.recordings.cells import CellReader, is_missing_mark, is_number
from dsprt.inputs.recordings.layout import folded


def numbers(rows: list[list[str]]) -> Floats:
    read = CellReader([cell for row in rows[:20] for cell in row[:20]], None, [])
    try:
        return np.array([[read(cell or "0") for cell in row] for row in rows])
    except ValueError as error:
        raise MalformedError(f"the comma in {error} may mark decimals or thousands") from None


def read_matrix(rows: list[list[str]]) -> RawGraph | None:
    """A square of numbers, with or without names above and beside it."""
    names, is_named = [str(node) for node in range(len(rows))], False
    has_blanks = any("" in row for row in rows)
    rows = _with_columns_in_order(rows)
    if len(rows) > 2 and [row[0] for row in rows[1:]] == rows[0][1 - len(rows) :]:
        body = [row[1:] for row in rows[1:]]
        # If the first row equals the first column, they may be names. But that is also true of a
        # symmetric matrix without names, so they must all differ too.
        if len(set(rows[0])) == len(rows[0]) and not (
            len(rows[0]) == len(rows) and is_number(rows[0][0])
        ):
            # With numbers for names and no empty corner, it may be an adjacency list.
            is_named = has_blanks or not any(map(is_number, rows[0]))
            names, rows = [row[0] for row in rows[1:]], body
    elif len(rows) == len(rows[0]) + 1 and len(set(rows[0])) == len(rows[0]) > 2:
        names, rows = rows[0], rows[1:]
    rows = _filled(rows, is_named, has_blanks)
    if len(rows) < 2 or any(len(row) != len(rows) for row in rows):
        return None
    check_size("The matrix", len(rows), 0)
    matrix = numbers(rows)
    is_unread = np.isnan(matrix)
    unread = [rows[i][j] for i, j in zip(*np.nonzero(is_unread), strict=True)]
    is_matrix = is_named or (len(rows) > 3 and all(map(is_missing_mark, unread)))
    if unread and is_matrix and 2 * len(unread) <= matrix.size:
        for i, j in zip(*np.nonzero(is_unread), strict=True):
            if i != j:
                # A cell on the diagonal need not be a number: it often holds a dash or an x.
                raise MalformedError(
                    f"the matrix has {rows[i][j][:30]!r} in the row of node {names[i]!r}. "
                    "Write a number, or 0 for no link"
                )
        matrix[is_unread] = 0
    plain = np.isin(matrix, (0, 1)).all() or (matrix == matrix.T).all()
    # A square of two or three rows could just as well be an edge list. Three rows with zeros on the
    # diagonal are taken to be a matrix.
    if matrix.diagonal().any():
        is_list = len(rows) <= 3 and (matrix.max() > 1 or not plain)
    else:
        is_list = len(rows) == 2 and not plain
    if np.isnan(matrix).any() or (is_list and not is_named):
        return None
    entries = zip(*np.nonzero(matrix), strict=True)
    raw = RawGraph(names, arcs=[(names[i], names[j]) for i, j in entries])
    if not np.isin(matrix, (0, 1)).all():
        raw.notes.append("every entry but 0 is a link; test.weights sets the weights")
    return raw


def _with_columns_in_order(rows: list[list[str]]) -> list[list[str]]:
    """Put the columns in the rows' order, if they name the same nodes in any order or case."""
    names = [row[0] for row in rows[1:]]
    column_of = {folded(name): field for field, name in enumerate(rows[0]) if field}
    is_square = len(names) > 1 and all(len(row) == len(rows) for row in rows)
    if not is_square or rows[0][0] or sorted(column_of) != sorted(map(folded, names)):
        return rows
    fields = [0, *(column_of[folded(name)] for name in names)]
    return [["", *names], *([row[field] for field in fields] for row in rows[1:])]


def _filled(rows: list[list[str]], is_named: bool, has_blanks: bool) -> list[list[str]]:
    """Fill a triangle of numbers, or rows that end in blank cells, out to a square.

    Any other rows are returned unchanged.
    """
    size, lengths = len(rows), [len(row) for row in rows]
    cells = [cell for row in rows for cell in row if cell]
    if size < 3 or min(lengths) == size or max(lengths) > size or not cells:
        return rows
    is_upper = lengths == list(range(size, 0, -1)) and not has_blanks
    is_lower = lengths == list(range(1, size + 1))
    # An adjacency list can be a triangle too, but each of its rows starts with another node.
    is_list = len({row[0] for row in rows if row}) == size and set(cells) <= {r[0] for r in rows}
    if not (is_named or ((is_upper or is_lower) and not is_list)) or not all(map(is_number, cells)):
        return rows
    check_size("The matrix", size, 0)
    if not is_named and numbers([[row[0 if is_upper else -1] for row in rows]]).any():
        raise MalformedError(
            "it looks like a triangle of a matrix, which may or may not include the diagonal. "
            "Write the whole square"
        )
    if is_upper:
        return [[""] * (size - len(row)) + row for row in rows]
    if not (is_lower or has_blanks or lengths == list(range(size))):
        raise MalformedError(f"each row of the matrix needs {size} entries. Write 0 for no link")
    return [row + [""] * (size - len(row)) for row in rows]
