"""`dsprt fit --shift any`: from a baseline to a monitor."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import dsprt
from dsprt_lab.fitting.fit import fit
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.text import scenario_text
from support import cli


def save(name, columns):
    table = np.column_stack([*columns.values()])
    np.savetxt(name, table, "%.7g", ",", header=",".join(columns), comments="")
    return Path(name)


def learn(columns, arl=1000, **request):
    file = save("normal.csv", columns)
    settings = {"test.arl": arl, "model.family": "gaussian"}
    found = fit(FitRequest(file, [], settings, shift="any", **request))
    Path("monitor.toml").write_text(scenario_text(found))
    return found


def alarms(columns):
    settings = {"source.path": save("later.csv", columns)}
    records = dsprt.simulate("monitor.toml", settings, records=True).records
    return records["stopping_time"][records["node"] == "0"]


def plant(seed, rows):
    """Sensors of many kinds, two of which move together."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=rows + 500)
    slow = lfilter([1], [1, -0.7, -0.2], shared)[500:]
    return {
        "slow": 2700 + 5 * slow,
        "twin": slow + 0.3 * rng.normal(size=rows),
        "spiky": rng.standard_t(3, rows),
        "held": np.repeat(rng.normal(size=rows // 5), 5),
        "steps": np.round(21 + 0.3 * rng.normal(size=rows)),
        "switch": 1.0 * (rng.random(rows) < 0.02),
        "door": np.zeros(rows),
        "setting": np.full(rows, 21.5),
        "gappy": np.where(rng.random(rows) < 0.6, np.nan, rng.normal(size=rows)),
    }


def test_it_learns_the_dynamics_and_keeps_the_run_length():
    found = learn(plant(0, 2000), arl=500)
    assert found.scenario["nodes"]["0"]["model"]["ar"] == pytest.approx([0.7, 0.2], abs=0.07)
    assert not any("more than this baseline" in caution for caution in found.cautions)
    assert len(alarms(plant(1, 3000))) <= 3000 / 500


@pytest.mark.mostly_slow(7)
@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("slow", lambda x: x - 80),
        ("spiky", lambda x: 5 * x),
        ("steps", lambda x: x + 1),
        ("switch", lambda x: 1 - x),
        ("door", lambda x: x + 1),
        ("setting", lambda x: x - 0.5),
        ("gappy", lambda x: x + 3),
    ],
)
def test_it_sees_a_change_in_any_one_sensor(column, change):
    learn(plant(0, 600))
    later = plant(2, 150)
    later[column][100:] = change(later[column][100:])
    assert 100 < alarms(later)[0] <= 140


def test_one_spike_and_a_last_digit_that_flickers_raise_no_alarm():
    learn(plant(0, 600))
    later = plant(2, 150)
    later["slow"][50], later["door"][70], later["setting"][90:] = 3500, 1, 21.6
    assert not len(alarms(later))


def test_the_smallest_change_that_it_names_is_seen_in_the_time_that_it_names():
    rng = np.random.default_rng(3)
    found = learn({"x": rng.normal(10, 2, 3000)})
    slots = int(re.search(r"within about (\d+) slots", " ".join(found.findings))[1])
    shift = float(re.search(r"lasting shift of ([\d.]*\d)", found.comments["0"])[1])
    spells = np.tile(np.repeat([0, 1], [100, 100]), 20)
    later = save("later.csv", {"x": rng.normal(10 + shift * spells, 2), "y": spells})
    events = dsprt.simulate("monitor.toml", {"source.path": later, "source.label": "y"}).events
    assert events.seen == 20
    assert events.mean_delay == pytest.approx(slots, rel=0.35)  # Three standard errors.


def test_asking_for_more_than_the_baseline_can_show_is_said():
    found = learn({"x": np.random.default_rng(4).normal(size=300)}, arl=1e6)
    assert "vouch for 91 slots" in found.findings[0]
    assert "test.arl = 1,000,000 is more than this baseline can show" in found.cautions[-1]


def test_sensors_that_move_together_lower_the_weight():
    rng = np.random.default_rng(5)

    def copies(rows):
        shared = rng.normal(size=rows)
        return {f"s{n}": shared + 0.05 * rng.normal(size=rows) for n in range(24)}

    assert learn(copies(4000), arl=200).weight < 1
    assert len(alarms(copies(2000))) <= 2000 / 200


