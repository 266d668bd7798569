"""From a file to lines, and from a line to cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from dsprt.errors import InputError
from dsprt.inputs.recordings.cells import SPREADSHEET_ERROR
from dsprt.inputs.text.encodings import open_text
from dsprt.limits import MAX_LINE_CHARS, MAX_RECORDING_BYTES

SPACES = " "
ONE_COLUMN = "\n"
"""Two special delimiters: SPACES splits at any run of white space, and ONE_COLUMN never splits."""

_COMMENT_MARKS = ("#", "%", "//", "```")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])\s*"[^"]*$')
_MAX_LINES_IN_CELL = 8
"""A quote that is not closed within this many lines is a stray one, and joins no lines."""
_SMALL_PAGE_CHARS = 2**14
"""For reading line by line, where the caller often wants only the first few."""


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
    """Stream a file's lines."""
    for first, text in read_pages(path, encoding, _SMALL_PAGE_CHARS):
        yield from lines_of(first, text)


def read_pages(path: Path, encoding: str | None, chars: int) -> Iterator[tuple[int, str]]:
    """Stream a file in pages of whole lines, each with the number of its first line."""
    first = 1
    with open_text(path, MAX_RECORDING_BYTES, encoding) as file:
        while text := file.read(chars):
            for _ in range(_MAX_LINES_IN_CELL + 1):  # A page must not end inside a quoted cell.
                text += file.readline(MAX_LINE_CHARS)
                if len(text) - text.rfind("\n", 0, -1) > MAX_LINE_CHARS:
                    number = first + text.count("\n", 0, -1)
                    raise InputError(
                        f"{path}, line {number} is longer than the limit, "
                        f"{MAX_LINE_CHARS:,} characters."
                    )
                if not text.count('"') % 2:
                    break
            yield first, text.removesuffix("\n")
            first += text.count("\n")


def lines_of(first: int, page: str) -> Iterator[TextLine]:
    """A page's lines, joining those that a line break inside a quoted cell has split."""
    # A logger that lost power leaves zero bytes. Files that were concatenated keep their byte-order
    # marks and end-of-file characters. All of these are stripped.
    texts = (text.strip("\0\x1a\ufeff") for text in page.split("\n"))
    lines = map(TextLine, count(first), texts)
    ahead: deque[TextLine] = deque()
    while line := ahead.popleft() if ahead else next(lines, None):
        if _opens_cell(line.text) and not line.is_comment:
            ahead.extend(islice(lines, _MAX_LINES_IN_CELL - len(ahead)))
            closing = next((i for i, later in enumerate(ahead) if '"' in later.text), None)
            if closing is not None and ahead[closing].text.count('"') % 2:
                rest = [ahead.popleft().text for _ in range(closing + 1)]
                line = TextLine(line.number, " ".join([line.text, *rest]))
        yield line


def _opens_cell(text: str) -> bool:
    return bool(text.count('"') % 2 and _OPEN_QUOTE.search(text))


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
    length = len(cells)
    while length and not cells[length - 1].strip(" \t,;"):
        length -= 1
    return length
