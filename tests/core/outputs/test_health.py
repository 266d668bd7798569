"""Faulty sensors are named, and healthy ones are not."""

import math
import signal
from pathlib import Path

import numpy as np
import pytest

import dsprt
import dsprt_lab
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.health.comparison import Comparison
from dsprt.outputs.health.own_readings import SensorWatch
from dsprt.outputs.wire.control import Tick
from dsprt.outputs.wire.records import Windows
from dsprt.pipeline.models import TwoLaws
from dsprt.pipeline.models.bernoulli import Bernoulli
from dsprt.pipeline.models.gaussian import Gaussian
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.sink.health import WindowGatherer
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_node.sources.command import HangDetector
from support import cli

NAN = math.nan
LEVEL = Sensing(TwoLaws(Gaussian(0.0), Gaussian(1.0)), valid=(-50, 50))
SWITCH = Sensing(TwoLaws(Bernoulli(0.01), Bernoulli(0.5)))
NOISE = np.random.default_rng(0).normal(size=100).tolist()
MONITOR = {
    "trials": 0,
    "network": {"topology": "ring:3"},
    "test": {"scheme": "sd", "rule": "cusum"},
    "clock": {"period": "50ms"},
    "model": {"h0": {"mean": 21.0, "sd": 0.5}, "h1": {"mean": 23.0, "sd": 0.5}},
    "source": {"kind": "file", "path": "v"},
}


def changes(readings, sensing=LEVEL, gap_s=None, restarted=False, period_s=0.2):
    found, converter = [], Converter(sensing)
    watch = SensorWatch(sensing, period_s, gap_s, lambda *change: found.append(change), restarted)
    for row, reading in enumerate(readings, 1):
        watch.add(row, reading, *converter.one(reading))
    return found


def every(slots, readings):
    return [value for reading in readings for value in (reading, *[NAN] * (slots - 1))]


@pytest.mark.parametrize(
    ("trouble", "readings"),
    [
        ("silent", [NAN] * 50),
        ("frozen", [3.0] * 50),
        ("out of range", np.arange(60.0, 110).tolist()),
    ],
)
def test_each_spell_is_named_with_its_first_slot_and_its_recovery(trouble, readings):
    expected = [
        (trouble, began, row)
        for row, began in zip((101, 151, 251, 301), (True, False) * 2, strict=True)
    ]
    assert changes((NOISE + readings) * 2 + NOISE) == expected


def test_a_slow_sensor_is_named_once_it_has_missed_five_of_its_readings():
    slow = every(300, NOISE[:10])
    assert changes(slow + [NAN] * 1100) == []
    assert changes(slow + [NAN] * 1300) == [("silent", True, 2702)]


def test_a_sensor_that_is_read_on_demand_need_never_have_worked():
    assert changes([NAN] * 50, gap_s=0.0) == [("silent", True, 1)]
    assert changes([NAN] * 1400, gap_s=60.0) == []


@pytest.mark.parametrize(
    ("readings", "keys"),
    [
        ([21.0] * 9000, {}),
        (np.round(np.cumsum(np.random.default_rng(1).normal(0, 0.03, 50_000))).tolist(), {}),
        (np.abs(NOISE).tolist() + [0.0] * 9000, {}),
        ([0.0, 1.0] * 50 + [1.0] * 9000, {"sensing": SWITCH}),
        (every(2, [0.0, 1.0] * 9) + every(40, [0.0, 1.0] * 2) + [NAN] * 9000, {"sensing": SWITCH}),
        ((every(10, [1.0] * 30 + [0.0]) + [NAN] * 3000) * 5, {"sensing": SWITCH}),
        ([0.5, NAN, 0.7, NAN, NAN, 0.1], {"gap_s": 0.0, "period_s": 30}),
        (NOISE + [NAN] * 9000, {"gap_s": math.inf}),
        ([*NOISE[:5], 99.0] * 500, {}),
    ],
    ids=[
        "constant",
        "coarse",
        "dark",
        "switch",
        "sends on change",
        "sends during motion",
        "slow slots",
        "skips repeats",
        "glitches",
    ],
)
def test_a_sensor_that_may_rightly_behave_so_is_not_named(readings, keys):
    assert changes(readings, **keys) == []


def test_a_switch_that_also_reports_at_rest_is_named_when_it_stops():
    readings = every(10, [0.0] * 9 + [1.0] * 3) + [NAN] * 50
    assert changes(readings, SWITCH) == [("silent", True, 112)]


