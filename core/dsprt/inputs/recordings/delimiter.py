"""Find what separates a table's cells."""

import re
from collections import Counter
from itertools import pairwise

from dsprt.errors import InputError
from dsprt.inputs.recordings.cells import is_missing_mark, is_number, is_quantity
from dsprt.inputs.recordings.lines import ONE_COLUMN, SPACES, TextLine, split
from dsprt.inputs.scenario import SourceSpec

_NAMED = {"tab": "\t", "space": SPACES}
_COMMA_NUMBER = re.compile(r"\s*[-+\N{MINUS SIGN}]?\d+(,\d+)?([^\d.,][^.,]*)?")
_TIME_WITH_COMMA = re.compile(r"\S*\d:\d\d:\d\d,\d+")
_YEAR_AND_COMMA = re.compile(r"[^\W\d_].* (19|20)\d\d,")
_LINES_COMPARED = 200
"""Only so many of the sample's last lines are searched for decimal commas."""


def find_delimiter(spec: SourceSpec, head: list[TextLine], body: list[TextLine]) -> str:
    """`head` is the start of the file, and `body` the part of it that is surely data."""
    if spec.delimiter:
        return _NAMED.get(spec.delimiter, spec.delimiter)
    texts = [_without_quoted(line) for line in body]
    for delimiter in ";|\t":
        inside = sum(delimiter in text.strip(delimiter) for text in texts)
        only_pads = delimiter == "\t" and all(",\t" in text for text in texts)
        if 2 * inside > len(texts) and not only_pads:
            # Where columns were aligned by hand, the number of tabs varies from row to row. Such a
            # file is split at any run of white space.
            ragged = len({text.strip().count("\t") for text in texts}) > 1
            lined_up = ragged and len({len(text.split()) for text in texts}) == 1
            return SPACES if delimiter == "\t" and lined_up else delimiter
    has_commas = any("," in text for text in texts)
    if has_commas and all(map(_is_comma_number, texts)):
        return _comma_or_decimal(spec, head, body)
    if spec.decimal != ".":
        found = _beside_decimal_commas(spec, head, body)
        if found:
            return found
    candidates = [",", SPACES, ONE_COLUMN, ";", "\t"]
    if not has_commas:
        candidates.remove(",")
    if spec.label is not None:
        # There must be several columns, so the word in `19.4 idle` is no unit.
        candidates = [mark for mark in candidates if mark in "".join(texts)] or candidates
    return max(candidates, key=lambda delimiter: _delimiter_score(head[0], body, delimiter))


def _without_quoted(line: TextLine) -> str:
    return re.sub(r'"[^"]*"', "0", line.text).strip(" ")


def _delimiter_score(first: TextLine, body: list[TextLine], delimiter: str) -> tuple[bool, float]:
    """Score a delimiter; higher is better.

    The first part says whether it splits the first line into a header that fits the data. The
    second is the share of the cells that are then numbers.
    """
    rows = [[cell for cell in split(line.text, delimiter) if cell.strip()] for line in body]
    share = sum(is_number(cell) for row in rows for cell in row) / max(1, sum(map(len, rows)))
    names = split(first.text, delimiter)
    is_header = len(names) == len(rows[-1]) > 1 and not any(map(is_number, names))
    return is_header and share > 0 and not re.search(r"[,(\[]", "".join(names)), share


def _is_comma_number(text: str) -> bool:
    return _COMMA_NUMBER.fullmatch(text) is not None and is_quantity(text)


def _counts_up(lines: list[TextLine]) -> bool:
    """Whether the lines start with row numbers."""
    starts = [re.match(r'[\s"]*([-+]?\d{1,20})', line.text) for line in lines]
    firsts = [int(start[1]) for start in starts if start]
    return len(firsts) == len(lines) > 2 and all(b == a + 1 for a, b in pairwise(firsts))


