"""What a monitor meets over months: sleeping hosts, absent sinks, hangs, and a full disk."""

import os
import re
import socket
from collections import namedtuple
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.wire.records import HealthChange
from dsprt_coordinator.storage.pruning import trim_logs
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.store import Store
from dsprt_lab.running.plans import live_plan
from support import cli, monitors
from support.monitors import Monitor
from support.world import COORDINATOR, SINK, World


def world_of(period_s, test=None, **tables):
    defaults = {
        "trials": 0,
        "truth": "h0",
        "network": {"topology": "line:3"},
        "test": {"scheme": "sd", "rule": "cusum", "arl": 1e9} | (test or {}),
        "model": {"h1": {"mean": 1.0}},
        "clock": {"period": period_s},
    }
    return World(live_plan(prepare(load(defaults | tables)), trace=False), Path("run"), 0, 1e-4)


def folder_bytes():
    return sum(file.stat().st_size for file in Path("run").iterdir())


@pytest.mark.parametrize("sleepers", [[COORDINATOR], [COORDINATOR, SINK]])
def test_nodes_go_on_sampling_while_the_hub_sleeps_and_after(sleepers):
    world = world_of(0.1)
    world.run(10)
    for name in sleepers:
        world.freeze(name, 25)
        world.processes[name].clock_offset_s -= 25  # Its monotonic clock stands still meanwhile.
    for second in range(11, 70):
        world.run(second)
        slots = [world.processes[node].machine.participant.trial.slot for node in range(3)]
        assert min(slots) >= 10 * (second - 2)
    coordinator = world.processes[SINK].machine.tick
    assert coordinator.clock_s > 65
    assert any("may have been asleep" in text for text in world.finish().warnings)


@pytest.mark.slow
def test_an_idle_sink_writes_less_than_50_mb_a_day():
    world = world_of(10)
    world.run(60)
    before = psutil.Process().io_counters().write_chars
    world.run(60 + 1800)
    assert 48 * (psutil.Process().io_counters().write_chars - before) < 50e6
    assert world.finish().slots >= 180


@pytest.mark.slow
def test_a_monitor_s_store_is_pruned_and_keeps_every_incident():
    world = world_of(0.002, {"arl": 2, "hold": 15}, max_store_mb=1, truth="h0")
    largest = 0
    for second in range(1, 40):
        world.run(second)
        largest = max(largest, folder_bytes())
    summary = world.finish()
    assert largest <= 1e6
    with StoredRun("run") as run:
        assert run.one("SELECT count(*) FROM pruned")[0]
        stored = run.one("SELECT count(*) FROM incidents")[0]
    assert stored == sum(of.is_news and of.state == "raised" for of in world.incidents) > 100
    assert any("max_store_mb" in text for text in summary.warnings)


def test_pruning_spares_the_latest_change_of_each_sensor_s_health():
    old = [HealthChange(1, 0, "frozen", True, None), HealthChange(2, 1, "silent", True, None)]
    flapping = [HealthChange(row, 2, "silent", bool(row % 2), None) for row in range(3, 100)]
    with closing(Store(Path())) as store:
        store.create(world_of(0.1).plan, 1, "live")
        store.commit(old + flapping)
        for _ in range(200):
            store.prune_once(nodes=3)
    with StoredRun(".") as run:
        kept = list(run.health_changes())
    assert kept[:2] == old
    assert kept[-1] == flapping[-1]
    assert len(kept) == 3


def test_only_a_run_without_an_end_has_a_limit():
    def limit(**tables):
        scenario = load({"test": {"scheme": "sd"}} | tables)
        return live_plan(prepare(scenario), trace=False).store_limit_bytes

    assert limit(trials=0) == 100e6
    assert not limit(trials=10**6, max_store_mb=1)


def test_a_log_that_is_held_open_is_trimmed_and_keeps_its_newest_lines():
    with Path("node-0.log").open("a", buffering=1) as log:
        for number in range(100_000):
            print("line", number, file=log)
            if number % 1000 == 0:
                trim_logs(Path(), 1_000_000)
    kept = Path("node-0.log.1").read_text() + Path("node-0.log").read_text()
    assert len(kept) < 120_000
    numbers = [int(line.split()[1]) for line in kept.splitlines()[1:]]
    assert numbers == list(range(numbers[0], 100_000))


def test_a_disk_that_is_nearly_full_is_a_warning(monkeypatch):
    usage = namedtuple("usage", "total free")(8e9, 1e8)
    monkeypatch.setattr("shutil.disk_usage", lambda _: usage)
    world = world_of(0.1)
    world.run(10)
    assert sum("less than 200 MB free" in text for text in world.finish().warnings) == 1


@pytest.mark.slow
def test_a_node_that_is_stopped_without_its_sink_says_how_many_alarms_are_lost():
    monitor = Monitor(action={"on": "h1", "command": monitors.RECORD})
    monitor.kill("sink")
    monitors.shift("hall", 9)
    monitors.wait_for_actions(10)
    node = monitor.daemons["hall"]
    node.terminate()
    node.wait(cli.PATIENCE_S)
    count = re.search(r"including (\d+) alarms", node.log)[1]
    assert int(count) == len(monitors.actions("hall"))
    monitor.start("sink")
    monitor.wait_until(lambda status: status["nodes"])
    assert any(f"including {count} alarms" in text for text in monitor.finish()["warnings"])


@pytest.mark.parametrize(
    "daemon",
    [["coordinator", "--listen"], ["sink", "--coordinator"], ["node", "--id", 0, "--coordinator"]],
)
def test_a_daemon_gives_systemd_signs_of_life(daemon):
    name = f"dsprt-{cli.own_host()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(cli.PATIENCE_S)
        variables = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
        cli.start(*daemon, cli.own_host(), env=variables)
        assert [systemd.recv(99) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
