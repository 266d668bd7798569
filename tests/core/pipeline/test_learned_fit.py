"""What `fit` learns from a baseline, what it says of it, and what its scenario then sees."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt_lab.fitting.fit import fit
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.text import scenario_text
from support.learning import DAY, replayed, rooms, save, starts

BOTH_WAYS = pytest.mark.parametrize("way", ["learn", "fit"])


def fitted(readings, baseline, settings):
    request = FitRequest(save(readings), [], settings, rows=(1, baseline), shift="any")
    found = fit(request)
    Path("fitted.toml").write_text(scenario_text(found))
    return found


def first_incident(way, readings, baseline, period):
    """Its row, counted from the top of the recording, or None."""
    if way == "learn":
        return next(iter(starts(replayed(readings, period=period, learn=baseline))), None)
    fitted(readings, baseline, {"clock.period": period})
    return next((baseline + slot for slot in starts(dsprt.simulate("fitted.toml"))), None)


@BOTH_WAYS
def test_a_cold_store_that_warms_slowly_is_seen_within_its_normal_range_again(way):
    rows = np.arange(19_000)
    wave = 3 + np.abs(rows % 240 - 120) / 60
    readings = wave[:, None] + np.random.default_rng(0).normal(0, 0.03, (len(rows), 2))
    readings += np.maximum(0, rows - 17_280)[:, None] / 360
    seen = first_incident(way, readings, 17_280, "10s")
    assert seen > 17_280
    assert readings[:seen].max() < 7


@BOTH_WAYS
@pytest.mark.parametrize("rising", [[0], [0, 1, 2]])
def test_so_is_a_ramp_on_a_daily_cycle(way, rising):
    rows = np.arange(4600)
    readings = np.random.default_rng(0).normal(18, 0.1, (len(rows), 3))
    readings += 2 * np.sin(rows * np.pi / 144)[:, None]
    readings[:, rising] += np.maximum(0, rows - 4032)[:, None] / 40
    seen = first_incident(way, readings, 3744, "5min")
    assert seen > 4032
    assert readings[:seen].max() < 24


@BOTH_WAYS
def test_the_seasons_raise_nothing_and_hide_no_jump(way):
    rows = np.arange(120 * 24)
    readings = np.random.default_rng(0).normal(0, 0.3, (len(rows), 3)) + (0.03 * rows / 24)[:, None]
    readings[110 * 24 :, 1] += 10
    assert first_incident(way, readings, 14 * 24, "1h") in range(110 * 24 + 1, 110 * 24 + 4)


def shift_seen(found, node):
    return float(re.search(r"lasting shift of about ([\d.e+-]+)", found.comments[node])[1])


@pytest.mark.parametrize("row", [10, 1000])
def test_fit_sets_a_bump_aside_and_names_it(row):
    readings = np.random.default_rng(0).normal(5, 1, (15 * DAY, 2))
    plain = fitted(readings, 14 * DAY, {"clock.period": "10min"})
    readings[row : row + 6, 0] += 50
    bumped = fitted(readings, 14 * DAY, {"clock.period": "10min"})
    assert f"0 has 6 readings far from the rest, the first in row {row + 1:,}" in str(bumped)
    assert "far from the rest" not in str(plain)
    assert shift_seen(bumped, "0") == pytest.approx(shift_seen(plain, "0"), rel=0.2)


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["rooms", "noise", "alone"])
def test_the_shift_that_fit_promises_is_seen_and_a_fifth_of_it_is_not(kind, sign):
    readings = rooms(17, size=1 if kind == "alone" else 3)
    if kind == "noise":
        readings = np.random.default_rng(0).normal(0, 40, readings.shape)
    shift = sign * shift_seen(fitted(readings, 14 * DAY, {"clock.period": "10min"}), "0")
    for share, is_seen in ((1, True), (0.2, False)):
        shifted = readings.copy()
        shifted[15 * DAY - 6 :, 0] += share * shift * np.minimum(1, np.arange(2 * DAY + 6) / 6)
        save(shifted)
        assert bool(dsprt.simulate("fitted.toml").incidents) == is_seen


def test_fit_says_which_sensor_is_useless_or_has_too_few_readings():
    readings = rooms(8)
    readings[:, 1] = np.random.default_rng(0).integers(0, 2, 8 * 3).repeat(DAY // 3) + 3
    readings[2 * DAY :, 2] = np.nan
    cautions = " ".join(fitted(readings, 7 * DAY, {"clock.period": "10min"}).cautions)
    assert "1 is of little use" in cautions
    assert "2 has too few readings, so it goes on learning for 5 days" in cautions
    assert "0 is of little use" not in cautions


@pytest.mark.parametrize(
    ("rows", "settings", "family"),
    [
        (1999, {}, None),
        (2000, {}, "learned"),
        (168, {"clock.period": "1h"}, "learned"),
        (400, {"model.family": "learned"}, "learned"),
        (2000, {"model.family": "gaussian"}, None),
        (2000, {"test.scheme": "ca", "test.thresholds": [9, 9]}, None),
    ],
)
def test_fit_learns_from_a_long_baseline_unless_it_is_told_otherwise(rows, settings, family):
    fitted(np.random.default_rng(0).normal(size=(rows + 9, 1)), rows, settings)
    assert tomllib.loads(Path("fitted.toml").read_text())["model"].get("family") == family
    assert dsprt.simulate("fitted.toml").incidents == []


def test_rows_without_readings_teach_nothing():
    readings = np.random.default_rng(0).normal(size=(5000, 2))
    readings[1200:4900] = np.nan
    assert "It rests on 1,200 normal rows" in fitted(readings, 4900, {}).findings[0]


@pytest.mark.parametrize("rows", [500, 2000])
def test_fit_says_if_normal_readings_break_the_limits(rows):
    found = fitted(rooms(15, size=2), rows, {"nodes.1.model.limits": [0, 20]})
    cautions = [text for text in found.cautions if "model.limits." in text and "outside" in text]
    assert [text[-31:] for text in cautions] == ["1 are outside its model.limits."]
