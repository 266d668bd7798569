"""From a file to lines, and from a line to cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dsprt.errors import InputError
from dsprt.limits import MAX_LINE_CHARS, MAX_RECORDING_BYTES
from dsprt.recordings.cells import SPREADSHEET_ERROR
from dsprt.text.encodings import open_text

SPACES = " "
ONE_COLUMN = "\n"
"""Two special delimiters: SPACES splits at any run of white space, and ONE_COLUMN never splits."""

_COMMENT_MARKS = ("#", "%", "//", "```")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])\s*"[^"]*$')
_MAX_LINES_IN_CELL = 8


class TextLine(NamedTuple):
    number: int
    text: str

    @property
    def is_blank(self) -> bool:
        return not self.text.strip(" \t,;|\xa0")

    @property
    def is_comment(self) -> bool:
        text = self.text.lstrip()
        return text.startswith(_COMMENT_MARKS) and not SPREADSHEET_ERROR.match(text)


def read_lines(path: Path, encoding: str | None) -> Iterator[TextLine]:
    """Stream a file's lines, joining those that a line break inside a quoted cell has split."""
    lines = _physical_lines(path, encoding)
    ahead: deque[TextLine] = deque()
    while line := ahead.popleft() if ahead else next(lines, None):
        if line.text.count('"') % 2 and _OPEN_QUOTE.search(line.text) and not line.is_comment:
            ahead.extend(islice(lines, _MAX_LINES_IN_CELL - len(ahead)))
            closing = next((i for i, later in enumerate(ahead) if '"' in later.text), None)
            if closing is not None and ahead[closing].text.count('"') % 2:
                rest = [ahead.popleft().text for _ in range(closing + 1)]
                line = TextLine(line.number, " ".join([line.text, *rest]))
        yield line


def _physical_lines(path: Path, encoding: str | None) -> Iterator[TextLine]:
    with open_text(path, MAX_RECORDING_BYTES, encoding) as file:
        for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_CHARS), ""), 1):
            if len(text) == MAX_LINE_CHARS:
                limit = f"the limit, {MAX_LINE_CHARS:,} characters"
                raise InputError(f"{path}, line {number} is longer than {limit}.")
            # A logger that lost power leaves zero bytes. Files that were concatenated keep their
            # byte-order marks and end-of-file characters. All of these are stripped.
            yield TextLine(number, text.strip("\n\0\x1a\ufeff"))


def split(text: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes. Padding may remain."""
    if delimiter == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(text)]
    if delimiter == ONE_COLUMN:
        return [text.strip().strip('"')]
    if '"' in text:
        try:
            return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return []
    return text.split(delimiter)


def extent(cells: list[str]) -> int:
    """How many cells a row has, once trailing separators of any kind are left out."""
    count = len(cells)
    while count and not cells[count - 1].strip(" \t,;"):
        count -= 1
    return count
