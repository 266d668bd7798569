"""Real processes and sockets, when nothing unplanned happens."""

import asyncio
import json
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from dsprt_coordinator.storage.reader import StoredRun
from support import cli
from support.sampling import standard_error, stopping_times

SMALL = {"topology": "ring:5,1"}


def run_and_simulate(file, *flags):
    live = cli.result_of("run", file, "--out", "live", "--trace", *flags)
    simulated = cli.result_of("simulate", file, "--out", "simulated", "--trace", *flags)
    assert live["status"] == "complete", live["warnings"]
    assert cli.records("live") == cli.records("simulated")
    for key in ("decisions", "error_rate", "mean_stopping_time", "missing_samples"):
        assert live[key] == simulated[key]
    with StoredRun("live") as one, StoredRun("simulated") as other:
        ours, theirs = (
            {(s.trial, s.slot, s.node): s.statistic for s in r.samples()} for r in (one, other)
        )
    assert ours == pytest.approx(theirs, abs=1e-9)
    return live


def test_the_default_run_tells_a_new_user_everything():
    text = cli.dsprt("run").stdout
    [folder] = Path("runs").iterdir()
    assert all(
        part in text for part in ("mean slots", "expected", "1,200", "complete", str(folder))
    )
    logs = {"coordinator.log", "sink.log", *(f"node-{node}.log" for node in range(12))}
    assert {file.name for file in folder.iterdir()} == {"run.sqlite", *logs}
    with closing(sqlite3.connect(folder / "run.sqlite")) as store:
        version, text = store.execute("SELECT format_version, scenario FROM run").fetchone()
    assert (version, json.loads(text)["network"]["topology"]) == (4, "ring:12,2")
    rows = cli.export(folder)
    with StoredRun(folder) as run:
        exact = [outcome.statistic for outcomes in run.trials() for outcome in outcomes]
    assert [float(row["statistic"]) for row in rows] == exact
    assert {row["trial"] for row in cli.export("runs", "--trace")} == {"1", "2", "3"}


