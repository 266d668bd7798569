"""`fit` takes real exports as they are, and `simulate` runs what it writes."""

import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.errors import InputError
from dsprt_lab.fitting.fit import fit
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.text import scenario_text

START = datetime(2025, 3, 4, 10, tzinfo=UTC)


def stamp(minutes):
    return f"{START + timedelta(minutes=minutes):%Y-%m-%dT%H:%M:%S}.000Z"


def series(level, count=600, every=1, seed=0, first=0):
    noise = np.random.default_rng(seed).normal(level, 0.3, count)
    return [(stamp(first + every * k), f"{value:.2f}") for k, value in enumerate(noise)]


def write(name, header, rows):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")


def fitted(*names, columns=(), rows=None, **settings):
    first, *more = map(Path, names)
    found = fit(FitRequest(first, list(columns), settings, rows=rows, shift="any", more=more))
    Path("fit.toml").write_text(text := scenario_text(found))
    return tomllib.loads(text), " ".join(found.cautions), dsprt.simulate("fit.toml")


def means(scenario):
    models = {name: node["model"] for name, node in scenario["nodes"].items()}
    return {
        name: round(of["h0"]["mean"] / (1 - sum(of.get("ar", [])))) for name, of in models.items()
    }


def test_home_assistant_s_history_gives_a_node_for_each_entity():
    rows = [("weather.home", "sunny", time) for time, _ in series(0)]
    for name, level in (("sensor.hall", 20), ("sensor.cellar", 4)):
        rows += [(name, value, time) for time, value in series(level, seed=level)]
    rows[700] = ("sensor.hall", "unavailable", rows[700][2])
    write("history.csv", "entity_id,state,last_changed", rows)
    scenario, notes, summary = fitted("history.csv")
    assert means(scenario) == {"sensor.hall": 20, "sensor.cellar": 4}
    assert (scenario["source"]["time"], scenario["clock"]["period"]) == ("last_changed", "60s")
    assert "weather.home holds no number" in notes
    assert (summary.missing_samples, summary.incidents) == (1, [])


def test_influxdb_s_annotated_table_gives_a_node_for_each_series():
    head = "#group,false,false,true,true,false,false,true,true,true\n#default,_result,,,,,,,,\n"
    head += ",result,table,_start,_stop,_time,_value,_field,_measurement,room"
    kinds = [("temp", "hall", 20), ("temp", "cellar", 4), ("damp", "hall", 50)]
    rows = [
        ("", "", table, stamp(0), stamp(999), time, value, field, "air", room)
        for table, (field, room, level) in enumerate(kinds)
        for time, value in series(level, seed=level)
    ]
    rows.insert(1200, ["\n" + head])
    write("influx.csv", head, rows)
    assert means(fitted("influx.csv")[0]) == {"hall_temp": 20, "cellar_temp": 4, "hall_damp": 50}


@pytest.mark.parametrize("settings", [{}, {"source.sensor_column": "which"}])
def test_sensors_at_different_paces_are_aligned_by_time(settings):
    fast = [(time, float(value) + 10 * (k >= 399)) for k, (time, value) in enumerate(series(20))]
    rows = [("a", *row) for row in fast] + [("b", *row) for row in series(4, 300, 2, seed=1)]
    write("long.csv", "which,time,value", np.random.default_rng(0).permutation(rows))
    scenario, _, summary = fitted("long.csv", rows=(1, 300), **settings)
    assert scenario["nodes"]["b"]["source"]["max_age"] == "5min"
    [incident] = summary.incidents
    assert (incident.sensors[0], 100 <= incident.start_slot <= 110) == ("a", True)


def test_files_over_the_same_hours_are_sensors_and_files_in_turn_are_one_recording():
    Path("site").mkdir()
    write("site/a.csv", "time,value", series(20))
    write("site/b.csv", "time,value", series(4, seed=1))
    write("later.csv", "time,value", series(20, seed=2, first=599))
    for names in (["site/a.csv", "site/b.csv"], ["site"]):
        assert means(fitted(*names)[0]) == {"a": 20, "b": 4}
    assert means(fitted("site/a.csv", "later.csv")[0]) == {"0": 20}


def test_the_files_of_probe_need_no_joining():
    fast = [(0.1 * (k + 1), value) for k, (_, value) in enumerate(series(20))]
    slow = [(2.0 * (k + 1), value) for k, (_, value) in enumerate(series(4, 30, seed=1))]
    write("one.csv", "time,hall", fast)
    write("two.csv", "time,cellar", slow)
    assert list(fitted("one.csv", "two.csv")[0]["nodes"]) == ["hall", "cellar"]
    pasted = [(*row, *(slow[k] if k < 30 else ("", ""))) for k, row in enumerate(fast)]
    write("pasted.csv", "time,hall,time,cellar", pasted)
    scenario, notes, _ = fitted("pasted.csv")
    assert [node["source"]["column"] for node in scenario["nodes"].values()] == ["hall", "cellar"]
    assert "give those to fit instead" in notes


