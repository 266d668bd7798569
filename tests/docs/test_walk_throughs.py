"""The three walk-throughs work as they are written."""

import csv
import os
import signal
from pathlib import Path

import pytest

from support import cli, monitors
from support.manual import DOCS, activated, blocks, save_files, shell


def follow(name):
    """Up to the containers, which tests/lab/test_compose.py tries."""
    save_files(page := DOCS / name)
    return shell(*(block for block in blocks(page, "sh") if "docker" not in block))


def column(folder, name):
    rows = csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines())
    return [float(row[name]) for row in rows]


@pytest.mark.slow
@pytest.mark.long
def test_the_experiment():
    assert "sd on links.csv: 12 nodes" in follow("walk-throughs/fault-experiment.md")
    assert "Latency" in Path("live/report.html").read_text()
    times = column("delay", "mean_stopping_time")
    assert times[0] == times[1] < times[2] < times[5]
    assert max(column("delay", "error_rate_high")) < 0.01
    times = column("loss", "mean_stopping_time")
    assert times[3] - times[0] < 1 < times[11] - times[8]
    assert "share of nodes undecided" in Path("crashes/sweep.svg").read_text()


@pytest.mark.slow
def test_the_own_method():
    assert "Warning" not in follow("walk-throughs/own-method.md")
    assert len(cli.records("own-live")) == 600
    assert column("own-sweep", "error_rate")[::4] == pytest.approx([0.05] * 3, abs=0.015)
    estimates = column("own-sweep", "estimated_error_rate")
    assert estimates == pytest.approx(column("own-sweep", "rate"), rel=0.5)
    figure = Path("own-sweep/sweep.svg").read_text()
    assert all(text in figure for text in ("real error rate", "bytes per node", "10⁻⁶", "Quiet"))


@pytest.mark.slow
def test_the_monitor():
    save_files(page := DOCS / "walk-throughs/monitor.md")
    start, warm, ask, init, deploy = blocks(page, "sh")
    terminal = cli.Background(["sh", "-ec", start], env=activated(), start_new_session=True)
    log = Path("demo/node-kitchen.log")
    try:
        cli.wait_for(lambda: "Live page" in terminal.log, "the page's address")
        assert "127.0.0.1:7780" in terminal.log, "another program has the page's usual port"
        cli.wait_for(lambda: monitors.get("127.0.0.1", "/health")[1].count(b'"normal": [') == 3)
        cli.wait_for(lambda: log.exists() and '"well"' in log.read_text(), "the first message")
        shell(warm)
        cli.wait_for(lambda: '"raised"' in log.read_text(), "the action")
        said = shell(ask)
        cli.wait_for(lambda: '"reason": "learned"' in log.read_text(), "the new normal")
    finally:
        os.killpg(terminal.pid, signal.SIGTERM)
    assert "cellar reads 19 °C, above its normal range" in said.replace("\\u00b0", "°")
    said = shell(init, deploy.partition("ssh ")[0])
    assert all(line in " ".join(said.split()) for line in deploy.splitlines()[-3:])