@pytest.mark.slow
@pytest.mark.long
def test_a_live_run_agrees_with_the_reference_table():
    found = cli.result_of("run", "--trials", 300, "--set", "test.thresholds=[7,7]", "--out", "live")
    error = standard_error(stopping_times(cli.records("live")))
    assert found["mean_stopping_time"] == pytest.approx(11.03, abs=3 * error)
    assert found["messages"]["sent"] >= 48 * found["slots"] > 0
    assert found["messages"]["rejected"] == found["deadline_misses"] == 0


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("scheme", ["sd", "ca", "tree", "local", "central"])
def test_run_equals_simulate(scheme):
    nodes = {
        "1": {"model": {"family": "poisson", "h0": {"rate": 2}, "h1": {"rate": 2.5}}},
        "2": {"model": {"family": "laplace", "weight": 0.5}},
    }
    test = {"scheme": scheme, "q": 2, "thresholds": [5, 6]}
    run_and_simulate(
        cli.scenario(trials=40, seed=3, truth="h0", network=SMALL, nodes=nodes, test=test)
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sd", "ca", "tree"])
def test_run_equals_simulate_under_link_faults(scheme):
    faults = [
        {"kind": "loss", "rate": 0.2},
        {"kind": "loss", "rate": 0.3, "burst": 4, "links": [["0", "1"]]},
        {"kind": "duplicate", "rate": 0.1},
        {"kind": "cut", "links": [["2", "3"]], "slots": [2, 9]},
        {"kind": "partition", "nodes": ["0", "4"], "slots": [5, 12]},
    ]
    test = {"scheme": scheme, "thresholds": [5, 5]}
    live = run_and_simulate(cli.scenario(trials=20, network=SMALL, test=test, faults=faults))
    loss = live["faults"][0]["applied"] / live["messages"]["sent"]
    assert loss == pytest.approx(0.2, abs=0.04)
    assert live["messages"]["dropped"] > live["faults"][0]["applied"]
    assert 0 < live["messages"]["rejected"] <= live["faults"][2]["applied"]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sd", "ca", "tree"])
def test_a_planned_crash_ends_the_process_and_the_result_is_still_exact(scheme):
    faults = [
        {"kind": "crash", "nodes": ["1"], "slots": [4, 7]},
        {"kind": "pause", "nodes": ["3"], "slots": [2, 5]},
    ]
    test = {"scheme": scheme, "thresholds": [6, 6]}
    live = run_and_simulate(cli.scenario(trials=3, network=SMALL, test=test, faults=faults))
    assert [fault["applied"] for fault in live["faults"]] == [3, 3]
    assert Path("live/node-1.log").read_text().count("Joined the run") == 4


@pytest.mark.slow
def test_a_monitor_records_every_alarm_of_a_recording():
    rng = random.Random(0)
    labels = [row // 100 % 2 for row in range(600)]
    lines = [
        f"{rng.gauss(y, 1)},{'?' if row == 9 else rng.gauss(y, 1)},{y}"
        for row, y in enumerate(labels)
    ]
    Path("data.csv").write_text("\n".join(["0,1,state", *lines]))
    file = cli.scenario(
        trials=0,
        network={"topology": "line:2"},
        test={"rule": "cusum", "scheme": "sd", "arl": 1000, "max_slots": 5},
        model={"h1": {"mean": 1.0}},
        source={"kind": "replay", "path": "data.csv", "label": "state"},
    )
    live = run_and_simulate(file)
    alarms = [
        [(a["node"], a["stopping_time"], a["alarm"]) for a in cli.export(f)]
        for f in ("live", "simulated")
    ]
    assert alarms[0] == alarms[1]
    assert len(alarms[0]) == live["decisions"]["h1"] > 40
    assert (live["cusum"]["detections"], live["missing_samples"], live["slots"]) == (6, 1, 600)


def test_a_paced_run_takes_its_time_and_a_delay_really_delays():
    faults = [{"kind": "delay", "time": "30ms", "links": [["0", "1"]]}]
    test = {"scheme": "sd", "thresholds": [99, 99], "max_slots": 15}
    file = cli.scenario(
        trials=1, network=SMALL, test=test, clock={"period": "100ms"}, faults=faults
    )
    found = cli.result_of("run", file)
    assert found["elapsed_s"] >= 14 * 0.1
    delayed = [link for link in found["links"] if {link["sender"], link["receiver"]} == {"0", "1"}]
    assert len(delayed) == 2
    assert all(link["latency_s"] >= 0.03 for link in delayed)


@pytest.mark.slow
@pytest.mark.long
def test_seven_processes_replay_the_room_to_its_end(data):
    recording = data / "recordings" / "Occupancy_Estimation.csv"
    live = run_and_simulate(
        cli.ROOT / "topologies" / "room.toml", "--set", f"source.path={recording}"
    )
    assert (live["nodes"], live["slots"]) == (7, 8129)
    assert live["scored_trials"] > 500
    assert max(live["false_alarm_rate"], live["miss_rate"]) <= 0.015


@pytest.mark.slow
async def test_daemons_start_in_any_order():
    host = cli.own_host()
    test = {"scheme": "sd", "thresholds": [4, 4]}
    faults = [{"kind": "crash", "nodes": ["0"], "slots": [2, 3]}]
    file = cli.scenario(trials=2, network={"topology": "line:2"}, test=test, faults=faults)
    commands = [
        ["node", "--id", "1", "--coordinator", host],
        ["sink", "--coordinator", host, "--out", "live", "--json"],
        ["node", "--id", "0", "--coordinator", host],
        ["coordinator", file, "--listen", host],
    ]
    daemons = [cli.start(*command) for command in commands]
    outputs = await asyncio.gather(*(asyncio.to_thread(daemon.finish) for daemon in daemons))
    assert json.loads(outputs[1])["status"] == "complete"
    cli.dsprt("simulate", file, "--out", "simulated", "--json")
    assert cli.records("live") == cli.records("simulated")


def test_run_leaves_named_nodes_to_other_hosts():
    host, flags = cli.own_host(), ["--topology", "line:3", "--scheme", "sd", "--trials", 5]
    run = cli.start("run", *flags, "--remote", "1", "--listen", host, "--out", "live", "--json")
    assert "1" not in cli.pids("live")
    cli.dsprt("node", "--id", "1", "--coordinator", host)
    assert run.result()["by_node"] == cli.result_of("simulate", *flags)["by_node"]
