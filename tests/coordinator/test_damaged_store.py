"""A damaged store or a failing disk leaves the page, health and metrics up."""

import json
import signal
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path
from shutil import copytree

import pytest

from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.wire.control import SinkAssignment
from dsprt.outputs.wire.records import Alarm, NodeIncident
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.storage.reader import StoredRun
from support import cli, monitors, site
from support.site import HOT, NORMAL, Site
from support.world import SINK, World

DAMAGES = {
    "emptied": lambda content: b"",
    "halved": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "header lost": lambda content: b"junk" * 25 + content[100:],
    "page lost": lambda content: content[:-40960] + b"\xff" * 4096 + content[-36864:],
}
ALARMS = [Alarm(slot, 0, 9.0, None) for slot in range(1, 20_001)]
INCIDENT = NodeIncident(1, 0, 5, 15, 5, None, None, [(0, 9.0)])


def monitor_plan(**test):
    tables = {"trials": 0, "network": {"topology": "line:2"}, "clock": {"period": 0.1}}
    scenario = load(tables | {"test": {"scheme": "sd", "rule": "cusum"} | test})
    return make_plan(prepare(scenario), TRACE_NONE)


def reopened(folder, damage, is_resumed=True):
    """The alarms and the number of incidents that a sink finds after the damage."""
    file = Path(folder, "run.sqlite")
    content = DAMAGES[damage](file.read_bytes())
    file.write_bytes(content)
    with closing(FolderStorage(Path(folder), lambda _: None)) as storage:
        storage.open(SinkAssignment(7 if is_resumed else 8, monitor_plan(), False, is_resumed))
        [warning] = storage.take_warnings()
    assert f"It is kept as {folder}/run.sqlite.damaged-1" in warning
    assert Path(folder, "run.sqlite.damaged-1").read_bytes() == content
    with StoredRun(folder) as run:
        run.check()
        return list(run.alarms()), run.one("SELECT count(*) FROM incidents")[0]


def store_in(folder, alarms):
    storage = FolderStorage(Path(folder), lambda _: None)
    storage.open(SinkAssignment(7, monitor_plan()))
    storage.commit([INCIDENT, *alarms])
    return closing(storage)


@pytest.mark.parametrize("damage", ["halved", "header lost", "page lost"])
def test_the_rows_on_whole_pages_are_saved(damage):
    """The first pages are the schema and the tables' roots, as in a store without alarms."""
    with store_in("run", ALARMS), store_in("empty", []):
        pass
    pages, first = (
        Path(folder, "run.sqlite").stat().st_size // 4096 for folder in ("run", "empty")
    )
    in_first_half = (pages // 2 - first - 1) / (pages - first)  # The last page is not full.
    least = {"halved": in_first_half, "header lost": 1, "page lost": 0.98}[damage]
    alarms, incidents = reopened("run", damage)
    assert (incidents, len(alarms) >= least * len(ALARMS)) == (1, True)
    assert all(alarm == ALARMS[alarm.slot - 1] for alarm in alarms)


@pytest.mark.parametrize("damage", ["emptied", "halved", "zeroed"])
@pytest.mark.parametrize("is_resumed", [True, False])
def test_the_rows_in_a_killed_sink_s_log_are_saved_only_for_the_same_run(damage, is_resumed):
    with store_in("before", ALARMS[:50]):
        copytree("before", "run")
    found = reopened("run", damage, is_resumed)
    assert found == ((ALARMS[:50], 1) if is_resumed else ([], 0))


def test_a_store_that_is_damaged_under_a_running_sink_is_replaced():
    world = World(monitor_plan(arl=5), Path("run"), seed=0, latency_s=1e-3)
    world.run(10)
    world.processes[SINK].storage._store.disconnect()  # Or its cache would hide the damage.
    Path("run/run.sqlite").write_bytes(b"junk" * 9999)
    world.run(30)
    summary = world.finish()
    assert any("run.sqlite was damaged" in text for text in summary.warnings)
    with StoredRun("run") as run:
        stored = [(alarm.slot, str(alarm.node)) for alarm in run.alarms()]
    assert (
        set(stored)
        >= {(alarm.slot, alarm.node) for alarm in world.decisions if alarm.slot > 100}
        != set()
    )


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize(
    ("damage", "out"), [("emptied", ()), ("halved", ("--out", "runs/one")), ("zeroed", ())]
)
def test_the_sink_comes_back_on_a_damaged_store(damage, out):
    monitor = Site(out=out)
    monitor.wait_until_well()
    site.set_reading("hall", HOT)
    monitor.wait_for_state("incident")
    site.set_reading("hall", NORMAL)
    monitor.wait_for_state("quiet")
    monitor.kill("coordinator")
    monitor.kill("sink")
    file = monitor.store()
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    monitor.start("coordinator", "sink")
    status = monitor.wait_until(lambda status: status["ok"] and status["warnings"])
    assert "run.sqlite was damaged" in status["warnings"][0]
    assert [incident["sensors"] for incident in status["incidents"]] == [["hall"]]
    assert b"dsprt_healthy 1" in monitors.get(monitor.host, "/metrics")[1]
    assert any("was damaged" in text for text in monitor.finish()["warnings"])


@contextmanager
def small_disk(folder):
    Path(folder).mkdir()
    mount = cli.tool("mount", root=True)
    subprocess.run([mount, "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder], check=True)
    try:
        yield lambda mode: subprocess.run([mount, "-o", f"remount,{mode}", folder], check=True)
    finally:
        cli.end_background_processes()
        subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("out", [(), ("--out", "runs/one")])
@pytest.mark.parametrize("trouble", ["full", "read-only"])
def test_a_disk_that_fails_from_the_start_is_named_and_loses_nothing(trouble, out):
    with small_disk("runs") as remount:
        if trouble == "full":
            subprocess.run(["dd", "if=/dev/zero", "of=runs/filler"], capture_output=True)
        else:
            remount("ro")
        monitor = Site(out=out)
        monitor.wait_until(
            lambda status: status["state"] == "unknown" and monitor.sensors_read(status)
        )
        assert f"The disk at {Path('runs').absolute()} is {trouble}." in monitor.headline()
        assert b"dsprt_healthy 0" in monitors.get(monitor.host, "/metrics")[1]
        site.set_reading("hall", HOT)
        monitor.wait_for_state("incident")
        site.set_reading("hall", NORMAL)
        site.wait_for_state("hall", "cleared")
        assert len(monitor.daemons["sink"].log.splitlines()) <= 4
        remount("rw")
        Path("runs/filler").unlink(missing_ok=True)
        assert (
            len(
                monitor.wait_until(lambda status: status["ok"] and status["incidents"])["incidents"]
            )
            == 1
        )


@pytest.mark.slow
def test_the_page_lists_the_incidents_of_the_site_s_earlier_runs():
    monitor = Site()
    monitor.wait_until_well()
    site.set_reading("attic", HOT)
    monitor.wait_for_state("incident")
    monitor.daemons["coordinator"].send_signal(signal.SIGTERM)
    for daemon in monitor.daemons.values():
        daemon.finish(130)
    site.set_reading("attic", NORMAL)
    with store_in("runs/another-site", ALARMS[:5]):
        pass
    monitor.start(*monitor.daemons)
    status = monitor.wait_until_well()
    assert (status["state"], status["incidents"]) == ("quiet", [])
    [row] = json.loads(monitors.get(monitor.host, "/state")[1])["monitor"]["incidents"][1:]
    assert (row[0], *row[2:]) == ("earlier", "until its run stopped", "attic")
    assert "In an earlier run: Incident 1" in cli.dsprt("status", monitor.host).stdout
