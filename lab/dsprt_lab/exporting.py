"""A stored run as CSV."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TextIO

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


def decisions(run: StoredRun) -> Iterator[Row]:
    """One row for each trial and node or, for a monitor, for each alarm."""
    ids = [inert(name) for name in run.plan.graph.ids]
    common = "trial", "node", "decision", "stopping_time", "statistic"
    if run.plan.scenario.is_monitor:
        yield (*common, "alarm", "seconds")
        counts: Counter[int] = Counter()
        for alarm in run.alarms():
            counts[node := alarm.node] += 1
            yield 1, ids[node], "h1", alarm.slot, alarm.statistic, counts[node], alarm.seconds
        return
    yield (*common, "reason", "first_row")
    first_row = (run.plan.scenario.sensor(run.plan.graph.ids[0]).source.rows or (1, 1))[0]
    for outcomes in run.trials():
        for one in outcomes:
            row = None if run.plan.rows is None else first_row + one.offset
            reason = one.reason and inert(one.reason)
            yield one.trial, ids[one.node], one.decision, one.slot, one.statistic, reason, row


def trace(run: StoredRun) -> Iterator[Row]:
    ids = [inert(name) for name in run.plan.graph.ids]
    yield "trial", "slot", "node", "llr", "statistic"
    for sample in run.samples():
        yield sample.trial, sample.slot, ids[sample.node], sample.llr, sample.statistic
