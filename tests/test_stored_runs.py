"""Runs that earlier versions stored open whole. Never remake these files."""

import csv
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from dsprt_coordinator.storage.reader import StoredRun
from support import cli


@pytest.mark.parametrize("version", [1])
def test_a_stored_run_opens(version):
    original = cli.ROOT / "tests" / "stored" / f"format-{version}"
    shutil.copytree(original, "run")
    for name, flags in (("decisions.csv", []), ("trace.csv", ["--trace"])):
        expected = list(csv.DictReader((original / name).read_text().splitlines()))
        found = cli.export("run", *flags)
        assert [{key: row[key] for key in expected[0]} for row in found] == expected
    cli.dsprt("report", "run")
    page = Path("run/report.html").read_text()
    assert all(part in page for part in ("degraded", "SIGKILL", "loss of 20%", "cut on 0 - 1"))


def test_a_counter_that_a_stored_run_lacks_has_its_default():
    shutil.copytree(cli.ROOT / "tests/stored/format-1", "run")
    with StoredRun("run") as run:
        whole = run.counters()
    with closing(sqlite3.connect("run/run.sqlite")) as connection, connection:
        connection.execute("UPDATE counters SET json = json_remove(json, '$.slots', '$.applied')")
    with StoredRun("run") as run:
        assert run.counters() == [replace(life, slots=0, applied={}) for life in whole] != whole
