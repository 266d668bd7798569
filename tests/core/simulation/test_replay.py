"""A replay that takes many rows at once gives what it gives slot by slot."""

from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.inputs.recordings import Recording, recording
from dsprt.inputs.scenario import SourceSpec
from dsprt.simulation import replayed_trial, rows


@pytest.fixture
def scenario(monkeypatch):
    """Five sensors and their label, with events, gaps, a wild reading and two faulty sensors."""
    monkeypatch.setattr(rows, "_CELLS_IN_BLOCK", 0)  # Then trials and incidents straddle blocks.
    rng, label = np.random.default_rng(0), np.arange(1500) % 500 > 330
    readings = rng.normal(0.8 * label, size=(5, 1500)).round(2)
    readings[0, 200:400], readings[1, 600:900], readings[2, 777] = np.nan, 2.5, 1e9
    np.savetxt(
        "data.csv", np.vstack([readings, label]).T, "%.10g", ",", header="0,1,2,3,4,y", comments=""
    )
    return {
        "trials": 0,
        "network": {"topology": "line:5"},
        "model": {"h1": {"mean": 0.8}},
        "source": {"kind": "replay", "path": "data.csv", "label": "y"},
    }


def assert_same_both_ways(scenario, settings, monkeypatch):
    quick = dsprt.simulate(scenario, settings, records=True, trace=True)
    monkeypatch.setattr(replayed_trial, "along_time", lambda *_: None)
    monkeypatch.setattr(replayed_trial, "lossy_along_time", lambda *_: None)
    plain = dsprt.simulate(scenario, settings, records=True, trace=True)
    for table in ("records", "trace"):
        for name, column in getattr(plain, table).items():
            found = getattr(quick, table)[name]
            if column.dtype.kind == "f":
                assert found == pytest.approx(column, abs=1e-7, nan_ok=True)
            else:
                assert found.tolist() == column.tolist()
    for key, value in plain.to_dict().items():
        is_interval = key.endswith("_ci") and value
        assert quick.to_dict()[key] == (pytest.approx(value) if is_interval else value)
    return quick


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("scheme", ["ca", "sd", "tree", "local", "central"])
@pytest.mark.parametrize("rule", ["sprt", "cusum"])
def test_both_ways_agree(scenario, scheme, rule, monkeypatch):
    settings = {"test": {"scheme": scheme, "rule": rule, "thresholds": [6, 7], "max_slots": 9}}
    found = assert_same_both_ways(scenario, settings, monkeypatch)
    assert found.wild_readings == 1
    assert {"silent", "frozen", "at odds"} <= {spell.trouble for spell in found.sensor_troubles}
    assert rule == "sprt" or len(found.incidents) >= 3


@pytest.mark.parametrize(
    "settings",
    [
        {"trials": 40},
        {"trials": 9, "test.rule": "cusum"},
        {"test.rule": "cusum", "model.ar": [0.3], "model.change": "any", "model.cap": 4},
    ],
)
def test_they_agree_for_some_trials_and_with_memory(scenario, settings, monkeypatch):
    assert_same_both_ways(scenario, {"test.scheme": "sd"} | settings, monkeypatch)


LOSSES = [
    {"kind": "loss", "rate": 0.4, "burst": 5},
    {"kind": "cut", "nodes": ["1"], "slots": [3, 700]},
    {"kind": "duplicate", "rate": 0.2},
]


@pytest.mark.mostly_slow(11)
@pytest.mark.parametrize("scheme", ["sd", "local", "central"])
@pytest.mark.parametrize(("rule", "trials"), [("sprt", 0), ("cusum", 0), ("cusum", 30)])
@pytest.mark.parametrize(("faults", "tolerate"), [(LOSSES, 0), (LOSSES, 1), ([], 1)])
def test_they_agree_with_loss_and_tolerate(
    scenario, scheme, rule, trials, faults, tolerate, monkeypatch
):
    test = {"scheme": scheme, "rule": rule, "thresholds": [6.01, 7.01], "max_slots": 40, "q": 2}
    settings = {"test": test | {"tolerate": tolerate}, "faults": faults, "trials": trials}
    assert_same_both_ways(scenario, settings | {"network.topology": "ring:5"}, monkeypatch)


@pytest.mark.mostly_slow(2)
@pytest.mark.parametrize("scheme", ["ca", "tree"])
@pytest.mark.parametrize(("rule", "trials"), [("sprt", 0), ("cusum", 0), ("cusum", 30)])
def test_they_agree_with_loss_where_totals_are_mixed(scenario, scheme, rule, trials, monkeypatch):
    test = {"scheme": scheme, "rule": rule, "thresholds": [6.01, 7.01], "max_slots": 40, "q": 2}
    settings = {"test": test, "faults": LOSSES, "trials": trials, "network.topology": "ring:5"}
    assert_same_both_ways(scenario, settings, monkeypatch)


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize(
    "odd_line",
    [
        "",
        "# note",
        "a,b,c",
        "Total,1,2",
        "1,2",
        "1,2,3,4",
        "1,,3",
        "1,nan,3",
        "1,-200,3",
        '"1",2,3',
        "1,1_0,3",
        ",,",
    ],
)
@pytest.mark.parametrize("columns", [["a", "b", "c"], ["b"]])
def test_a_page_is_read_at_once_only_if_that_changes_nothing(odd_line, columns, monkeypatch):
    lines = [f"{row},{row / 8},{-row}" for row in range(9000)]
    lines[7000] = odd_line
    Path("data.csv").write_text("\n".join(["a,b,c", *lines]))

    def read():
        table = Recording(SourceSpec(path="data.csv", missing=[-200], rows=(3, 8500)), columns)
        return table.survey(), np.vstack(list(table.blocks())).tobytes()

    at_once = read()
    monkeypatch.setattr(recording, "plain_numbers", lambda *_: None)
    assert at_once == read()
