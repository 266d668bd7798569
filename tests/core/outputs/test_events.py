"""Events are scored, and not only alarms."""

import numpy as np
import pytest

import dsprt
from dsprt.inputs.scenario import load
from support import cli


def replay(alarms, events, length=400, **test):
    """One sensor whose readings are LLRs, and which says h1 in exactly these rows."""
    rows = np.arange(1, length + 1)
    labels = sum((first <= rows) & (rows <= last) for first, last in events)
    np.savetxt("data.csv", np.column_stack([np.where(np.isin(rows, alarms), 9, -9), labels]))
    return {
        "trials": 0,
        "network": {"topology": "line:1"},
        "test": {"scheme": "sd", "rule": "cusum", "thresholds": [5, 5], "hold": 10} | test,
        "model": {"family": "llr"},
        "source": {"kind": "replay", "path": "data.csv", "column": 1, "label": 2},
    }


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["cusum", "sprt"])
def test_events_are_seen_or_missed_and_trailing_alarms_are_told_apart(rule):
    alarms = [20, 25, 104, 119, 130, 140, 151, 300, 331]
    file = cli.scenario(**replay(alarms, [(100, 120), (200, 220), (300, 320)], rule=rule))
    expected = {"total": 3, "seen": 2, "missed": 1, "mean_delay": 3, "max_delay": 5}
    expected |= {"trailing_alarms": 2, "false_alarms": 4, "false_incidents": 3}
    for command in ("simulate", "run"):
        found = cli.result_of(command, file)
        assert found["events"] == expected
        assert any("1 of 3 events was missed" in warning for warning in found["warnings"])


@pytest.mark.parametrize("rule", ["cusum", "sprt"])
def test_a_run_that_never_says_h1_reports_the_events_that_it_missed(rule):
    file = cli.scenario(**replay([], [(100, 101), (399, 400)], rule=rule, thresholds=[500, 5]))
    assert "0 of 2 seen" in cli.dsprt("simulate", file).stdout


def test_each_synthetic_trial_that_reaches_its_change_is_an_event():
    test = {"scheme": "sd", "rule": "cusum", "change_at": 50, "max_slots": 55}
    found = dsprt.simulate({"test": test, "trials": 200}, records=True)
    trial, slot = found.records["trial"], found.records["stopping_time"]
    said_h1 = found.records["decision"] == "h1"
    assert 0 < found.events.seen == len(set(trial[said_h1 & (slot >= 50)])) < 100
    assert found.events.total == len(set(trial[slot >= 50]))
    assert found.events.false_incidents == len(set(trial[said_h1 & (slot < 50)])) > 0


def test_hold_may_be_a_duration():
    assert load({"test": {"hold": "1s"}, "clock": {"period": "300ms"}}).test.hold == 4
    with pytest.raises(dsprt.InputError, match=r"test\.hold.*needs clock\.period"):
        load({"test": {"hold": "1s"}})


def test_a_recording_need_not_be_paced_by_its_period():
    scenario = replay([], [(1, 1)]) | {"clock": {"period": "30s"}}
    scenario["source"]["paced"] = False
    assert load(scenario).clock.period == 0
    assert load(scenario, {"clock.period": "20ms"}).clock.period == 0.02
    assert load(scenario, {"nodes.0.source": {"kind": "file", "path": "v"}}).clock.period == 30
