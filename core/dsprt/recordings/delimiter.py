"""Find what separates a table's cells."""

import re
from itertools import pairwise

from dsprt.errors import InputError
from dsprt.recordings.cells import is_number
from dsprt.recordings.lines import ONE_COLUMN, SPACES, Line, split
from dsprt.scenario import SourceSpec

_NAMED = {"tab": "\t", "space": SPACES}
_COMMA_NUMBER = re.compile(r"\s*(-?\d+)(,\d+)?\s*")


def find_delimiter(spec: SourceSpec, head: list[Line], body: list[Line]) -> str:
    """`head` is the start of the file, and `body` the part of it that is surely data."""
    if spec.delimiter:
        return _NAMED.get(spec.delimiter, spec.delimiter)
    texts = [re.sub(r'"[^"]*"', "0", line.text).strip(" ") for line in body]
    for delimiter in ";|\t":
        inside = sum(delimiter in text.strip(delimiter) for text in texts)
        only_pads = delimiter == "\t" and all(",\t" in text for text in texts)
        if 2 * inside > len(texts) and not only_pads:
            # Columns lined up by eye use as many tabs as each row needs.
            ragged = len({text.strip().count("\t") for text in texts}) > 1
            lined_up = ragged and len({len(text.split()) for text in texts}) == 1
            return SPACES if delimiter == "\t" and lined_up else delimiter
    if all(_COMMA_NUMBER.fullmatch(text) for text in texts) and any("," in t for t in texts):
        return _comma_or_decimal(spec, head, body)
    candidates = [",", SPACES, ONE_COLUMN, ";", "\t"]
    if not any("," in text for text in texts):
        candidates.remove(",")
    return max(candidates, key=lambda delimiter: _fit(head[0], body, delimiter))


def _fit(first: Line, body: list[Line], delimiter: str) -> tuple[bool, float]:
    """Whether the first line agrees on several columns, and the share of cells that are numbers."""
    rows = [[cell for cell in split(line.text, delimiter) if cell.strip()] for line in body]
    share = sum(is_number(cell) for row in rows for cell in row) / max(1, sum(map(len, rows)))
    names = split(first.text, delimiter)
    is_header = len(names) == len(rows[-1]) > 1 and not any(map(is_number, names))
    return is_header and share > 0 and not re.search(r"[,(\[]", "".join(names)), share


def _comma_or_decimal(spec: SourceSpec, head: list[Line], body: list[Line]) -> str:
    """Lines such as 23,5 are two whole numbers, or one number with a decimal comma."""
    if spec.decimal:
        return ONE_COLUMN if spec.decimal == "," else ","
    above = [line for line in head if not _COMMA_NUMBER.fullmatch(line.text)]
    firsts = [int(line.text.split(",")[0].strip('" ')) for line in body]
    counts_up = len(body) > 2 and all(b == a + 1 for a, b in pairwise(firsts))
    if above:
        return "," if "," in above[-1].text or counts_up else ONE_COLUMN
    if counts_up or all(re.fullmatch(r"[01],[01]", line.text.strip()) for line in head):
        return ","
    line = next(line for line in head if "," in line.text)
    raise InputError(
        f"{spec.path}, line {line.number}: {line.text.strip()!r} may be one number or two. "
        'Set source.decimal = "," for one, or source.delimiter = "," for two.'
    )
