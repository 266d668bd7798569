"""A stored run as CSV."""

import csv
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain
from typing import TextIO

from dsprt.limits import MAX_NODES
from dsprt.results.tables import ResultTable, decision_table, trace_table
from dsprt_coordinator.storage.reader import StoredRun

Row = tuple[object, ...]


def inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula, whichever mark it splits cells at.

    >>> inert("=1+1"), inert("-7"), inert("a;@b")
    ("'=1+1", '-7', "a;'@b")
    """
    if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", text):
        return text
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@])", r"\1'", text)


def write_csv(rows: Iterable[Row], file: TextIO) -> None:
    """Floats are written so that they read back exactly."""
    csv.writer(file, lineterminator="\n").writerows(rows)


def decisions(run: StoredRun) -> ResultTable:
    return decision_table(run.plan, chain.from_iterable(run.trials()), run.alarms())


def trace(run: StoredRun) -> ResultTable:
    return trace_table(run.plan, run.samples())


def write_table(table: ResultTable, file: TextIO) -> None:
    safe = lru_cache(maxsize=MAX_NODES + 100)(inert)
    rows = (tuple(safe(cell) if type(cell) is str else cell for cell in row) for row in table.rows)
    write_csv(chain([tuple(table.types)], rows), file)
