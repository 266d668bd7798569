"""Find the stored run that a user means, and export its tables as CSV."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import TextIO

import click
import numpy as np

from dsprt.errors import InputError, printable
from dsprt.limits import MAX_NODES
from dsprt.outputs.results.tables import ResultTable, decision_table, incident_table, trace_table
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.readings import StoredReadings
from dsprt_coordinator.storage.schema import FILE_NAME

CsvRow = tuple[object, ...]


def open_run(folder: Path) -> StoredRun:
    """Open the run in this folder or, if it is a folder of runs, the one that started last.

    Raises InputError.
    """
    inside = [] if (folder / FILE_NAME).exists() else sorted(folder.glob(f"*/{FILE_NAME}"))
    if inside:
        folder = _newest([file.parent for file in inside])
        _tell(f"Note: taking the newest run there, {folder}.")
    run = StoredRun(folder)
    for warning in run.warnings:
        _tell(f"Warning: {warning}")
    return run


def _newest(folders: list[Path]) -> Path:
    """The run with the latest stored start time. File times are not used: copying changes them."""
    starts, errors = [], []
    for folder in folders:
        try:
            with StoredRun(folder) as run:
                starts.append((run.started_at, folder, run.id))
        except InputError as error:
            errors.append(error)
    if not starts:
        raise errors[-1]
    for problem in errors:
        _tell(f"Warning: {problem} It is passed over, though it may be the newest.")
    last, newest, its_id = max(starts)
    # Early versions stored the time only to the second.
    for started, folder, run_id in starts:
        if run_id != its_id and started == last:
            _tell(f"Warning: {folder} started in the same second, and may be newer than {newest}.")
    return newest


def _tell(text: str) -> None:
    click.echo(printable(text), err=True)


def escape_formula(text: str) -> str:
    """Text that a spreadsheet will not take for a formula, whichever mark it splits cells at.

    >>> escape_formula("=1+1"), escape_formula("-7"), escape_formula("a;@b")
    ("'=1+1", '-7', "a;'@b")
    """
    if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", text):
        return text
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@])", r"\1'", text)


def write_csv(rows: Iterable[CsvRow], file: TextIO) -> None:
    """Floats are written so that they read back exactly."""
    csv.writer(file, lineterminator="\n").writerows(rows)


def decisions(run: StoredRun) -> ResultTable:
    return decision_table(run.plan, chain.from_iterable(run.trials()), run.alarms())


def incidents(run: StoredRun) -> ResultTable:
    if not run.plan.scenario.is_monitor:
        raise InputError(
            f"{run.folder} has no incidents, since it is no monitor. A monitor has test.rule = "
            '"cusum" and trials = 0.'
        )
    return incident_table(run.incidents())


def trace(run: StoredRun) -> ResultTable:
    return trace_table(run.plan, run.samples())


def links(run: StoredRun) -> ResultTable:
    """Each direction as its receiver saw it. A message that came late did arrive."""
    ids = run.plan.graph.ids
    period_s = float(run.plan.scenario.clock.period)
    ends = defaultdict(list)
    for life in run.counters() if run.is_live else ():
        for end in life.links:
            if end.neighbour in run.plan.links.hears[life.node]:
                ends[end.neighbour, life.node].append(end)
    rows = []
    for (sender, receiver), own in sorted(ends.items()):
        expected = sum(end.expected for end in own)
        trips = sum(end.round_trips for end in own)
        delay_s = sum(end.round_trip_sum_s for end in own) / trips / 2 if trips else None
        if delay_s and period_s:  # These were still on their way when the run ended.
            expected -= int(delay_s / period_s) * run.plan.scenario.test.q
        if expected > 0:
            share = min(1.0, sum(end.heard + end.late for end in own) / expected)
            row = ids[sender], ids[receiver], round(share, 6), delay_s and round(delay_s, 6)
            rows.append((*row, expected))
    if not rows:
        raise InputError(f"{run.folder} has measured no link. That takes a live run with links.")
    if not period_s:
        _tell("Note: the run had no clock.period, so its delays include waiting for a core.")
    types = {"src": str, "dst": str, "pdr": float, "delay": float, "messages": int}
    return ResultTable(types, iter(rows))


def reading_rows(stored: StoredReadings, period_s: float) -> Iterator[CsvRow]:
    """The header, and each slot. Its time is the median of the nodes', as a clock may be wrong."""
    yield "time", *map(escape_formula, stored.ids)
    time_s = math.nan
    for block in stored.blocks():
        known = (~np.isnan(block.times)).sum(axis=1)
        medians_s = np.sort(block.times)[np.arange(len(known)), known // 2]
        for own_s, readings in zip(medians_s.tolist(), block.readings.tolist(), strict=True):
            time_s = time_s + period_s if math.isnan(own_s) else own_s
            time = None if math.isnan(time_s) else datetime.fromtimestamp(time_s + 5e-4, UTC)
            cells = (None if math.isnan(reading) else reading for reading in readings)
            yield time and time.isoformat("T", "milliseconds"), *cells


def write_table(table: ResultTable, file: TextIO) -> None:
    safe = lru_cache(maxsize=MAX_NODES + 100)(escape_formula)
    rows = (tuple(safe(cell) if type(cell) is str else cell for cell in row) for row in table.rows)
    write_csv(chain([tuple(table.types)], rows), file)