def _comma_or_decimal(spec: SourceSpec, head: list[TextLine], body: list[TextLine]) -> str:
    """Lines such as 23,5 are two whole numbers, or one number with a decimal comma."""
    if spec.decimal:
        return ONE_COLUMN if spec.decimal == "," else ","
    above = [line for line in head if not _is_comma_number(line.text)]
    if above:
        return "," if "," in above[-1].text or _counts_up(body) else ONE_COLUMN
    if _counts_up(body) or all(re.fullmatch(r"[01],[01]", line.text.strip()) for line in head):
        return ","
    line = next(line for line in head if "," in line.text)
    raise InputError(
        f"{spec.path}, line {line.number}: {line.text.strip()!r} may be one number or two. "
        'Set source.decimal = "," for one, or source.delimiter = "," for two.'
    )


def has_decimal_commas(text: str) -> bool:
    """Whether spaces could separate the cells, with each comma inside a number or a time."""
    words = [word for word in text.split() if "," in word and not _TIME_WITH_COMMA.fullmatch(word)]
    return bool(words) and all(re.search(r"\d,\d", word) and is_number(word) for word in words)


def _beside_decimal_commas(
    spec: SourceSpec, head: list[TextLine], body: list[TextLine]
) -> str | None:
    """The delimiter of lines such as `1 18,25 40,5`. None if commas are not used in this way."""
    headings = [line for line in head if line.number < body[0].number and _is_heading(line)]
    header = _without_quoted(headings[-1]) if headings else ""
    data = [line for line in head if not headings or line.number > headings[-1].number]
    texts = [_without_quoted(line) for line in data[-_LINES_COMPARED:]]
    spaced = [text for text in texts if "," in text and " " in text]
    fitting = [text for text in spaced if has_decimal_commas(text)]
    if 2 * len(fitting) <= len(spaced):
        return None
    commas = Counter(text.count(",") for text in texts)
    widths = Counter(len(text.split()) for text in texts)
    [(width, _)] = widths.most_common(1)
    [(usual_commas, _)] = commas.most_common(1)
    spaces_fit_better = spec.decimal or (usual_commas > 1 and len(header.split()) == width)
    if header.count(",") == usual_commas > 0 and not spaces_fit_better:
        return ","
    # A space may also group thousands, as in 1 234,5.
    is_one_number = all(map(is_quantity, texts))
    if is_one_number and (len(widths) > 1 or len(header.split()) == 1):
        return ONE_COLUMN
    header_fits = "," not in header and max(2, width - 1) <= len(header.split()) <= width
    only_spaces_line_up = len(commas) > 1 and len(widths) == 1
    if spec.decimal or usual_commas > 1 or header_fits or only_spaces_line_up:
        return SPACES
    if len(fitting) < len(texts) / 2 or all(map(_YEAR_AND_COMMA.search, fitting)):
        return None
    if all("," in text.split()[0] for text in fitting) and _counts_up(data):
        return ","
    is_spaced = _counts_up(data) if is_one_number else not _may_be_two_cells(fitting)
    if is_spaced:
        return SPACES
    line = next(line for line in data if has_decimal_commas(_without_quoted(line)))
    raise InputError(
        f"{spec.path}, line {line.number}: the comma in {line.text.strip()[:60]!r} may mark "
        'decimals or part two cells. Set source.delimiter = "space" for decimals, or "," for cells.'
    )


def _may_be_two_cells(texts: list[str]) -> bool:
    """Whether the digits beside the comma may belong to a name, a unit or a date.

    Examples are `room 1,20`, `5,20 bags`, and a date with its hour, `2024-01-01 8,20`.
    """
    if any(re.search(r"(^| )[^\W\d_]\S* +\d+,|^\d+,\d+ +[^\W\d_]", text) for text in texts):
        return True
    dated = [re.match(r"\d+[-/.]\d+[-/.]\d+ +(\d\d?),", text) for text in texts]
    hours = [int(match[1]) for match in dated if match]
    return len(hours) > 1 and 2 * sum(b == a + 1 for a, b in pairwise(hours)) >= len(hours)


def _is_heading(line: TextLine) -> bool:
    words = re.split(r"[\s,]+", line.text.strip())
    return not any(map(is_quantity, words)) and not is_missing_mark(words[-1] or words[0])
