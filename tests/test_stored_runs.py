"""Runs that earlier versions stored open whole. Never remake these files."""

import csv
import shutil
from pathlib import Path

import pytest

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
