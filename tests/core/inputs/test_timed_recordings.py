"""Recordings with times, against a plain implementation of the rule for slots."""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.errors import InputError
from dsprt.inputs.recordings import timed, timed_table
from dsprt.inputs.replay import replayed, survey_all
from dsprt.inputs.scenario import load
from dsprt.simulation import replay, rows
from support import cli

IDS = ["a", "b", "c"]
START = 1_741_082_400  # 2025-03-04 10:00 UTC
GRAPH = {"topology": {"links": [["a", "b"], ["b", "c"]]}}
LONG = {"path": "long.csv", "time": "time", "sensor_column": "sensor"}


def scenario_of(source, period=60, **tables):
    source = {"kind": "replay", "paced": False} | source
    return {"trials": 0, "network": GRAPH, "clock": {"period": period}, "source": source} | tables


def slots_of(source, ids=IDS, period=60, skip=0):
    scenario = load(scenario_of(source, period))
    columns = {}
    for recording, nodes in replayed(scenario, ids):
        columns.update(zip(nodes, np.vstack(list(recording.blocks(skip))).T, strict=False))
    return np.array([columns[node] for node in range(len(ids))]).T


def write_long(readings):
    lines = (f"{sensor},{value},{time}\n" for time, sensor, value in readings)
    Path("long.csv").write_text("sensor,value,time\n" + "".join(lines))


def plain_slots(readings, period, max_age):
    first, last = (pick(time for time, _, _ in readings) for pick in (min, max))
    table = np.full((math.ceil((last - first) / period) + 1, len(IDS)), np.nan)
    for (slot, node), _ in np.ndenumerate(table):
        now = first + slot * period
        own = sorted((t, v) for t, sensor, v in readings if sensor == IDS[node] and t <= now)
        fresh = [value for time, value in own if time > now - period and value != "unavailable"]
        if fresh:
            table[slot, node] = fresh[-1]
        elif own and now - own[-1][0] <= max_age and own[-1][1] != "unavailable":
            table[slot, node] = own[-1][1]
    return table


@pytest.mark.parametrize("max_age", [0, 200])
@pytest.mark.parametrize("spelling", ["long", "wide", "files"])
def test_each_spelling_gives_the_slots_of_the_rule_in_any_order(spelling, max_age, monkeypatch):
    monkeypatch.setattr(timed_table, "_CELLS_IN_RUN", 1)
    monkeypatch.setattr(timed, "_CELLS_IN_BLOCK", 0)
    monkeypatch.setattr(timed, "_LEAST_SLOTS", 7)
    monkeypatch.setattr("dsprt.inputs.recordings.recording._CHARS_FOR_BLOCKS", 300)
    rng = np.random.default_rng(1)
    readings = [
        (START + int(time), IDS[rng.integers(3)], "unavailable" if k % 9 == 8 else k + 0.5)
        for k, time in enumerate(rng.choice(9000, 200, replace=False))
    ]
    write_long(readings)
    wide = (f"{t}," + ",".join(str(v) * (s == of) for of in IDS) for t, s, v in readings)
    Path("wide.csv").write_text("\n".join(["time,a,b,c", *wide]))
    for name in IDS:
        Path(f"{name}.txt").write_text("".join(f"{t}\t{v}\n" for t, s, v in readings if s == name))
    source = {
        "long": LONG,
        "wide": {"path": "wide.csv", "time": "time"},
        "files": {"path": "{node}.txt", "time": 1},
    }[spelling] | ({"max_age": max_age} if max_age else {})
    expected = plain_slots(readings, 60, max_age)
    np.testing.assert_equal(slots_of(source), expected)
    np.testing.assert_equal(slots_of(source, ["b"], skip=33), expected[33:, 1:2])


@pytest.mark.parametrize(
    ("written", "keys"),
    [
        ("%Y%m%d%H%M", {}),
        ("%Y-%m-%d %H:%M:%S UTC", {}),
        ("%d %b %Y %H:%M:%S", {}),
        ("%Y%m%dT%H%M%SZ", {}),
        ("%Y-%m-%dT%H:%M:%S.000000000+00", {}),
        ("%d.%m.%Y %H:%M", {}),
        ("%Y/%m/%d %I:%M %p", {}),
        ("%a %b %d %Y %H:%M:%S GMT+0000 (UTC)", {}),
        ("%d/%m/%Y %H:%M", {"time_format": "day-first"}),
        ("%m/%d/%Y %H:%M", {"time_format": "month-first"}),
        ("%Hh%M on %j-%Y", {"time_format": "%Hh%M on %j-%Y"}),
        (lambda time_s: f"{time_s / 86400 + 25569:.8f}", {}),
        (lambda time_s: f"{time_s}000", {}),
        (lambda time_s: f"{time_s}000000000", {}),
    ],
)
def test_spellings_of_times(written, keys):
    def spelt(time_s):
        return (
            written(time_s)
            if callable(written)
            else f"{datetime.fromtimestamp(time_s, UTC):{written}}"
        )

    write_long((spelt(START + 600 * k), "a", k + 0.5) for k in range(100))
    [(recording, _)] = replayed(load(scenario_of(LONG | keys, 600)), ["a"])
    assert recording.time_of(1) == START
    assert slots_of(LONG | keys, ["a"], 600)[:, 0].tolist() == [k + 0.5 for k in range(100)]


@pytest.mark.parametrize(
    ("time", "keys", "words"),
    [
        ("04/03/2025 10:00", {}, "source.time_format"),
        ("2025-03-04 10:00 IST", {}, "source.timezone"),
        ("soon", {}, "source.time_format"),
        ("2025-03-04 10:00", {"timezone": "Mars/Olympus"}, "source.timezone"),
        ("2025-03-04 10:00", {"start": "1900-01-01"}, "Raise clock.period"),
        ("2025-03-04 10:00", {"sensor": "z"}, "no row for sensor 'z'"),
    ],
)
def test_what_cannot_be_told_names_its_key(time, keys, words):
    write_long([(time, "a", 1.5)] * 3)
    with pytest.raises(InputError, match=words):
        slots_of(LONG | keys, ["a"], 1)


