import subprocess
import tomllib
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import dsprt
from dsprt_lab.fitting.fit import fit
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.text import scenario_text
from support import cli

ONE_PER_CENT = {"test.alpha": 0.01, "test.beta": 0.01}


def save(name="data.csv", **columns):
    np.savetxt(
        name,
        np.column_stack([*columns.values()]),
        "%.5g",
        ",",
        header=",".join(columns),
        comments="",
    )
    return Path(name)


def fitted(request):
    Path("fitted.toml").write_text(text := scenario_text(fit(request)))
    return tomllib.loads(text), " ".join(text.replace("#", "").split())


@pytest.mark.slow
def test_each_sensor_gets_its_own_family_and_useless_ones_a_note():
    rng, y = np.random.default_rng(1), np.arange(3000) // 500 % 2
    file = save(
        gaussian=rng.normal(y, 1 + y),
        laplace=rng.laplace(y),
        poisson=rng.poisson(3 + y),
        exponential=rng.exponential(1 + y),
        bernoulli=rng.random(3000) < 0.2 + 0.2 * y,
        histogram=rng.normal(4 * y * rng.choice([-1, 1], 3000)),
        noise=rng.normal(size=3000),
        stuck=np.full(3000, 3),
        row=np.arange(3000),
        y=y,
    )
    scenario, text = fitted(FitRequest(file, [], {}, label="y"))
    nodes = [(n["source"]["column"], n["model"]["family"]) for n in scenario["nodes"].values()]
    assert [family for _, family in nodes[:6]] == [column for column, _ in nodes[:6]]
    assert [column for column, _ in nodes[6:]] == ["noise", "stuck"]
    for note in ("noise does not tell", "stuck is constant at 3", "row only ever rises"):
        assert note in text
    assert scenario["model"]["weight"] >= 0.7
    assert dsprt.simulate("fitted.toml").error_rate < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(("in_time", "between"), [(0.6, 0), (0, 0.8)])
def test_the_weight_keeps_the_rates_on_dependent_readings(in_time, between):
    rng, y = np.random.default_rng(2), np.arange(16_000) // 500 % 2
    shocks = (1 - between) ** 0.5 * rng.normal(size=(3, len(y))) + between**0.5 * rng.normal(
        size=len(y)
    )
    a, b, c = lfilter([(1 - in_time**2) ** 0.5], [1, -in_time], shocks) + y
    request = FitRequest(save(a=a, b=b, c=c, y=y), [], ONE_PER_CENT, label="y", rows=(1, 4000))
    scenario, _ = fitted(request)
    assert not any("ar" in node["model"] for node in scenario["nodes"].values())
    exact = (1 - in_time) / (1 + in_time) / (1 + 2 * between)
    assert exact / 2 < scenario["model"]["weight"] < 1.6 * exact
    assert scenario["source"]["rows"] == [4001, 16_000]
    assert dsprt.simulate("fitted.toml").error_rate <= 0.015
    assert (
        dsprt.simulate("fitted.toml", {"model.weight": 1, "source.rows": [4001, 8000]}).error_rate
        > 0.025
    )


def test_two_recordings_or_a_baseline_and_a_shift():
    rng = np.random.default_rng(3)
    quiet, loud = (save(f"{mean}.csv", x=rng.normal(mean, 2, 2000)) for mean in (10, 13))
    for request in (
        FitRequest(quiet, [], {}, h1=loud),
        FitRequest(quiet, ["x"], {}, shift="1.5sd"),
    ):
        model = fitted(request)[0]["nodes"]["0"]["model"]
        assert (model["h0"]["mean"], model["h1"]["mean"], model["h1"]["sd"]) == pytest.approx(
            (10, 13, 2), abs=0.2
        )


