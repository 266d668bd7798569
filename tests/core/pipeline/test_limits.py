"""model.limits hold in any monitor."""

import math

import numpy as np
import pytest

import dsprt
from dsprt.inputs.scenario import load
from support import cli, monitors, site
from support.learning import save, starts

MODELS = {
    "learning": {"family": "learned", "learn": 1000},
    "deaf": {"h0": {"mean": 5, "sd": 1e3}, "h1": {"mean": -1e3, "sd": 1e3}},
    "any change": {"change": "any", "h0": {"mean": 5, "sd": 1e3}},
}


def replayed(readings, model, limits=(2, 8), faults=(), **test):
    scenario = {
        "trials": 0,
        "faults": list(faults),
        "network": {"topology": "ring:5"},
        "test": {"scheme": "sd", "rule": "cusum", "hold": 5} | test,
        "model": model | {"limits": list(limits)},
        "source": {"kind": "replay", "path": str(save(readings))},
    }
    return dsprt.simulate(scenario)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("test", [{}, {"tolerate": 2}, {"scheme": "tree"}], ids=str)
def test_one_sensor_that_stays_outside_is_enough_and_two_spikes_are_not(model, test):
    readings = np.full((100, 5), 5.0)
    readings[10:12, 1], readings[20:30, 1] = 1e6, 8
    readings[40:44, 3] = 8.01, np.nan, 8.01, 8.01
    readings[70:80, 2] = 1.99
    found = replayed(readings, MODELS[model], **test).incidents
    latest = [
        (incident.start_slot, incident.end_slot, incident.sensors[0]) for incident in found[-2:]
    ]
    assert latest == [(44, 49, "3"), (73, 85, "2")]
    assert len(found) == 2 or model == "any change"  # That model itself sees a reading of 1e6.


@pytest.mark.parametrize("kind", ["crash", "pause"])
def test_a_node_that_was_away_counts_its_three_readings_anew(kind):
    readings = np.full((30, 5), 5.0)
    readings[10:, 1] = 9
    away = {"kind": kind, "nodes": ["1"], "slots": [13, 15]}
    assert starts(replayed(readings, MODELS["deaf"], faults=[away])) == [18]


def test_a_side_may_be_open():
    readings = np.full((30, 5), -1e20)
    readings[20:, 0] = 9
    assert starts(replayed(readings, MODELS["learning"], (-math.inf, 8))) == [23]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.limits": [8, 2]}, "low end must be below"),
        ({"model.limits": [8]}, r"must be \[low, high\]"),
        ({"model.limits": [math.nan, 8]}, r"must be \[low, high\]"),
        ({"model.limits": [2, 8], "trials": 3}, "only for a monitor"),
        ({"model.limits": [2, 8], "source.valid": [0, 8]}, "would be outside source.valid"),
        ({"source.unit": "a\nb"}, "up to 20 characters"),
    ],
)
def test_limits_that_could_never_act_are_refused(settings, message):
    with pytest.raises(dsprt.InputError, match=message):
        load({"trials": 0, "test": {"rule": "cusum"}}, settings)


@pytest.mark.slow
def test_every_node_acts_on_one_node_s_breach_although_tolerate_outvotes_it():
    test = {"scheme": "sd", "rule": "cusum", "tolerate": 1, "hold": "1s"}
    model = {"family": "learned", "learn": "1h", "limits": [2, 10]}
    source = {"kind": "file", "path": "unused", "unit": "°C"}
    monitor = site.Site(test=test, model=model, source=source)
    monitor.wait_until_well()
    site.set_reading("attic", 12)
    for name in site.IDS:
        told = site.wait_for_state(name, "raised")
        assert told["sensors"] == ["attic"]
        assert "attic reads 12 °C, above its limit of 10 °C" in told["text"]
    assert monitor.wait_for_state("incident")["incidents"][0]["sensors"] == ["attic"]
    site.set_reading("attic", 8)
    cli.wait_for(lambda: all(site.states(name) == ["raised", "cleared"] for name in site.IDS))
    assert monitors.actions("hall")[-1]["reason"] == "normal"
