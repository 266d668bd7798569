"""Runs that earlier versions stored open whole. Never remake these files."""

import csv
import os
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from dsprt.outputs.wire.records import HealthChange
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.store import Store
from dsprt_coordinator.storage.summarise import summarise
from support import cli


@pytest.mark.parametrize(
    ("version", "shown"),
    [
        (1, ["degraded", "SIGKILL", "loss of 20%", "cut on 0 - 1"]),
        (2, ["stuck reading of 99", "out of range"]),
        (3, ["In an incident since", "Sensor 1", "Sensor 2"]),
        (4, ["bias"]),
    ],
)
def test_a_stored_run_opens(version, shown):
    original = cli.ROOT / "tests" / "stored" / f"format-{version}"
    shutil.copytree(original, "run")
    for name, flags in (("decisions.csv", []), ("trace.csv", ["--trace"])):
        expected = list(csv.DictReader((original / name).read_text().splitlines()))
        found = cli.export("run", *flags)
        assert [{key: row[key] for key in expected[0]} for row in found] == expected
    cli.dsprt("report", "run")
    page = Path("run/report.html").read_text()
    assert all(part in page for part in shown)


def test_a_stored_run_of_format_3_has_its_incidents(monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    shutil.copytree(cli.ROOT / "tests/stored/format-3", "run")
    assert cli.dsprt("export", "run", "--incidents").stdout == Path("run/incidents.csv").read_text()


def test_a_stored_run_of_format_4_has_its_readings_and_is_replayed():
    shutil.copytree(cli.ROOT / "tests/stored/format-4", "run")
    assert cli.dsprt("export", "run", "--readings").stdout == Path("run/readings.csv").read_text()
    cli.dsprt("simulate", "--replay", "run", "--out", "again")
    assert cli.records("again") == cli.records("run")


def test_a_counter_that_a_stored_run_lacks_has_its_default():
    shutil.copytree(cli.ROOT / "tests/stored/format-1", "run")
    with StoredRun("run") as run:
        whole = run.counters()
    with closing(sqlite3.connect("run/run.sqlite")) as connection, connection:
        connection.execute("UPDATE counters SET json = json_remove(json, '$.slots', '$.applied')")
    with StoredRun("run") as run:
        assert run.counters() == [replace(life, slots=0, applied={}) for life in whole] != whole


def test_a_sink_that_resumes_a_run_of_format_1_migrates_it():
    shutil.copytree(cli.ROOT / "tests/stored/format-1", "run")
    before, change = cli.export("run"), HealthChange(5, 0, "silent", True, None)
    with closing(Store(Path("run"))) as store:
        store.commit([change])
    with StoredRun("run") as run:
        assert (list(run.health_changes()), run.one("PRAGMA user_version")) == ([change], (4,))
    assert cli.export("run") == before


def test_a_stored_run_of_format_2_has_its_sensors_troubles():
    shutil.copytree(cli.ROOT / "tests/stored/format-2", "run")
    with StoredRun("run") as run:
        [spell] = summarise(run).sensor_troubles
    assert (spell.id, spell.trouble, spell.since_slot, spell.until_slot) == (
        "1",
        "out of range",
        3,
        16,
    )


MISSING_LOG = "run.sqlite-wal is missing"


def leave_with_a_log(how):
    """Make a run in `run` whose records are in its write-ahead log. Returns its exported rows."""
    address = f"{cli.own_host()}:7770"
    flags = ["--topology", "line:2", "--scheme", "sd", "--trials", 0, "--set", "clock.period=20ms"]
    coordinator = cli.start("coordinator", *flags, "--listen", address)
    sink = cli.start("sink", "--coordinator", address, "--out", "run")
    for name in "01":
        cli.start("node", "--id", name, "--coordinator", address)
    cli.wait_for_trial("run", 2)
    with StoredRun("run") as reader:
        assert reader.warnings == []
        if how == "killed":
            sink.kill()
        else:
            coordinator.send_signal(signal.SIGINT)
        sink.wait(cli.PATIENCE_S)
    return cli.export("run")


def copy(folder, *endings):
    Path(folder).mkdir()
    for ending in endings:
        shutil.copy(f"run/run.sqlite{ending}", folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("how", ["killed", "stopped with a reader open"])
def test_a_copy_without_its_log_says_so_every_time(how):
    rows = leave_with_a_log(how)
    assert rows
    assert cli.export(copy("whole", "", "-wal")) == rows
    assert cli.dsprt("export", "whole").stderr == ""
    copy("alone", "")
    for command in ("export", "report", "export"):
        assert MISSING_LOG in cli.dsprt(command, "alone").stderr
    assert MISSING_LOG in Path("alone/report.html").read_text()
    with StoredRun("alone") as run:
        assert MISSING_LOG in summarise(run).warnings[0]
    Path("alone/run.sqlite-wal").touch()  # Other programs make an empty one when they open it.
    assert MISSING_LOG in cli.dsprt("export", "alone").stderr


def test_a_whole_run_gets_no_warning_about_its_log():
    cli.dsprt("simulate", "--trials", 3, "--out", "finished")
    with closing(sqlite3.connect("finished/run.sqlite")) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
    with StoredRun("finished") as run:
        assert run.warnings == []
    Path("begun").mkdir()
    with closing(Store(Path("begun"))) as store:
        store.create(run.plan, 1, "live")
        assert cli.dsprt("export", "begun").stderr == ""
    assert cli.dsprt("export", "begun").stderr == ""


@pytest.mark.slow
def test_a_run_opens_on_a_read_only_mount_with_any_of_its_side_files():
    unshare = cli.tool("unshare", root=True)
    if subprocess.run([unshare, "--mount", "true"]).returncode:
        pytest.skip("needs the right to mount")

    def read_only(command, folder):
        script = f'mount --bind -o ro {folder} {folder} && exec "$@"'
        words = [unshare, "--mount", "sh", "-c", script, "sh", *cli.DSPRT, command, folder]
        done = subprocess.run(words, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    leave_with_a_log("killed")
    whole = cli.dsprt("export", "run").stdout
    for folder in (copy("all", "", "-wal", "-shm"), copy("log", "", "-wal")):
        done = read_only("export", folder)
        assert (done.stdout, done.stderr) == (whole, "")
    Path(copy("emptied", ""), "run.sqlite-wal").touch()
    for folder in (copy("alone", ""), copy("index", "", "-shm"), "emptied"):
        assert MISSING_LOG in read_only("export", folder).stderr
    assert read_only("report", "log").stdout == "log-report.html\n"
    assert "Trajectories" in Path("log-report.html").read_text()


def test_the_newest_run_is_the_one_that_started_last():
    """These start within a second or two. Their names, ids and file times all run backwards."""
    with StoredRun(cli.ROOT / "tests/stored/format-1") as old:
        plan = old.plan
    for number in range(5, 0, -1):
        Path(f"runs/{number}").mkdir(parents=True)
        with closing(Store(Path(f"runs/{number}"))) as store:
            store.create(plan, number, "live")
        os.utime(f"runs/{number}/run.sqlite", (number, number))
    assert cli.dsprt("export", "runs").stderr == "Note: taking the newest run there, runs/1.\n"
    Path("runs/broken").mkdir()
    Path("runs/broken/run.sqlite").write_text("This is no database.")
    done = cli.dsprt("report", "runs")
    assert done.stdout == "runs/1/report.html\n"
    assert "Warning: runs/broken/run.sqlite cannot be read" in done.stderr


def test_runs_whose_order_was_not_stored_are_both_named():
    for name in "ab":
        shutil.copytree(cli.ROOT / "tests/stored/format-1", f"runs/{name}")
    assert "Warning" not in cli.dsprt("export", "runs").stderr
    with closing(sqlite3.connect("runs/a/run.sqlite")) as connection, connection:
        connection.execute("UPDATE run SET id = id + 1")
    assert "runs/a started in the same second" in cli.dsprt("export", "runs").stderr
