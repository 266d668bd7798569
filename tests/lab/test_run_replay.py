"""A run keeps what its real sensors read, and `simulate --replay` decides as it did."""

import csv
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from dsprt.errors import InputError
from dsprt.experiment.plan import TRACE_ALL, TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.wire.outbox import Outbox
from dsprt.outputs.wire.records import Alarm, Readings, packed
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.readings import StoredReadings
from dsprt_coordinator.storage.store import Store
from dsprt_lab.running.replay import plan_replay
from support import cli
from support.chaos import check_equals_simulation
from support.devices import Noise
from support.world import SINK, World

REAL = {"kind": "file", "path": "unread"}
FAULTS = [
    {"kind": "loss", "rate": 0.2},
    {"kind": "bias", "nodes": ["3"], "value": 0.5, "slots": [2, 5]},
    {"kind": "dropout", "nodes": ["3", "5"], "rate": 0.2},
    {"kind": "pause", "nodes": ["3"], "slots": [4, 4]},
    {"kind": "crash", "nodes": ["7"], "slots": [3, 4]},
]


def world_of(scenario, sensors):
    plan = make_plan(prepare(load(scenario), read_recordings=False), TRACE_ALL)
    return World(plan, Path("live"), 0, 1e-3, lambda process: sensors.get(process.name))


def replay_plan(run, **settings):
    return plan_replay(run, settings, Path("readings.csv"), lambda of: make_plan(of, TRACE_ALL))


@pytest.fixture
def experiment():
    scenario = {"trials": 8, "test": {"scheme": "sd"}, "clock": {"period": 0.2}, "faults": FAULTS}
    world = world_of(scenario | {"nodes": {"3": {"source": REAL}}}, {3: Noise(0.3)})
    world.run(200)
    world.close()
    assert world.has_ended


@pytest.mark.slow
@pytest.mark.usefixtures("experiment")
def test_one_real_sensor_among_eleven_is_replayed_and_then_under_each_scheme():
    with StoredRun("live") as run:
        check_equals_simulation(run, Path("simulated"), plan=replay_plan(run))
        changed = replay_plan(run, **{"model.h1.mean": 0.9})
        assert {changed.scenario.sensor(name).model.h1["mean"] for name in ("2", "3")} == {0.9}
        with pytest.raises(InputError, match=r"only source\.valid"):
            replay_plan(run, **{"nodes.3.source.scale": 2})
    for scheme in ("ca", "tree", "local", "central"):
        flags = ["--scheme", scheme, "--set", "test.thresholds=[5,5]"]
        result = cli.result_of("simulate", "--replay", "live", *flags)
        assert result["trials"] > 1
        assert any("when they run out" in text for text in result["warnings"])
    longer = ["--set", "test.thresholds=[900,900]", "--out", "longer"]
    cli.dsprt("simulate", "--replay", "live", *longer)
    assert {row["reason"] for row in cli.export("longer")} == {"end of recording"}


def monitor(size=2, **tables):
    test = {"scheme": "sd", "rule": "cusum", "thresholds": [5, 5]}
    scenario = {"trials": 0, "test": test, "source": REAL, "network": {"topology": f"line:{size}"}}
    return scenario | {"clock": {"period": 0.5}} | tables


def stored_table(folder="live"):
    with StoredRun(folder) as run:
        stored = StoredReadings(run)
        return stored.first, np.vstack([block.readings for block in stored.blocks()])


@pytest.mark.parametrize("absent_at_first", [False, True])
def test_a_killed_sink_loses_no_readings_and_none_has_a_fault_in_it(absent_at_first):
    sensors = {node: Noise(0.2, seed=node) for node in range(2)}
    world = world_of(monitor(faults=[{"kind": "stuck", "nodes": ["0"], "value": 9}]), sensors)
    for time_s in (0.01 if absent_at_first else 9, 40, 70):
        world.at(time_s + 0.3, world.kill, SINK, 25)
    world.run(120)
    world.finish()
    table = stored_table()[1]
    for node, sensor in sensors.items():
        assert len(sensor.given) > 150
        np.testing.assert_equal(table[: len(sensor.given), node], sensor.given)


