"""One absurd reading is reported, and does no lasting harm."""

import signal
from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.simulation.block import Alarms
from dsprt.simulation.run import Simulation
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from support import cli
from support.devices import write

SCHEMES = ["sd", "ca", "tree", "local", "central"]
ROOM = {"h0": {"mean": 21.0, "sd": 0.5}, "h1": {"mean": 23.0, "sd": 0.5}}
REPLAY = {"kind": "replay", "path": "data.csv"}
WILD_SLOT = 20


def save(readings):
    header = ",".join(map(str, range(readings.shape[1])))
    np.savetxt("data.csv", readings, "%.17g", ",", header=header, comments="")


def monitor(scheme, topology, model):
    """Returns a function from readings, [slot, node], to each node's alarms and the summary."""
    test = {"scheme": scheme, "rule": "cusum", "arl": 200}
    tables = {"trials": 0, "test": test, "model": model, "source": REPLAY}
    scenario = load(tables, {"network.topology": topology})
    thresholds = choose_thresholds(prepare(scenario, read_recordings=False))[1:3]

    def replay(readings):
        save(readings)
        pieces, alarms = [], [[] for _ in readings.T]
        summary = Simulation(prepare(scenario), thresholds).summarise(observe=pieces.append)
        for piece in (piece for piece in pieces if isinstance(piece, Alarms)):
            for node, slot in zip(piece.nodes, piece.slots, strict=True):
                alarms[node] += [slot] * int(slot >= WILD_SLOT + 50)
        return alarms, summary

    return replay


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize(
    ("scheme", "topology", "model"),
    [
        *((scheme, "ring:5", ROOM) for scheme in SCHEMES),
        ("sd", "ring:3", ROOM | {"h1": {"mean": 23.0, "sd": 0.6}}),
        ("ca", "ring:26,2", ROOM | {"h1": {"mean": 21.15, "sd": 0.5}}),
        ("ca", "line:12", ROOM | {"h1": {"mean": 21.25, "sd": 0.5}}),
        ("ca", "line:12", ROOM),
    ],
)
def test_fifty_slots_after_a_reading_of_any_size_the_alarms_are_as_without_it(
    scheme, topology, model
):
    size = int(topology.split(":")[1].split(",")[0])
    clean = np.random.default_rng(0).normal(21, 0.5, (260, size))
    clean[160:] += model["h1"]["mean"] - 21
    replay = monitor(scheme, topology, model)
    expected, summary = replay(clean)
    assert min(map(len, expected)) >= 3
    assert summary.wild_readings == 0
    for wild in (-1.7e308, -3.4e38, -400, 85, 999, 4294967295, 1e300):
        readings = clean.copy()
        readings[WILD_SLOT - 1, 1] = wild
        found, summary = replay(readings)
        assert np.abs(np.subtract([*map(len, found)], [*map(len, expected)])).max() <= 1, wild
        assert summary.by_node[1].wild_readings == 1 or abs(wild) < 500


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_quiet_sensors_do_not_outvote_a_fire(scheme):
    readings = np.full((WILD_SLOT + 60, 30), 21.0)
    readings[WILD_SLOT + 50 :, 0] = 900
    alarms, _ = monitor(scheme, "ring:30,3", ROOM)(readings)
    assert alarms[0]
    assert alarms[1]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["replay", "synthetic"])
def test_wild_and_invalid_readings_are_counted_alike_live_and_simulated(source):
    readings = np.random.default_rng(1).normal(0.3, 1, (300, 3))
    readings[[6, 100, 101], 1] = -3.4e38
    readings[::10, 2] = 4294967295
    save(readings)
    nodes = {"2": {"source": {"valid": [-40, 85] if source == "replay" else [0, 9]}}}
    tables = {"trials": 0, "source": REPLAY}
    if source == "synthetic":
        nodes["1"] = {"source": {"params": {"sd": 700}}}
        tables = {"trials": 50}
    file = cli.scenario(
        network={"topology": "ring:3"}, test={"scheme": "sd"}, nodes=nodes, **tables
    )
    live, simulated = (cli.result_of(how, file, "--out", how) for how in ("run", "simulate"))
    assert cli.records("run") == cli.records("simulate")
    for key in ("by_node", "wild_readings", "missing_samples", "warnings"):
        assert live[key] == simulated[key]
    with StoredRun("simulate") as run:
        assert summarise(run).warnings == live["warnings"]
    assert [node["wild_readings"] > 0 for node in live["by_node"]] == [False, True, False]
    if source == "replay":
        assert (live["wild_readings"], live["missing_samples"]) == (3, 30)
        assert "Node 1 has had 3 wild readings" in live["warnings"][0]
        assert "-3.4e+38, in trial 1, slot 7" in live["warnings"][0]


def test_a_live_monitor_names_a_wild_reading_and_still_detects():
    write("v", "21")
    write("w", "-3.4e38")
    file = cli.scenario(
        trials=0,
        network={"topology": "ring:3"},
        test={"scheme": "sd", "rule": "cusum"},
        clock={"period": "50ms"},
        model=ROOM,
        source={"kind": "file", "path": "v"},
        nodes={"1": {"source": {"path": "w"}}},
    )
    run = cli.start("run", file, "--out", "live", "--json")
    cli.pids("live")
    cli.wait_for(lambda: "-3.4e+38" in Path("live/node-1.log").read_text(), "the warning")
    write("v", "25")
    write("w", "25")
    query = "SELECT count(DISTINCT node) FROM alarms"
    cli.wait_for(lambda: cli.stored("live", lambda stored: stored.one(query)[0]) == 3, "alarms")
    run.send_signal(signal.SIGINT)
    assert any("Node 1" in text and "-3.4e+38" in text for text in run.result(130)["warnings"])


def test_the_bound_is_above_what_far_apart_hypotheses_give():
    save(np.array([[1000.0]]))
    model = {"h1": {"mean": 1000.0}}
    tables = {
        "source": REPLAY | {"column": 1, "header": 1},
        "model": model,
        "test": {"scheme": "sd"},
    }
    cli.dsprt("simulate", cli.scenario(network={"topology": "line:1"}, **tables), "--out", "run")
    assert [row["statistic"] for row in cli.export("run")] == ["500000.0"]


def test_probe_marks_wild_readings_and_heeds_valid():
    save(np.array([[0.5], [5000.0], [-7000.0]]))
    file = cli.scenario(source=REPLAY | {"column": 1, "header": 1, "valid": [-9, 9999]})
    lines = cli.dsprt("probe", file).stdout.splitlines()
    assert [line.split()[-1] for line in lines[1:4]] == ["0.105", "wild", "unusable"]


def test_valid_must_be_a_range():
    with pytest.raises(dsprt.InputError, match=r"source\.valid = \[85.0, -40.0\]: the low end"):
        load({"source": {"valid": [85, -40]}})