@pytest.mark.parametrize("value", [NAN, 7.0])
def test_a_habit_is_named_three_times_and_then_only_if_it_lasts_much_longer(value):
    found = changes((NOISE + [value] * 250) * 9 + NOISE + [value] * 600)
    assert [row for _, began, row in found if began] == [101, 451, 801, 3251]


@pytest.mark.parametrize(("repeats", "is_named"), [(99, False), (100, True)])
def test_a_sensor_is_frozen_after_twenty_times_its_longest_standstill(repeats, is_named):
    readings = [value for value in NOISE for _ in range(5)] + [7.0] * (1 + repeats)
    assert changes(readings) == [("frozen", True, 501)] * is_named


def test_a_fault_at_the_start_is_not_taken_for_a_habit():
    assert changes([7.0] * 1000 + NOISE + [7.0] * 50) == [("frozen", True, 1101)]
    assert changes([NAN] * 1400 + NOISE[:2] + [NAN] * 1600) == [("silent", True, 1403)]


def test_a_new_process_ends_the_spells_of_the_old_one_only_once_it_sees_them_end():
    assert changes([NAN] * 5, restarted=True) == []
    ended = {trouble for trouble, began, _ in changes([3.0] * 5, restarted=True) if not began}
    assert ended == {"silent", "out of range"}


def compared(sums):
    found = []
    comparison = Comparison(sums.shape[1], lambda *change: found.append(change))
    for window, row in enumerate(sums.tolist()):
        comparison.add(window, dict(enumerate(row)))
    return found


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize(
    "drifts", [[0.045] * 12, [0.045] * 3, [8, 1e-3, 1e-3], [5, 0.5, 0.05, 0.005]]
)
@pytest.mark.long
def test_no_healthy_sensor_is_at_odds_in_a_million_slots(drifts):
    rng, means = np.random.default_rng(0), 10 * np.array(drifts)
    truths = np.repeat(rng.choice([-1, 1], 2000), 50)[:, None]
    assert (
        compared(truths * means + rng.normal(size=(100_000, len(drifts))) * np.sqrt(2 * means))
        == []
    )


@pytest.mark.parametrize("size", [3, 4, 12])
@pytest.mark.parametrize("side", [-1, 1])
def test_only_the_sensor_at_odds_is_named(size, side):
    sums = np.full((60, size), 5.0 * side)
    sums[10:30, 1] = -1e4 * side
    assert compared(sums) == [(1, True, 101), (1, False, 301)]


def test_on_the_room_recording_only_the_microphone_whose_floor_rose_is_named(data):
    file = data / "recordings" / "Occupancy_Estimation.csv"
    sound, people = np.loadtxt(file, delimiter=",", skiprows=1, usecols=(13, 18), unpack=True)
    assert not people[4500:6000].any()
    assert np.percentile(sound[4500:5300], 95) < np.percentile(sound[5310:6000], 5)
    found = dsprt.simulate(cli.ROOT / "topologies/room.toml", {"source.path": str(file)})
    assert {(spell.id, spell.trouble) for spell in found.sensor_troubles} == {("3", "at odds")}
    assert 2000 + found.sensor_troubles[0].since_slot == pytest.approx(5305, abs=10)


@pytest.mark.slow
def test_a_recording_s_troubles_are_the_same_live_and_simulated():
    rows = np.random.default_rng(0).normal(21, 0.5, size=(900, 5))
    np.savetxt("data.csv", rows, delimiter=",", header="0,1,2,3,4", comments="")
    faults = [
        {"kind": "dropout", "rate": 1, "nodes": [0], "slots": [101, 300]},
        {"kind": "stuck", "value": 21, "nodes": [1], "slots": [201, 400]},
        {"kind": "bias", "value": 3, "nodes": [2], "slots": [301, 500]},
        {"kind": "bias", "value": 99, "nodes": [3], "slots": [701, 900]},
    ]
    source = {"kind": "replay", "path": "data.csv", "valid": [0, 50]}
    tables = MONITOR | {"network": {"topology": "ring:5"}, "clock": {}, "source": source}
    file = cli.scenario(**tables, faults=faults)
    expected = [("0", "silent", 101, 301), ("1", "frozen", 201, 401), ("2", "at odds", 301, 501)]
    for command in ("run", "simulate"):
        found = cli.result_of(command, file, "--out", command)
        spells = [
            (s["id"], s["trouble"], s["since_slot"], s["until_slot"])
            for s in found["sensor_troubles"]
        ]
        assert spells == [*expected, ("3", "out of range", 701, None)]
        assert dsprt_lab.load(command).to_dict()["sensor_troubles"] == found["sensor_troubles"]
        assert "The sensor of node 3 has been out of range since slot 701." in found["warnings"]
    assert "node 1 has been frozen" in Path("run/node-1.log").read_text()
    assert "node 2 has been at odds" in Path("run/sink.log").read_text()
    cli.dsprt("report", "run")
    assert (
        "node 0 was silent from slot 101, and recovered in slot 301"
        in Path("run/report.html").read_text()
    )


