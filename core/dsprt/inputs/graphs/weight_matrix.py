"""A consensus matrix W of the user's own, checked against the graph and the paper's Condition 1."""

import re
from pathlib import Path

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, suggestion
from dsprt.inputs.graphs.matrix import numbers
from dsprt.inputs.graphs.raw_graph import MalformedError
from dsprt.inputs.graphs.tables import read_rows
from dsprt.inputs.scenario.schema import Test
from dsprt.inputs.scenario.values import WEIGHT_METHODS
from dsprt.inputs.text.encodings import read_text
from dsprt.inputs.text.spelling import spelt_as
from dsprt.limits import MAX_GRAPH_BYTES
from dsprt.network.graph import Graph
from dsprt.network.weights import edge_weights, sigma2

_SUM_TOLERANCE = 1e-6
_ROUNDING = 1e-12
_FRACTION = re.compile(r"(-?\d{1,15})/([1-9]\d{0,14})")


def weights_for(graph: Graph, test: Test) -> tuple[Floats, Floats | None]:
    """Each edge's weight, (W[i, j] + W[j, i]) / 2, and its skew, (W[i, j] - W[j, i]) / 2.

    The skews are None if W is symmetric. Raises InputError.
    """
    if isinstance(test.weights, str) and test.weights in WEIGHT_METHODS:
        return edge_weights(graph, test.weights, test.q), None
    try:
        if isinstance(test.weights, str):
            matrix = _read(Path(test.weights), graph.ids)
        else:
            _check_shape([len(row) for row in test.weights], len(graph))
            matrix = np.array(test.weights)
        _check_conditions(matrix, graph)
    except MalformedError as error:
        raise InputError(f"test.weights: {test.weights_file or 'the matrix'}: {error}.") from None
    forth, back = np.split(matrix[graph.arcs], 2)
    skews = (forth - back) / 2
    return (forth + back) / 2, skews if np.abs(skews).max(initial=0) > _ROUNDING else None


def _read(path: Path, ids: list[str]) -> Floats:
    """Read a matrix, and put its rows and columns in the order of `ids`.

    The file may have ids above the columns, beside the rows, or both. Without any, it must be in
    that order already.
    """
    if not path.suffix and not path.exists():
        hint = suggestion(path.name, WEIGHT_METHODS)
        raise InputError(f'test.weights = "{path.name}" is no file, nor a method. {hint}')
    rows, size = list(read_rows(read_text(path, MAX_GRAPH_BYTES)).values()), len(ids)
    above = rows.pop(0) if len(rows) == size + 1 else None
    beside = None
    has_corner = above is not None and len(above) == size + 1
    if len(rows) == size and (has_corner or max(map(len, rows)) == size + 1):
        beside, rows = [row[0] for row in rows], [row[1:] for row in rows]
    if above and beside:  # A spreadsheet leaves out the blank cells at the end of a row.
        rows = [row + [""] * (size - len(row)) for row in rows]
    _check_shape([len(row) for row in rows], size)
    above = above and above[has_corner:]
    row_order, column_order = _order(beside or above, ids), _order(above or beside, ids)
    fractions = [[_FRACTION.fullmatch(cell) for cell in row] for row in rows]
    matrix = numbers([["" if _FRACTION.fullmatch(cell) else cell for cell in row] for row in rows])
    if np.isnan(matrix).any():
        i, j = np.argwhere(np.isnan(matrix))[0]
        raise MalformedError(f"row {i + 1} holds {rows[i][j][:30]!r}, which is not a number")
    matrix += [[int(cell[1]) / int(cell[2]) if cell else 0 for cell in row] for row in fractions]
    return matrix[np.ix_(row_order, column_order)]


def _order(names: list[str] | None, ids: list[str]) -> list[int]:
    """Where each node of the graph stands in the file."""
    known = set(ids)
    places = {spelt_as(name, known): place for place, name in enumerate(names or ids)}
    for name in places:
        if name not in known:
            hint = suggestion(name, ids).rstrip(".?")
            raise MalformedError(f"{name[:40]!r} is no node of the graph. {hint}")
    for name in ids:
        if name not in places:
            raise MalformedError(f"node {name!r} is missing from the ids along its edges")
    return [places[name] for name in ids]


def _check_shape(lengths: list[int], size: int) -> None:
    if len(lengths) != size:
        raise MalformedError(f"it has {len(lengths)} rows, but the graph has {size} nodes")
    for row, length in enumerate(lengths, 1):
        if length != size:
            raise MalformedError(f"row {row} has {length} entries, but the graph has {size} nodes")


def _check_conditions(matrix: Floats, graph: Graph) -> None:
    ids, may_weigh = graph.ids, np.eye(len(graph), dtype=bool)
    may_weigh[graph.arcs] = True
    stray = np.argwhere((np.abs(matrix) > _ROUNDING) & ~may_weigh)
    if len(stray):
        i, j = stray[0]
        raise MalformedError(
            f"the entry in row {ids[i]!r} and column {ids[j]!r} is {matrix[i, j]:g}, but the graph "
            "does not link those nodes. Make it 0, or add the link"
        )
    for axis, line in ((1, "row"), (0, "column")):
        sums = matrix.sum(axis=axis)
        worst = int(np.abs(sums - 1).argmax())
        if abs(sums[worst] - 1) > _SUM_TOLERANCE:
            raise MalformedError(
                f"the {line} of node {ids[worst]!r} sums to {sums[worst]:.9g}. Each row and each "
                "column must sum to 1, to six decimals. A file may hold fractions, such as 1/3"
            )
    second = sigma2(matrix)
    if second > 1 - 1e-9:
        raise MalformedError(
            f"its second largest singular value, sigma2, is {second:.6g}. It must be below 1, or "
            "the nodes would never agree"
        )