@pytest.mark.parametrize(
    ("flags", "part"),
    [("", "--label"), ("--label y --rows 1:30", "0 rows of h1"), ("--label y", "x is constant")],
)
def test_what_cannot_be_fitted_is_explained(flags, part):
    save(x=np.ones(100), y=np.arange(100) // 50)
    assert part in cli.dsprt("fit", "data.csv", *flags.split(), status=2).stderr


@pytest.mark.slow
def test_the_room(data):
    columns = [*(f"S{n}_Sound" for n in range(1, 5)), "S5_CO2_Slope", "S6_PIR", "S7_PIR"]
    recording = data / "recordings" / "Occupancy_Estimation.csv"
    scenario, _ = fitted(
        FitRequest(recording, columns, ONE_PER_CENT, "Room_Occupancy_Count", (1, 2000))
    )
    found = dsprt.simulate("fitted.toml")
    assert max(found.false_alarm_rate, found.miss_rate) <= 0.015
    assert found.mean_stopping_time <= 8.3  # The manual gives this figure.
    assert (
        tomllib.loads((cli.ROOT / "topologies/room.toml").read_text())["nodes"] == scenario["nodes"]
    )


@pytest.mark.slow
def test_the_office(data):
    """The first release took 35.7 slots, since three of these sensors drift for hours."""
    folder = data / "recordings"
    fitted(FitRequest(folder / "datatraining.txt", [], ONE_PER_CENT, "Occupancy"))
    found = dsprt.simulate("fitted.toml", {"source.path": folder / "datatest.txt"})
    assert max(found.false_alarm_rate, found.miss_rate) <= 0.02
    assert found.mean_stopping_time <= 35.7 / 2


@pytest.mark.slow
def test_a_drifting_sensor_gets_a_memory_and_the_test_decides_sooner():
    rng, y = np.random.default_rng(9), np.arange(12_000) // 300 % 2
    slow = lfilter([0.14], [1, -0.99], rng.normal(size=len(y)) * (1 + y)) + 3 * y
    file = save(quick=rng.normal(y), slow=slow, y=y)
    scenario, text = fitted(FitRequest(file, [], ONE_PER_CENT, "y", (1, 6000)))
    assert ["ar" in node["model"] for node in scenario["nodes"].values()] == [False, True]
    assert scenario["nodes"]["1"]["model"]["ar"][0] == pytest.approx(0.99, abs=0.03)
    assert "Allowing for the sensors' memory" in text
    assert dsprt.simulate("fitted.toml").error_rate <= 0.02


@pytest.mark.parametrize(("spells", "is_unreliable"), [(1, True), (12, False)])
def test_it_counts_spells_and_not_rows(spells, is_unreliable):
    y = np.arange(4800) * 2 * spells // 4800 % 2
    y[[100, 103, 106, 109]] = 1  # A label that flickers adds no evidence.
    file = save(x=np.random.default_rng(10).normal(4 * y), y=y)
    text = fitted(FitRequest(file, [], {}, "y"))[1]
    worth = f"{spells} independent spell" if spells == 1 else f"{spells} independent spells"
    assert f"{worth} of h0 and {worth} of h1" in text
    assert ("do not rely on the error rates" in text) == is_unreliable


def test_several_recordings_are_fitted_together_and_the_last_is_replayed():
    rng = np.random.default_rng(11)
    for name, state in zip("abc", (0, 1, 0), strict=True):
        save(f"{name}.csv", x=rng.normal(2 * state, size=200), y=np.full(200, state))
    done = cli.dsprt("fit", "a.csv", "b.csv", "c.csv", "--label", "y")
    assert "400 rows of h0 in 2 spells, and on 200 rows of h1 in 1" in done.stderr
    assert tomllib.loads(done.stdout)["source"]["path"] == "c.csv"
    save("b.csv", z=np.ones(200), y=np.ones(200))
    assert "b.csv" in cli.dsprt("fit", "a.csv", "b.csv", "--label", "y", status=2).stderr


@pytest.mark.parametrize("saved_as", ["s.toml", "conf/s.toml"])
def test_the_scenario_survives_moving_its_folder(saved_as):
    Path("site/conf").mkdir(parents=True)
    save("site/data.csv", a=np.random.default_rng(12).normal(size=99), b=np.arange(99) % 7)
    Path("site/net.edges").write_text("a b\n")
    command = [*cli.DSPRT, "fit", Path("site/data.csv").absolute(), "--shift", "2sd"]
    with Path("site", saved_as).open("w") as file:
        subprocess.run([*command, "--topology", "net.edges"], cwd="site", stdout=file, check=True)
    Path("site").rename("moved")
    assert dsprt.simulate(Path("moved", saved_as)).trials


def test_output_that_is_saved_elsewhere_still_finds_its_recording():
    save(a=np.random.default_rng(12).normal(size=99))
    Path("elsewhere").mkdir()
    Path("elsewhere/s.toml").write_text(cli.dsprt("fit", "data.csv", "--shift", "2sd").stdout)
    assert dsprt.simulate("elsewhere/s.toml").trials


@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("when", "%Y-%m-%d %H:%M:%S"),
        ("when", "%Y-%m-%dT%H:%M:%S+01:00"),
        ("when", "%m/%d/%Y %I:%M:%S %p"),
        ("day,hour", "%d.%m.%Y,%H.%M.%S"),
        ("clock", "%H:%M:%S"),
        ("when", "%Y%m%d%H%M%S"),
        ("when", "%Y-%m-%d %H:%M:%S UTC"),
        ("when", "%d %b %Y %H:%M:%S"),
        ("when", "%Y%m%dT%H%M%SZ"),
        ("time", "%s"),
        ("Time (ms)", "%s000"),
    ],
)
def test_a_time_column_gives_the_period_and_the_gaps(header, written):
    start, readings = datetime(2024, 3, 1, 23, 30), np.random.default_rng(13).normal(size=100)
    times = (start + timedelta(seconds=30 * row + 7200 * (row >= 70)) for row in range(100))
    rows = (f"{time:{written}},{x:.3f}\n" for time, x in zip(times, readings, strict=True))
    Path("data.csv").write_text(f"{header},x\n" + "".join(rows))
    scenario, text = fitted(FitRequest(Path("data.csv"), [], {}, shift="2sd"))
    assert (scenario["clock"]["period"], len(scenario["nodes"])) == ("30s", 1)
    assert "1 gap in time. It is 2 hours, before row 71." in text


