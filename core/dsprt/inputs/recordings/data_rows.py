"""Tell a recording's rows of data from its other lines, and match their cells to its columns."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from dsprt.common.plurals import counted
from dsprt.inputs.recordings.layout import Layout
from dsprt.inputs.recordings.lines import TextLine, extent, read_lines, split
from dsprt.inputs.recordings.problems import Problem, ProblemTally

_SUMMARY_ROW = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)

DataRow = tuple[int, list[str]]
"""A line's number, and its cells: none if they cannot be matched to columns."""


class DataRows:
    def __init__(self, layout: Layout, problems: ProblemTally, start_with_names: bool) -> None:
        """If rows `start_with_names`, of sensors or labels, one such as "total" is no summary."""
        self._layout, self._problems = layout, problems
        self._start_with_names = start_with_names

    def read(self, lines: Iterable[TextLine] | None = None) -> Iterator[DataRow]:
        """Those among these lines, or else those of the whole file."""
        layout, note = self._layout, self._problems.add
        header = layout.header.text if layout.header and layout.header.text[:1].isalpha() else None
        if lines is None:
            lines = read_lines(Path(layout.path), layout.encoding)
        for line in lines:
            if line.number < layout.first_line or line.is_comment or not line.text.strip():
                continue
            cells = split(line.text, layout.delimiter)
            if line.is_blank:
                note(Problem("row", "of bare separators", "skipped"), line.number)
            elif line.text == header or (cells and self._is_summary(cells)):
                note(Problem("row", "with a repeated header or a summary", "skipped"), line.number)
            elif len(cells) == layout.width:
                yield line.number, cells
            elif layout.least <= len(cells) and extent(cells) <= layout.width:
                yield line.number, cells + [""] * (layout.width - len(cells))
            else:
                fields = counted(layout.width, "field")
                note(Problem("row", f"without {fields}", "taken as missing"), line.number)
                yield line.number, []

    def _is_summary(self, cells: list[str]) -> bool:
        return not self._start_with_names and _SUMMARY_ROW.fullmatch(cells[0].strip()) is not None
