"""Graph files that are rows of cells: edge lists, adjacency lists and matrices, and positions."""

import math
import re

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.inputs.graphs.generators import check_size
from dsprt.inputs.graphs.matrix import numbers, read_matrix
from dsprt.inputs.graphs.raw_graph import MalformedError, RawGraph
from dsprt.inputs.recordings.cells import is_number
from dsprt.inputs.recordings.delimiter import has_decimal_commas
from dsprt.inputs.recordings.lines import SPACES, TextLine, extent, split
from dsprt.inputs.text.spelling import one_spelling

CellsByLine = dict[int, list[str]]
"""Cells by line number."""

_ARROW = re.compile(r"\s*(?:--|<?->)\s*|\s+-\s+")
_DIRECTED = re.compile(r'(?<!<)->|[,;\t]"?directed\b', re.IGNORECASE)
_BOTH_WAYS = re.compile("<->")
_TRAILING_COMMENT = re.compile(r"\s(#|//|\{).*")
_ENDS = re.compile(
    r"(source|src|from|start|target|tgt|dst|dest|destination|to|end|[uvij]|node.?(1|2|a|b)?)(.?id)?",
    re.IGNORECASE,
)
_EARTH_RADIUS_M = 6_371_000


def read_table(text: str, radius: float | None) -> RawGraph:
    rows = read_rows(text)
    if all(_is_bare_header(cells) for cells in rows.values()):
        raise MalformedError("it holds no graph")
    if radius is not None:
        return _positions(rows, radius)
    return read_matrix(list(rows.values())) or _edge_list(rows, text)


def _is_bare_header(cells: list[str]) -> bool:
    """Whether a row is surely a header, even with no rows below it.

    It accepts fewer names than `_take_header`, because a file of just `u v` is a graph of one link.
    """
    return [cell.casefold() for cell in cells[:2]] in (["source", "target"], ["from", "to"])


def read_rows(text: str) -> CellsByLine:
    lines = [TextLine(number, line) for number, line in enumerate(text.split("\n"), 1)]
    texts = {
        line.number: _TRAILING_COMMENT.sub("", line.text).rstrip(" ;")
        for line in lines
        if not (line.is_blank or line.is_comment or line.text.startswith("sep="))
    }
    marks = (mark for mark in ";\t," if 2 * sum(mark in t for t in texts.values()) > len(texts))
    delimiter = next(marks, SPACES)
    if delimiter == "," and all(_is_spaced(line) for line in texts.values() if "," in line):
        delimiter = SPACES
    rows = {}
    for number, line in texts.items():
        cells = split(line, delimiter) if delimiter in line else re.split(r"[,;\s]+", line.strip())
        if delimiter == SPACES and _ARROW.search(line):
            cells = split(_ARROW.sub(" ", line), SPACES)
        rows[number] = [cell.strip() for cell in cells[: extent(cells)]]
    usual = one_spelling(cell for cells in rows.values() for cell in cells)
    return {number: [usual[cell] for cell in cells] for number, cells in rows.items() if cells}


def _is_spaced(line: str) -> bool:
    """Whether spaces separate the cells and the commas are decimal marks, as in `a b 0,5`.

    In `room 1,2`, by contrast, the comma separates two nodes.
    """
    words = line.split()
    return has_decimal_commas(line) and (len(words) > 2 or 1 < len(words) == line.count(","))


def _lines_with(mark: re.Pattern[str], text: str) -> set[int]:
    return {
        number
        for number, line in enumerate(text.split("\n"), 1)
        if mark.search(_TRAILING_COMMENT.sub("", line))
    }