@pytest.mark.parametrize("written", ["1 Mrz 2024 10:{:02}", "week 9 +{:02}"])
def test_times_that_are_not_understood_are_named(written):
    readings = np.random.default_rng(13).normal(size=60)
    rows = (f"{written.format(row)},{x:.3f}\n" for row, x in enumerate(readings))
    Path("data.csv").write_text("Datetime,x\n" + "".join(rows))
    found = fit(FitRequest(Path("data.csv"), ["x"], {}, shift="2sd"))
    assert "The times in column Datetime were not understood" in found.cautions[0]


def with_one_reading(value, way, settings=None):
    """Fit two sensors, with `value` as one reading of the first."""
    y = np.arange(400) // 100 % 2 * (way == "label")
    a, b = np.random.default_rng(7).normal(20 + 2 * y, size=(2, 400))
    a[50] = value
    np.savetxt("data.csv", np.column_stack([a, b, y]), "%.10g", ",", header="a,b,y", comments="")
    states = {"label": "y", "shift": "2sd", "h1": save("h1.csv", a=b + 2, b=b[::-1] + 2)}
    return fitted(FitRequest(Path("data.csv"), ["a", "b"], settings or {}, **{way: states[way]}))


@pytest.mark.parametrize("way", ["label", "shift", "h1"])
def test_readings_outside_the_valid_range_are_fitted_as_missing(way):
    scenario, text = with_one_reading(85, way, {"source.valid": [0, 50]})
    assert scenario["nodes"] == with_one_reading(np.nan, way)[0]["nodes"]
    assert scenario["source"]["valid"] == [0, 50]
    assert "a has 1 reading outside source.valid" in text