@pytest.mark.parametrize("order", [1, -1])
def test_a_change_of_the_clocks_is_named_or_undone(order):
    first = datetime(2025, 10, 25, 22, tzinfo=UTC)  # Berlin goes back at 01:00 UTC.
    local = [first + timedelta(hours=2 - (k >= 18), minutes=10 * k) for k in range(40)]
    write_long([(f"{time:%F %T}", "a", k + 0.5) for k, time in enumerate(local)][::order])
    notes = survey_all(load(scenario_of(LONG, 600)), ["a"]).notes
    assert any("source.timezone" in note for note in notes)
    found = slots_of(LONG | {"timezone": "Europe/Berlin"}, ["a"], 600)
    assert found[:, 0].tolist() == [k + 0.5 for k in range(40)]


def test_no_row_goes_without_a_word():
    readings = [(START + 30 * k, "a", 1.5) for k in range(9)]
    write_long(
        [*readings, ("?", "a", 1), (START, "a", "unavailable"), (START, "z", 1), ("1,2", "a", 3)]
    )
    notes = " ".join(survey_all(load(scenario_of(LONG)), ["a"]).notes)
    for words in ("1 row without a time", "1 cell of a", "4 readings are not", "replays z"):
        assert words in notes
    assert "1 row without 3 fields" in notes
    write_long([*readings, (START, " ", 1)])
    assert "1 row without a sensor" in survey_all(load(scenario_of(LONG)), ["a"]).notes[0]


@pytest.mark.parametrize("skip", [0, 3])
def test_a_label_stands_until_the_next_and_any_sensor_s_says_h1(skip):
    rows = ["a,1.5,0,0", "b,1.5,0,60", "b,1.5,1,120", "a,1.5,0,180", "a,1.5,,240", "b,1.5,0,360"]
    Path("long.csv").write_text("\n".join(["sensor,value,y,time", *reversed(rows)]))
    [(recording, _)] = replayed(load(scenario_of(LONG | {"label": "y"})), ["a", "b"])
    assert np.vstack(list(recording.blocks(skip)))[:, -1].tolist() == [0, 0, 1, 1, 1, 1, 0][skip:]


def test_rows_without_times_stand_too():
    Path("rows.csv").write_text("a,b\n1.5,1\n,2\n,3\n,4\n2.5,5\n,6\n")
    source = {"path": "rows.csv", "max_age": "2min"}
    expected = [1.5, 1.5, 1.5, np.nan, 2.5, 2.5]
    np.testing.assert_equal(slots_of(source, ["a"])[:, 0], expected)
    np.testing.assert_equal(slots_of(source, ["a"], skip=2)[:, 0], expected[2:])


def monitor_with_gap(gap_s):
    rng = np.random.default_rng(2)
    write_long(
        (START + k + gap_s * (k >= 300), name, round(rng.normal(3 * (k % 300 > 280)), 3))
        for k in range(600)
        for name in IDS
    )
    test = {"scheme": "sd", "rule": "cusum", "thresholds": [12, 12]}
    return scenario_of(LONG, 1, test=test, model={"h1": {"mean": 2}})


def test_jumping_over_a_gap_changes_nothing(monkeypatch):
    monkeypatch.setattr(rows, "_CELLS_IN_BLOCK", 0)
    scenario = monitor_with_gap(9001)
    quick = dsprt.simulate(scenario).to_dict()
    monkeypatch.setattr(replay, "_can_skip_gaps", lambda *_: False)
    assert quick == dsprt.simulate(scenario).to_dict()


def test_a_gap_of_ten_years_keeps_the_slots_numbers():
    gap_s = 10 * 365 * 86400
    summary = dsprt.simulate(monitor_with_gap(gap_s))
    assert [(of.start_slot - 280) // 10 for of in summary.incidents] == [0, (gap_s + 300) // 10]
    assert summary.missing_samples == 3 * gap_s


def test_live_nodes_with_a_file_each_agree_on_the_first_slot():
    rng = np.random.default_rng(3)
    for late, name in enumerate(IDS):
        lines = (f"{START + 500 * late + 60 * k},{rng.normal(0.3):.3f}\n" for k in range(150))
        Path(f"{name}.csv").write_text("time,value\n" + "".join(lines))
    source = {"path": "{node}.csv", "time": "time", "max_age": "3min"}
    file = cli.scenario(**scenario_of(source, test={"scheme": "sd", "thresholds": [2, 2]}))
    for how in ("run", "simulate"):
        assert any("voids" in text for text in cli.result_of(how, file, "--out", how)["warnings"])
    assert cli.records("run") == cli.records("simulate")
    assert len(cli.records("run")) > 9


def test_a_deployed_host_gets_the_span_of_all_the_files():
    for late, name in enumerate(IDS):
        Path(f"{name}.csv").write_text(f"{START + 60 * late},1.5\n{START + 600 + 60 * late},2.5\n")
    file = cli.scenario(**scenario_of({"path": "{node}.csv", "time": 1}))
    cli.dsprt("deploy", "systemd", file, "--out", "out", "--coordinator", "hub", "--host", "b=pi")
    [(recording, _)] = replayed(load("out/pi/scenario.toml"), ["b"])
    assert (recording.time_of(1), recording.survey().rows) == (START, 13)
    compose = cli.dsprt("deploy", "compose", file).stdout
    assert f"--set=nodes.b.source.start={START}.0" in compose