def test_an_event_in_the_baseline_dulls_only_its_own_sensor_and_is_named():
    x, y = np.random.default_rng(6).normal(size=(2, 4000))
    x[3000:3030] += 12
    found = learn({"x": x, "y": y})
    assert any(re.match(r"x is unsteady near row 3,0[23]\d", note) for note in found.cautions)
    assert found.scenario["nodes"]["1"]["model"]["h0"]["sd"] < 1.1
    assert found.weight > 0.8


def test_a_trend_gives_a_model_that_loads():
    rows = np.arange(300)
    learn({"x": 1.02**rows + np.random.default_rng(7).normal(0, 3, 300), "y": rows % 2})
    assert dsprt.simulate("monitor.toml").status == "complete"


def test_with_a_label_it_learns_from_h0_and_scores_the_rest():
    y = (np.arange(900) % 300 >= 250) * 1
    save("data.csv", {"x": np.random.default_rng(8).normal(4 * y), "y": y})
    done = cli.dsprt("fit", "data.csv", "--shift", "any", "--label", "y", "--rows", "1:300")
    assert "250 normal rows" in done.stderr
    assert "Rows 301 to 900 were replayed. Events: 2 of 2 seen" in done.stderr
    assert tomllib.loads(done.stdout)["nodes"]["0"]["model"]["h0"]["sd"] < 1.3


def test_too_few_rows_are_refused():
    with pytest.raises(dsprt.InputError, match="10 rows of normal readings"):
        learn({"x": np.arange(10) % 3})


def test_a_slow_temperature_named_t_is_no_time():
    rng, rows = np.random.default_rng(1), np.arange(2000)
    found = learn({"T": np.round(21 + np.sin(rows / 200), 1), "RH": rng.normal(size=2000)})
    assert (len(found.scenario["nodes"]), "clock" in found.scenario) == (2, False)


@pytest.mark.parametrize("per_second", [1, 1000, 10**6, 10**9])
def test_times_since_1970_are_read_in_any_unit(per_second):
    readings = np.random.default_rng(1).normal(size=200)
    rows = (f"{(1_700_000_000 + 2 * n) * per_second},{x:.3f}\n" for n, x in enumerate(readings))
    Path("normal.csv").write_text("t,x\n" + "".join(rows))
    found = fit(FitRequest(Path("normal.csv"), [], {"test.hold": "1min"}, shift="any"))
    assert (found.scenario["clock"]["period"], len(found.scenario["nodes"])) == ("2s", 1)


@pytest.mark.parametrize("is_steady", [False, True])
def test_one_spike_does_not_blind_a_sensor(is_steady):
    rng = np.random.default_rng(2)
    x = 20 + (0.1 * (np.arange(2000) % 300 == 0) if is_steady else rng.normal(size=2000))
    found = learn({"x": np.where(np.arange(2000) == 700, -9999 if is_steady else 220, x)})
    assert "x has 1 reading far from the rest, in row 701" in " ".join(found.cautions)
    assert len(alarms({"x": x[:100] + 3}))


@pytest.mark.parametrize("arl", [1e3, 1e6, 1e8, 1e12])
def test_the_jump_that_it_names_is_seen(arl):
    walk = np.random.default_rng(0).normal(size=3000).cumsum() + 0.2 * np.arange(3000)
    comment = learn({"x": walk}, arl).comments["0"]
    if jump := re.search(r"jump of ([\d.e+]*\d)", comment):
        for start in range(0, 2000, 200):
            assert len(
                alarms({"x": walk[start : start + 100] + float(jump[1]) * (np.arange(100) >= 50)})
            )
    else:
        assert arl == 1e12


def test_rows_without_readings_vouch_for_nothing():
    x = np.where(np.arange(10_000) < 300, np.random.default_rng(4).normal(size=10_000), np.nan)
    found = learn({"time": np.arange(10_000), "x": x}, arl=2000)
    assert "It rests on 300 normal rows" in found.findings[0]
    assert any("more than this baseline can show" in text for text in found.cautions)


def test_a_weight_that_the_user_sets_is_not_vouched_for():
    file = save("normal.csv", {"x": np.random.default_rng(4).normal(size=200)})
    found = fit(FitRequest(file, [], {"model.weight": 0.987}, shift="any"))
    assert "You set model.weight = 0.987" in found.cautions[-1]
