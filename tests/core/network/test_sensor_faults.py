"""Injected sensor faults: what they do to readings, live and simulated."""

from pathlib import Path

import numpy as np
import pytest

import dsprt
import dsprt_lab
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.pipeline.schemes import SCHEMES
from support import cli

LLR_MODEL = {"h0": {"mean": -0.5}, "h1": {"mean": 0.5}}
"""Under it, a reading is its own LLR."""
EACH_KIND = [
    {"kind": "stuck", "value": 0.4, "nodes": [0], "slots": [3, 9]},
    {"kind": "spike", "value": -2, "rate": 0.3, "nodes": [1]},
    {"kind": "bias", "value": 0.2, "count": 2},
    {"kind": "drift", "value": 0.05, "nodes": [3], "slots": [2, 50]},
    {"kind": "dropout", "rate": 0.3},
]


def llrs(faults, **tables):
    """[trial, slot, node]"""
    test = {"scheme": "sd", "thresholds": [1e6, 1e6], "max_slots": 8}
    tables = {"trials": 500, "network": {"topology": "ring:3"}, "model": LLR_MODEL} | tables
    result = dsprt.simulate(tables | {"test": test, "faults": faults}, trace=True)
    return result.trace["llr"].reshape(-1, 8, 3), result


@pytest.mark.parametrize(
    ("kind", "altered"),
    [
        ("stuck", lambda healthy: 0 * healthy + 2),
        ("bias", lambda healthy: healthy + 2),
        ("drift", lambda healthy: healthy + np.array([2, 4, 6])),
    ],
)
def test_a_fault_alters_only_its_nodes_and_slots(kind, altered):
    expected, _ = llrs([])
    expected[:, 3:6, 1] = altered(expected[:, 3:6, 1])
    found, result = llrs([{"kind": kind, "value": 2, "nodes": [1], "slots": [4, 6]}])
    assert found == pytest.approx(expected)
    assert result.faults[0].applied == 3 * 500


@pytest.mark.parametrize(
    ("keys", "llr"), [({"kind": "spike", "value": 9}, 9), ({"kind": "dropout"}, 0)]
)
def test_a_random_fault_strikes_at_its_rate(keys, llr):
    (healthy, _), (found, result) = llrs([]), llrs([keys | {"rate": 0.2}])
    struck = found != healthy
    assert struck.mean() == pytest.approx(0.2, abs=4 * np.sqrt(0.16 / struck.size))
    assert (struck[..., 0] & struck[..., 1]).mean() == pytest.approx(0.04, abs=0.013)
    assert found[struck] == pytest.approx(llr)
    assert result.faults[0].applied == struck.sum()
    assert result.missing_samples == (0 if llr else struck.sum())


def test_a_stuck_sensor_gives_no_more_readings_than_it_would_have():
    Path("data.csv").write_text("0,1,2\n" + "1,1,1\n,1,1\n" * 4)
    source = {"kind": "replay", "path": "data.csv", "header": 1}
    found, _ = llrs([{"kind": "stuck", "value": 5, "nodes": [0]}], source=source, trials=1)
    assert found[0, :, 0].tolist() == [5, 0] * 4


def test_count_picks_more_of_the_same_nodes_by_the_seed():
    def chosen(count, seed=0, kind="crash"):
        faults = prepare(load({"seed": seed, "faults": [{"kind": kind, "count": count}]})).faults
        return {node for fault in faults for node in fault.nodes}

    assert set() == chosen(0) < chosen(1) < chosen(5) < chosen(12) == set(range(12))
    assert len(chosen(5)) == 5
    assert chosen(5) != chosen(5, seed=1)
    assert prepare(load({"faults": [{"kind": "cut", "count": 0}]})).faults == []


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"kind": "stuck"}, "value is missing"),
        ({"kind": "spike", "value": 1}, "rate is missing"),
        ({"kind": "bias", "value": 1, "links": [[0, 1]]}, "no key of a bias fault"),
        ({"kind": "loss", "rate": 0.1, "value": 1}, "no key of a loss fault"),
        ({"kind": "pause", "nodes": [0], "count": 1}, "in place of nodes"),
        ({"kind": "pause", "count": 13}, "only 12 nodes"),
    ],
)
def test_a_mistaken_fault_is_refused(fault, words):
    with pytest.raises(dsprt.InputError, match=words):
        prepare(load({"faults": [fault]}))


def assert_same_live_and_simulated(tables):
    tables = {"trials": 8, "network": {"topology": "ring:5"}, "model": LLR_MODEL} | tables
    dsprt_lab.run(tables, out="live", trace=True)
    live, simulated = dsprt_lab.load("live"), dsprt.simulate(tables, records=True, trace=True)
    assert live.status == "complete"
    for name in ("decision", "stopping_time"):
        assert live.records[name].tolist() == simulated.records[name].tolist()
    assert live.records["statistic"] == pytest.approx(simulated.records["statistic"], abs=1e-9)
    assert all(fault.applied for fault in live.faults + simulated.faults)
    assert live.missing_samples == simulated.missing_samples


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_kind_gives_the_same_records_live_and_simulated(scheme):
    assert_same_live_and_simulated(
        {"test": {"scheme": scheme, "thresholds": [15, 15]}, "faults": EACH_KIND}
    )


def test_so_it_does_on_a_recording():
    rows = np.random.default_rng(0).normal(0.5, size=(200, 5))
    np.savetxt("data.csv", rows, delimiter=",", header="0,1,2,3,4", comments="")
    source, test = {"kind": "replay", "path": "data.csv"}, {"scheme": "sd", "thresholds": [15, 15]}
    assert_same_live_and_simulated({"test": test, "source": source, "faults": EACH_KIND})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "rule"), [("sd", "cusum"), ("sd", "sprt"), ("local", "cusum"), ("central", "sprt")]
)
def test_so_it_does_with_tolerate_through_loss_and_restarts(scheme, rule):
    crashes = [{"kind": "crash", "nodes": [2], "slots": [slot, slot]} for slot in (3, 6, 9)]
    test = {"scheme": scheme, "rule": rule, "tolerate": 1, "thresholds": [15, 15]}
    faults = [*EACH_KIND, {"kind": "loss", "rate": 0.3}, *crashes]
    assert_same_live_and_simulated({"trials": 2, "test": test, "faults": faults})


@pytest.mark.slow
def test_the_ready_scenario_sweeps_over_the_number_of_stuck_sensors():
    axes = ["--vary", "faults.0.count=0,1", "--vary", "test.tolerate=0,1"]
    found = cli.result_of("sweep", cli.ROOT / "topologies/stuck.toml", *axes, "--out", "sweep")
    is_wrong = {
        (p["faults.0.count"], p["test.tolerate"]): p["error_rate"] > 0.5 for p in found["points"]
    }
    assert is_wrong == {(0, 0): False, (0, 1): False, (1, 0): True, (1, 1): False}
    assert sum("but test.tolerate is 0" in point["warnings"] for point in found["points"]) == 1
    assert Path("sweep/sweep.png").exists()