def _edge_list(rows: CellsByLine, text: str) -> RawGraph:
    """A line gives a direction by an arrow, or in a field as Gephi writes it."""
    directed, both_ways = _lines_with(_DIRECTED, text), _lines_with(_BOTH_WAYS, text)
    ends = _take_header(rows)
    firsts = {cells[0] for cells in rows.values()}
    extras = [cell for cells in rows.values() for cell in cells[2:]]
    widths = {len(cells) for cells in rows.values()}
    raw = RawGraph()
    if ends is None and extras and firsts >= set(extras) and len(widths) > 1 and widths != {2, 3}:
        for cells in rows.values():  # An adjacency list: a node, then its neighbours.
            raw.nodes.append(cells[0])
            raw.links += [(cells[0], other) for other in cells[1:]]
        return raw
    one, other = ends or (0, 1)
    for number, cells in rows.items():
        if len(cells) == 1:
            raw.nodes += cells
        elif len(cells) > other and cells[one] and cells[other]:
            raw.nodes += (cells[one], cells[other])
            link = cells[one], cells[other]
            if number in both_ways:
                raw.arcs += [link, link[::-1]]
            else:
                (raw.arcs if number in directed else raw.links).append(link)
        else:
            raise MalformedError(f"line {number} does not name two nodes")
    if extras:
        raw.notes.append("fields beside the two nodes are ignored; test.weights sets the weights")
    return raw


def _take_header(rows: CellsByLine) -> tuple[int, int] | None:
    """Remove a header and any title above it. Returns the fields that hold a link's two ends."""
    numbers = list(rows)
    for position, number in enumerate(numbers[: min(5, len(numbers) - 1)]):
        cells, below = rows[number], [rows[later] for later in numbers[position + 1 :]]
        if len(cells) < 2 or any(cell in row for cell in cells[:2] for row in below):
            continue
        ends = [field for field, cell in enumerate(cells) if _ENDS.fullmatch(cell)]
        words_above_numbers = any(
            not is_number(cell) and all(is_number(row[field]) for row in below if field < len(row))
            for field, cell in enumerate(cells[: len(below[0])])
        )
        if len(ends) == 2 or words_above_numbers:
            for above in numbers[: position + 1]:
                del rows[above]
            return (ends[0], ends[1]) if len(ends) == 2 else (0, 1)
    return None


def _positions(rows: CellsByLine, radius: float) -> RawGraph:
    """Rows of `x y`, `id x y` or `id x y z`. A header may name the fields, or `lat` and `lon`."""
    header: list[str] = []
    while len(rows) > 1 and sum(map(is_number, rows[min(rows)])) < 2:
        header = [re.sub(r"[\s_(\[].*", "", cell.casefold()) for cell in rows.pop(min(rows))]
    table = list(rows.values())
    check_size("The file of positions", len(table), 0)
    lat_lon_fields = [
        i for name in ("lat", "lon") for i, cell in enumerate(header) if cell[:3] == name
    ]
    fields = lat_lon_fields or [
        field for field, cell in enumerate(header) if cell in ("x", "y", "z")
    ]
    if len(fields) < 2:
        first_is_id = all(row[0].isdigit() or not is_number(row[0]) for row in table)
        fields = list(range(int(len(table[0]) > 2 and first_is_id), len(table[0])))[:3]
    for number, cells in rows.items():
        if len(fields) < 2 or not all(f < len(cells) and is_number(cells[f]) for f in fields):
            raise MalformedError(f"line {number} is not a position, which network.radius asks for")
    names = [str(n) if 0 in fields else row[0] for n, row in enumerate(table)]
    twice = [name for name in names if names.count(name) > 1]
    if twice:
        raise MalformedError(f"node {twice[0]!r} has two positions")
    points = numbers([[row[field] for field in fields] for row in table])
    on_map = points[:, :2]
    if len(lat_lon_fields) == 2:
        lat, lon = points.T * (math.pi / 180)
        on_map = np.column_stack((np.unwrap(lon) * np.cos(lat.mean()), lat))
        around = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)
        points = _EARTH_RADIUS_M * np.column_stack((*around, np.sin(lat)))
    near = np.linalg.norm(points[:, None] - points, axis=2) <= radius * (1 + 1e-12)
    pairs = zip(*np.nonzero(np.triu(near, 1)), strict=True)
    return RawGraph(names, [(names[i], names[j]) for i, j in pairs], points=_in_square(on_map))


def _in_square(points: Floats) -> list[tuple[float, float]]:
    """Scaled and moved to fill the unit square. It is empty if a point is not a number."""
    if not np.isfinite(points).all():
        return []
    centred = points - (points.min(axis=0) / 2 + points.max(axis=0) / 2)
    scaled = centred / (np.abs(centred).max() or 1) / 2 + 0.5
    return [(x, y) for x, y in scaled.round(4).tolist()]
