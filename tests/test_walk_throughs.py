"""The three walk-throughs work as they are written."""

import csv
import os
import signal
from pathlib import Path

import pytest

from support import cli
from support.manual import DOCS, activated, blocks, save_files, shell


def follow(name):
    """Up to the containers, which tests/test_compose.py tries."""
    save_files(page := DOCS / name)
    return shell(*(block for block in blocks(page, "sh") if "docker" not in block))


def column(folder, name):
    rows = csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines())
    return [float(row[name]) for row in rows]


@pytest.mark.slow
@pytest.mark.long
def test_the_experiment():
    follow("experiment.md")
    assert "Latency" in Path("live/report.html").read_text()
    times = column("delay", "mean_stopping_time")
    assert times[0] == times[1] < times[2] < times[5]
    assert max(column("delay", "error_rate_high")) < 0.01
    times = column("loss", "mean_stopping_time")
    assert times[3] - times[0] < 1 < times[11] - times[8]
    assert "share of nodes undecided" in Path("crashes/sweep.svg").read_text()


@pytest.mark.slow
def test_the_own_method():
    assert "Warning" not in follow("own-method.md")
    assert len(cli.records("own-live")) == 600
    assert column("own-sweep", "error_rate") == pytest.approx([0.05] * 3, abs=0.015)


@pytest.mark.slow
def test_the_monitor(data):
    Path("pump.csv").symlink_to(data / "pump" / "11.csv")
    save_files(page := DOCS / "monitor.md")
    *offline, start, ask = blocks(page, "sh")
    said = shell(*offline)
    for part in ("vouch for 120 slots", "3,300 normal rows", "1 of 1 seen", "False alarms: 0"):
        assert part in said
    assert "Volume Flow" in Path("replay/report.html").read_text()
    terminal = cli.Background(["sh", "-ec", start], env=activated(), start_new_session=True)
    try:
        cli.wait_for(lambda: "Incident 1 was raised" in terminal.log, "the incident")
        cli.wait_for(lambda: '"raised"' in Path("watch/node-0.log").read_text(), "the action")
        said = shell(ask)
    finally:
        os.killpg(terminal.pid, signal.SIGTERM)
    assert "comes from sensor(s) 7 (Volume Flow RateRMS)" in said
    assert int(cli.export("watch", "--incidents")[0]["start_slot"]) > 10
