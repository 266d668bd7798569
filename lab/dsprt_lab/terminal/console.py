"""Print with rich. Nothing is read as markup, so users' text stays text."""

import json
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from dsprt.errors import printable
from dsprt.outputs.results.summary import Output

MAX_ROWS = 30
_WIDTH_OFF_TERMINAL = 120


def console(stderr: bool = False) -> Console:
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _WIDTH_OFF_TERMINAL
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def say(text: str = "", style: str | None = None) -> None:
    console().print(printable(text), style=style, soft_wrap=True)


def warn(warnings: Iterable[str], stderr: bool = False) -> None:
    for warning in warnings:
        console(stderr).print(printable(f"Warning: {warning}"), style="yellow", soft_wrap=True)


def print_json(output: Output) -> None:
    print(json.dumps(output.to_dict()))


def print_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], last: Sequence[str] = ()
) -> None:
    """Print at most MAX_ROWS rows, and then `last` in bold. The first column names each row."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(headings):
        table.add_column(heading, justify="right" if column else "left", overflow="fold")
    for row in rows[:MAX_ROWS]:
        table.add_row(*map(printable, row))
    if len(rows) > MAX_ROWS:
        table.add_row(f"and {len(rows) - MAX_ROWS:,} more", style="dim")
    if last:
        table.add_row(*last, style="bold")
    console().print(table)