def test_no_counter_or_id_is_a_sensor_and_no_column_goes_without_a_word():
    rows = [
        (time, k % 256, 7, "ok", value, value * (k >= 300), "")
        for k, (time, value) in enumerate(series(20))
    ]
    write("wide.csv", "time,seq,device_id,status,early,late,never", rows)
    scenario, notes, _ = fitted("wide.csv")
    assert [node["source"]["column"] for node in scenario["nodes"].values()] == ["early", "late"]
    assert all(name in notes for name in ("seq only", "device_id is", "'status'", "never is"))
    assert "time" not in scenario["source"]
    assert len(fitted("wide.csv", columns=["device_id", "early"])[0]["nodes"]) == 2


def test_decimal_commas_without_quotes_are_named():
    rows = [
        (time, value.replace(".", ","), 54, k % 97, "", "")
        for k, (time, value) in enumerate(series(20))
    ]
    write("commas.csv", "time,temperature,humidity,latitude,longitude", rows)
    with pytest.raises(InputError, match="rows have 7 fields, but the header has 5"):
        fitted("commas.csv")


@pytest.mark.parametrize("cell", [lambda k: 5, lambda k: "5" * (k == 3)])
def test_what_is_fitted_to_a_column_with_one_value_runs(cell):
    write("one.csv", "x,y", [(value, cell(k)) for k, (_, value) in enumerate(series(20))])
    scenario, _, summary = fitted("one.csv", rows=(1, 100))
    assert (len(scenario["nodes"]), summary.status) == (2, "complete")


def test_a_labelled_long_table_gives_a_test_between_two_states():
    rows = [
        (name, time, float(value) + (busy := k // 50 % 2), busy)
        for name, level in (("hall", 20), ("cellar", 4))
        for k, (time, value) in enumerate(series(level, seed=level))
    ]
    write("long.csv", "sensor,time,value,busy", rows)
    found = fit(FitRequest(Path("long.csv"), [], {}, label="busy"))
    assert list(found.scenario["nodes"]) == ["hall", "cellar"]
    records = dsprt.simulate(found.scenario, records=True).records
    is_early = (records["first_row"] - 1) % 50 < 30
    is_right = (records["decision"] == "h1") == ((records["first_row"] - 1) // 50 % 2 == 1)
    assert (is_early.sum() > 20, is_right[is_early].mean() > 0.95) == (True, True)


def test_the_thermometers_of_a_flat_are_fitted_and_replayed_as_they_are(data):
    scenario, _, summary = fitted(data / "sites/flat", rows=(1, 2000))
    assert list(scenario["nodes"]) == sorted(file.stem for file in (data / "sites/flat").iterdir())
    assert (scenario["clock"]["period"], summary.status) == ("600s", "complete")


def test_a_sensor_is_not_taken_for_a_time_nor_a_status_for_a_sensor():
    noise = np.random.default_rng(0).normal(size=(600, 2))
    rows = [
        (f"{1.2e9 + 1e3 * a:.0f}", stamp(k // 3), f"{5 + b:.2f}", "ok" if k < 400 else "warm")
        for k, (a, b) in enumerate(noise)
    ]
    write("wide.csv", "frequency,when,seconds,status", rows)
    nodes = fitted("wide.csv")[0]["nodes"]
    assert [node["source"]["column"] for node in nodes.values()] == ["frequency", "seconds"]


@pytest.mark.parametrize(
    ("spelt", "period", "words"),
    [
        (lambda time: f"{time:%Y%m%d%H%M}", "600s", ""),
        (lambda time: f"{time.timestamp() / 86400 + 25569:.8f}", "600s", ""),
        (lambda time: f"{time.timestamp() / 86400 + 25569:.5f}", "600s", ""),
        (lambda time: f"{time:%FT%T}+01", "600s", ""),
        (lambda time: f"{time:%d/%m/%Y %H:%M}", "600s", "source.time_format"),
    ],
)
def test_a_wide_table_s_times_give_its_period(spelt, period, words):
    times = (START + timedelta(minutes=10 * k) for k in range(200))
    write(
        "wide.csv", "time,x", zip(map(spelt, times), (of for _, of in series(20, 200)), strict=True)
    )
    scenario, notes, _ = fitted("wide.csv")
    assert (scenario["clock"]["period"], len(scenario["nodes"]), words in notes) == (
        period,
        1,
        True,
    )