def test_the_oldest_readings_are_pruned_and_the_replay_says_so():
    sensor = Noise(-1)
    scenario = monitor(1, clock={"period": 0.001}, max_store_mb=0.25)
    plan = make_plan(prepare(load(scenario), read_recordings=False), TRACE_NONE)
    world = World(plan, Path("live"), 0, 1e-4, lambda _: sensor)
    world.run(26)
    world.finish()
    first, table = stored_table()
    assert first > 1
    np.testing.assert_equal(table[:, 0], sensor.given[first - 1 :])
    assert Path("live/run.sqlite").stat().st_size < 250_000
    with StoredRun("live") as run:
        assert any(f"the run's {first:,}" in note for note in replay_plan(run).notes)


def test_a_later_trial_s_readings_replace_those_past_the_end_of_one_that_lacks_outcomes():
    scenario = {"network": {"topology": "line:1"}, "test": {"scheme": "sd"}, "source": REAL}
    plan = make_plan(prepare(load(scenario), read_recordings=False), TRACE_NONE)
    Path("live").mkdir()
    with closing(Store(Path("live"))) as store:
        store.create(plan, 1, "live")
        batches = [(1, 0, [1, 2, -3]), (3, 2, [3, 4, 5]), (4, 0, [-4])]
        store.commit([Readings(row, 0, offset, 0.0, packed(of)) for row, offset, of in batches])
    assert stored_table()[1][:, 0].tolist() == [1, 2, 3, 4, 5]


def test_a_sink_of_an_earlier_release_gets_no_readings():
    outbox = Outbox(1, 0)
    outbox.add(Readings(1, 0, 0, 0.0, b""))
    outbox.add(alarm := Alarm(1, 0, 9.0, None))
    outbox.next_frame(0.0)
    outbox.discard(Readings)
    outbox.next_frame(1.0)
    outbox.acknowledge(0)
    assert outbox.take_all() == [alarm]


@pytest.mark.slow
def test_a_real_run_is_exported_fitted_and_replayed():
    Path("noise.py").write_text("import random\ndef read():\n    return random.gauss(0.3, 1)\n")
    nodes = {name: {"source": {"kind": "python", "call": "noise:read"}} for name in ("1", "2")}
    tables = {"network": {"topology": "ring:3"}, "clock": {"period": "50ms"}, "nodes": nodes}
    file = cli.scenario(
        trials=2, test={"scheme": "sd", "thresholds": [99, 99], "max_slots": 40}, **tables
    )
    live = cli.result_of("run", file, "--out", "run", "--trace")
    Path("readings.csv").write_text(cli.dsprt("export", "run", "--readings").stdout)
    rows = list(csv.DictReader(Path("readings.csv").read_text().splitlines()))
    assert (list(rows[0]), len(rows)) == (["time", "1", "2"], 80)
    fitted = tomllib.loads(cli.dsprt("fit", "readings.csv", "--shift", "any").stdout)
    assert [node["source"]["column"] for node in fitted["nodes"].values()] == ["1", "2"]
    assert fitted["clock"]["period"] == "50ms"
    again = cli.result_of("simulate", "--replay", "run", "--out", "again", "--trace")
    assert bool(live["deadline_misses"]) == any("deadline" in text for text in again["warnings"])
    assert cli.records("again") == cli.records("run")
    llrs = [
        {(of["trial"], of["slot"], of["node"], of["llr"]) for of in cli.export(folder, "--trace")}
        for folder in ("run", "again")
    ]
    assert {of for of in llrs[0] if float(of[3])} <= llrs[1]


def test_a_run_without_real_sensors_says_that_it_has_no_readings():
    cli.dsprt("simulate", "--trials", "2", "--scheme", "sd", "--out", "run")
    for command in (["export", "run", "--readings"], ["simulate", "--replay", "run"]):
        assert "holds no readings" in cli.dsprt(*command, status=2).stderr