def test_a_run_s_last_windows_are_compared_even_if_they_come_one_by_one():
    plan = make_plan(prepare(load(None, {"network.topology": "ring:4", "test.scheme": "sd"})), None)
    gatherer, ending, named = WindowGatherer(plan, False), Tick(trial=1, ending="complete"), []
    for node, total in enumerate([-9.0, 9.0, -9.0]):  # The fourth node's never come.
        gatherer.add(Windows(node, [(window, total) for window in range(12)]), 0.0)
        named += gatherer.take_changes(ending, 0.1, is_end=node == 2)
    assert [(change.node, change.trouble) for change in named] == [(1, "at odds")]


def test_each_outage_of_a_real_sensor_is_told_while_the_run_goes_on():
    Path("v").write_text("21")
    file = cli.scenario(**MONITOR, nodes={"1": {"source": {"path": "w"}}})
    run = cli.start("run", file, "--out", "run", "--json")
    cli.wait_for(lambda: run.log.count("its file source failed") == 1, "the first absence")
    Path("w").symlink_to("v")
    cli.wait_for(lambda: run.log.count("works again") == 1, "its end")
    Path("w").unlink()
    cli.wait_for(lambda: "The sensor of node 1 has been silent since" in run.log, "the naming")
    assert run.log.count("its file source failed") == 2
    Path("w").symlink_to("v")
    cli.wait_for(lambda: "and recovered in" in run.log and run.log.count("works again") == 2)
    run.send_signal(signal.SIGINT)
    [spell] = run.result(130)["sensor_troubles"]
    assert (spell["id"], spell["trouble"]) == ("1", "silent")
    assert spell["until_s"] - spell["since_s"] == pytest.approx(
        0.05 * (spell["until_slot"] - spell["since_slot"])
    )


def test_a_hung_command_is_started_again_and_leaves_no_child():
    script = "sleep 100 & echo $! >> children; seq 21 25; wait"
    tables = MONITOR | {"source": {"kind": "command", "command": ["sh", "-c", script]}}
    run = cli.start("run", cli.scenario(**tables), "--topology", "line:1", "--out", "run")
    cli.wait_for(lambda: "printed nothing for 10 s, and is started again" in run.log)
    cli.wait_for(lambda: len(Path("children").read_text().split()) == 2, "a second start")
    run.send_signal(signal.SIGINT)
    run.finish(130)
    assert all(cli.is_gone(int(pid)) for pid in Path("children").read_text().split())


@pytest.mark.parametrize(("lines", "limits"), [(1, [30, 60]), (5, [10, 20, 40, 80])])
def test_a_slow_command_is_soon_left_alone(lines, limits):
    watchdog, due_s, restarts = HangDetector(0.0), 0, []
    for now_s in range(5000):
        if now_s >= due_s:
            due_s = now_s + 100
            for _ in range(lines):
                watchdog.is_hung(True, now_s)
        if watchdog.is_hung(False, now_s):
            restarts.append(watchdog.restart())
            due_s = now_s
    assert restarts == limits


def test_a_node_with_another_model_is_named_on_both_sides_before_any_sample():
    Path("v").write_text("21")
    tables, host = MONITOR | {"network": {"topology": "line:2"}}, cli.own_host()
    file = cli.scenario(**tables)
    coordinator = cli.start("coordinator", file, "--listen", host)
    cli.start("sink", "--coordinator", host, "--out", "run")
    nodes = [
        cli.start(
            "node", file, "--id", name, "--coordinator", host, "--set", f"model.h0.mean={mean}"
        )
        for name, mean in (("0", 21), ("1", 19))
    ]
    cli.wait_for_slots("run", 1)
    words = "Node 1's own scenario has model.h0.mean = 19, not 21.0."
    assert [words in each.log for each in (coordinator, *nodes)] == [True, False, True]
    [event] = cli.wait_for(lambda: cli.stored("run", lambda run: list(StoredRun.events(run))))
    assert event.text.startswith(words)