@pytest.mark.mostly_slow(7)
@pytest.mark.parametrize("way", ["label", "shift", "h1"])
@pytest.mark.parametrize("value", ["-3.4e+38", "4294967295", "-999"])
def test_a_gross_outlier_is_left_out_and_named(way, value):
    scenario, text = with_one_reading(float(value), way)
    assert scenario["nodes"] == with_one_reading(np.nan, way)[0]["nodes"]
    assert f"a has 1 reading far from all the others, which the fit leaves out: {value}." in text


def test_heavy_tails_bursts_and_large_changes_are_not_outliers():
    rng, y = np.random.default_rng(8), np.arange(3000) >= 2900
    file = save(
        cauchy=rng.standard_cauchy(3000) + 5 * y,
        lognormal=rng.lognormal(y, 3),
        bursts=rng.normal(0, 0.01, 3000) + 50 * (rng.random(3000) < 0.05),
        rare=500.0 * (rng.random(3000) < 0.003),
        step=rng.normal(1e4 * np.roll(y, -2)),
        y=y,
    )
    assert "far from all" not in fitted(FitRequest(file, [], {}, label="y"))[1]


def test_a_shift_finer_than_the_sensors_steps_and_dead_columns():
    steps = np.random.default_rng(4).integers(20, 24, 500)
    file = save(steps=steps, stuck=np.full(500, 7), dead=np.full(500, np.nan))
    scenario, text = fitted(FitRequest(file, [], {}, shift="0.5"))
    assert scenario["nodes"]["0"]["model"]["family"] == "gaussian"
    assert "stuck is constant at 7" in text
    assert len(scenario["nodes"]) == 2


@pytest.mark.parametrize(("sensors", "times"), [(30, 500), (5, 100)])
def test_a_transposed_recording_that_cannot_be_fitted_is_called_so(sensors, times):
    np.savetxt("data.txt", np.random.default_rng(5).normal(size=(sensors, times)))
    with pytest.raises(dsprt.InputError, match=f"only {sensors} row.*may be transposed"):
        fit(FitRequest(Path("data.txt"), [], {}, shift="2sd"))


def test_the_transposed_plant_recording(data):
    path = data / "plant" / "d00.dat"
    assert "may be transposed" in cli.dsprt("fit", path, "--shift", "2sd", status=2).stderr
    assert "may be transposed" in fitted(FitRequest(path, [1, 2], {}, shift="2sd"))[1]


@pytest.mark.slow
def test_labels_of_words_are_fitted_and_scored_as_numbers_are():
    y = np.arange(600) // 100 % 2
    a, b = np.random.default_rng(6).normal(2 * y, size=(2, 600))
    for name, labels in (("words", np.array(["idle", "busy"])[y]), ("numbers", y)):
        rows = (f"{p:.3f},{q:.3f},{label}\n" for p, q, label in zip(a, b, labels, strict=True))
        Path(f"{name}.csv").write_text("a,b,state\n" + "".join(rows))
    flags = ["--label", "state", "--rows", "1:300"]
    refusal = cli.dsprt("fit", "words.csv", *flags, status=2).stderr
    assert all(part in refusal for part in ("source.label_h0", "'idle', 'busy'"))
    words = cli.dsprt("fit", "words.csv", *flags, "--set", "source.label_h0=idle").stdout
    Path("words.toml").write_text(words)
    numbers, _ = fitted(FitRequest(Path("numbers.csv"), [], {}, "state", (1, 300)))
    assert tomllib.loads(words)["nodes"] == numbers["nodes"]
    expected = dsprt.simulate("fitted.toml").to_dict()
    assert None not in (expected["false_alarm_rate"], expected["miss_rate"])
    for found in (dsprt.simulate("words.toml").to_dict(), cli.result_of("run", "words.toml")):
        for key in ("decisions", "error_rate", "false_alarm_rate", "miss_rate"):
            assert found[key] == expected[key]
