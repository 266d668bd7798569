"""Each example runs as it is, from a copy of its folder."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import cli

EXAMPLES = cli.ROOT / "examples"
LOSS = ["--set", 'faults=[{kind="loss", rate=0.2}]']


def copied(name):
    return Path(shutil.copytree(EXAMPLES / name, "my copy"), "scenario.toml")


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*/*.py")), ids=lambda file: file.name)
def test_an_example_is_short_uses_public_names_and_passes_the_check(file):
    text = file.read_text()
    assert len(text.splitlines()) < 100
    assert set(re.findall(r"\bdsprt\S*", text)) <= {"dsprt", "dsprt.ArrayScheme):", "dsprt.Model):"}
    assert "Passed" in cli.dsprt("check", copied(file.parent.name)).stdout


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("rayleigh", []),
        ("quantised", ["--set", "test.thresholds=[8,8]"]),
        ("quantised", ["--set", "test.thresholds=[8,8]", "-q", 2, *LOSS]),
        pytest.param("quantised", [], marks=pytest.mark.slow),
        pytest.param("quantised", LOSS, marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_an_example_decides_the_same_live_and_simulated(name, flags):
    file = copied(name)
    live = cli.result_of("run", file, *flags, "--out", "live")
    cli.result_of("simulate", file, *flags, "--out", "simulated")
    assert (live["status"], live["decisions"]["undecided"]) == ("complete", 0)
    assert cli.records("live") == cli.records("simulated")


def test_the_rayleigh_example_keeps_wald_s_bound():
    assert (
        0.002
        < cli.result_of("simulate", copied("rayleigh"), "--trials", 20_000)["error_rate"]
        < 0.01
    )


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.long
def test_the_quantised_example_keeps_its_rate_and_more_bits_decide_sooner():
    script = copied("quantised").with_name("sweep.sh")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run(["sh", script, "--out", "bits"], env=os.environ | {"PATH": path}, check=True)
    rows = list(csv.DictReader(Path("bits/sweep.csv").read_text().splitlines()))
    delays = [float(row["mean_stopping_time"]) for row in rows]
    assert delays[0] > delays[1] > delays[-1] == pytest.approx(11.7, rel=0.05)
    assert all(
        0.008 <= float(row["error_rate"]) <= 0.012 for row in rows if row["test.params.bits"] == "4"
    )
