"""What the learned model sees, and what it leaves alone."""

import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.pipeline.learning.learner import Learner, Target
from dsprt.pipeline.learning.neighbour_views import STARTING
from dsprt.pipeline.learning.pace import pace_of
from dsprt.pipeline.learning.regression import regress
from dsprt.pipeline.learning.saving import restore, state_of
from dsprt.pipeline.learning.tails import Tails
from dsprt.simulation.hold import hold_slots
from dsprt_lab.fitting.fit import fit
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.text import scenario_text
from support.learning import DAY, replayed, rooms, save, scenario, starts

BOTH_WAYS = pytest.mark.parametrize("way", ["learn", "fit"])


def fitted(readings, baseline, settings):
    request = FitRequest(save(readings), [], settings, rows=(1, baseline), shift="any")
    Path("fitted.toml").write_text(scenario_text(found := fit(request)))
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
    assert f"0 has 6 reading(s) far from the rest, the first in row {row + 1:,}" in str(bumped)
    assert "far from the rest" not in str(plain)
    assert shift_seen(bumped, "0") == pytest.approx(shift_seen(plain, "0"), rel=0.2)


def test_a_bump_while_it_learns_leaves_it_as_sensitive():
    readings = np.random.default_rng(0).normal(5, 1, (15 * DAY, 2))
    readings[1000:1006, 0] += 50
    readings[14 * DAY + 50 :, 0] += 8
    assert starts(replayed(readings, learn="14d"))[0] in range(14 * DAY + 51, 14 * DAY + 55)


@pytest.mark.parametrize("row", [0, 30, 60])
@pytest.mark.parametrize("wild", [85, -9999])
def test_so_do_wild_readings_before_it_has_any_limit(row, wild):
    readings = np.random.default_rng(0).normal(20, 0.1, (9 * 24, 1))
    readings[row : row + 3] = wild
    readings[8 * 24 :] += np.minimum(1.5, np.arange(24) / 8)[:, None]
    assert starts(replayed(readings, period="1h"))[0] in range(8 * 24, 8 * 24 + 16)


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


def test_neighbours_show_a_change_that_stays_within_the_daily_range():
    readings = rooms(10, size=4)
    readings[9 * DAY :, 2] += np.minimum(1.5, np.arange(DAY) / 16)
    [incident] = replayed(readings).incidents
    assert incident.start_slot in range(9 * DAY, 9 * DAY + 40)
    assert incident.sensors[0] == "2"
    assert replayed(readings, {"faults": [{"kind": "cut", "slots": [1, 9999]}]}).incidents == []


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "crash", "nodes": ["1"], "slots": [8 * DAY, 12 * DAY]},
        {"kind": "dropout", "nodes": ["1", "3"], "rate": 0.7, "slots": [8 * DAY, 9999]},
        {"kind": "loss", "rate": 0.5, "burst": 20, "slots": [8 * DAY, 9999]},
        {"kind": "spike", "nodes": ["1"], "value": 1e9, "rate": 0.003},
    ],
    ids=lambda fault: fault["kind"],
)
def test_missing_neighbours_and_single_spikes_raise_nothing_and_hide_nothing(fault):
    readings = rooms(12, size=4)
    readings[11 * DAY :, 2] += 10
    found = replayed(readings, {"faults": [fault]})
    assert starts(found)[0] in range(11 * DAY + 1, 11 * DAY + 4)
    assert found.incidents[0].sensors[0] == "2"


@pytest.mark.parametrize("fault", [{"kind": "cut"}, {"kind": "crash", "nodes": ["1"]}], ids=str)
def test_a_sensor_that_loses_its_only_neighbour_for_weeks_raises_nothing(fault):
    away = fault | {"slots": [8 * DAY + 30, 40 * DAY]}
    assert replayed(rooms(50, size=2), {"faults": [away]}).incidents == []


def test_a_sensor_that_died_in_an_incident_does_not_bring_it_back():
    readings = rooms(17)
    readings[9 * DAY : 9 * DAY + 60, 0] += 2.5
    readings[9 * DAY + 60 : 11 * DAY, 0] = np.nan
    [incident] = replayed(readings).incidents
    assert incident.end_slot < 10 * DAY


def test_with_tolerate_one_faulty_sensor_raises_nothing_and_two_that_change_do():
    readings = rooms(13, size=5)
    readings[8 * DAY :, 0] = 20
    readings[9 * DAY :, 0] = 500
    readings[12 * DAY :, 1:3] += 10
    found = starts(replayed(readings, {"test.tolerate": 1}))
    assert found[0] in range(12 * DAY + 1, 12 * DAY + 5)


SLOTS = np.arange(10 * DAY)
ODD_SENSORS = {
    "a constant": (np.full(len(SLOTS), 21.5), 21.6, 23),
    "a whole number": (np.full(len(SLOTS), 20.0), 21, 26),
    "coarse steps": (20 + 0.5 * (SLOTS % 500 < 40), 21, 24),
    "a switch that is off": (np.zeros(len(SLOTS)), 0, 1),
    "a switch that is on": (np.ones(len(SLOTS)), 1, 0),
    "huge numbers": (1e20 * (5 + np.sin(SLOTS * np.pi / 72)), 5e20, 1e21),
    "tiny numbers": (1e-20 * (5 + np.sin(SLOTS * np.pi / 72)), 5e-20, 1e-19),
}


@pytest.mark.parametrize("name", ODD_SENSORS)
def test_a_last_digit_is_no_event_but_a_real_change_is(name):
    readings, harmless, changed = ODD_SENSORS[name]
    readings = readings.copy()
    if "numbers" not in name:
        readings[8 * DAY : 8 * DAY + 30] = harmless
    readings[9 * DAY + 9 :] = changed
    assert starts(replayed(readings[:, None]))[0] == 9 * DAY + 11


def test_a_compressor_that_stays_on_is_seen():
    readings = (SLOTS % 9 < 3).astype(float)
    readings[8 * DAY :] = 1
    assert starts(replayed(readings[:, None]))[0] in range(8 * DAY, 9 * DAY)


def test_a_short_event_leaves_no_trace_and_a_lasting_one_becomes_normal():
    readings = np.random.default_rng(0).normal(0, 1, (30 * DAY, 1))
    readings[9 * DAY : 9 * DAY + 72] += 20
    readings[12 * DAY :] += 20
    short, lasting, *_ = replayed(readings).incidents
    assert short.end_slot <= 9 * DAY + 72 + 10
    assert lasting.end_slot in range(13 * DAY, 28 * DAY)


def test_a_sensor_far_past_its_limit_does_not_make_its_neighbour_a_culprit():
    readings = rooms(9, size=2)
    readings[8 * DAY :, 0] += 30
    assert replayed(readings).incidents[0].sensors == ["0"]


def test_half_a_day_past_the_limit_does_not_move_the_mean():
    learner = Learner(pace_of(7 * DAY, 600.0), Target(4320, 1), [[]])
    readings = np.full((1, 9 * DAY), 20.0)
    readings[:, 8 * DAY : 8 * DAY + 72] = 99
    learner.observe(readings, 1)
    assert np.mean(learner.normal_range(0)) == pytest.approx(20)


def test_a_neighbour_that_starts_afresh_is_forgotten():
    """It has been moved, and now goes against this sensor."""
    own, other = rooms(14, size=2).T
    levels = other - 20
    levels[9 * DAY + 72 : 10 * DAY] = STARTING
    levels[10 * DAY :] *= -1
    learner = Learner(pace_of(7 * DAY, 600.0), Target(4320, 2), [["moved"]])
    learner.observe(own[None], 1)
    learner.compare(levels[None, None])
    assert learner.llrs().max() < math.log(4320)
    products = state_of(learner, 0).numbers["products"]
    assert products[1] / products[3] == pytest.approx(-1, abs=0.2)


def test_an_event_of_four_days_does_not_leave_it_deaf():
    readings = rooms(27, size=1)
    readings[12 * DAY : 16 * DAY] += 40
    readings[26 * DAY :] += np.minimum(14, np.arange(DAY) / 3)[:, None]
    assert starts(replayed(readings))[-1] in range(26 * DAY, 26 * DAY + 50)


def test_a_sensor_that_stays_far_noisier_becomes_normal_in_the_end():
    readings = np.random.default_rng(0).normal(0, 1, (60 * DAY, 1))
    readings[10 * DAY :] *= 6
    assert replayed(readings).incidents[-1].end_slot in range(11 * DAY, 45 * DAY)


def test_sensors_that_are_each_below_their_limit_add_up():
    """A constant 20 has a resolution of 1, so each view's share is known exactly."""
    depth = math.log(30 * 4 * 4 / 3)
    size = 1 + (depth + math.log(0.1)) / 3  # A share of 0.1 in each of three views.
    for sensors, is_seen in ((slice(1), False), (slice(4), True)):
        readings = np.full((9 * DAY, 4), 20.0)
        readings[8 * DAY + 20 : 8 * DAY + 30, sensors] += size + 0.1
        assert bool(replayed(readings).incidents) == is_seen


def test_the_regression_is_ridge_regression_and_mends_an_impossible_matrix():
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(6, 30)).cumsum(axis=1))
    slopes, mended = regress(correlation[None])
    ridged = correlation[1:, 1:] + 0.01 * np.eye(5)
    assert slopes[0] == pytest.approx(np.linalg.solve(ridged, correlation[1:, 0]))
    assert mended[0] == pytest.approx(correlation)
    impossible = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    assert np.linalg.eigvalsh(regress(impossible[None])[1]).min() > -0.01


def test_a_limit_follows_from_the_highest_third_of_the_peaks():
    limits = {
        (1, 1, 1, 1, 1, 2, 3, 4, 5): 2 + 4 * 2,
        (0, 2, 2, 2, 2, 2, 2, 2, 2): 2 + 4 * 2 / 3,
        (0, 2, 2, 2, 2, 2, 2, 2, 99): 2 + 4 * 2 / 3,
        (2, 2, 2, 2, 2, 2, 2, 2, 2): 2 + 4 * 2 * 0.15,
        (0, 0, 0, 0, 0, 0, 0, 0, 0): 0.3 + 4 * 0.1,
    }
    tails = Tails(1, len(limits), depth=4.0)
    tails.peaks[0, :, -9:] = list(limits)
    tails.fit(np.array([0.3]))
    assert tails.limit.ravel() == pytest.approx(list(limits.values()))


@pytest.mark.parametrize(("size", "learn", "arl"), [(1, 56, 1000), (6, 200, 1000), (3, 1400, 5000)])
def test_on_gaussian_sensors_the_run_length_is_at_least_the_one_asked_for(size, learn, arl):
    readings = np.random.default_rng(size).normal(size=(learn + 10 * arl, size))
    found = replayed(readings, {"test.arl": arl}, period=0, learn=learn)
    assert np.count_nonzero(found.records["node"] == "0") <= 10


def test_a_saved_state_goes_on_exactly_and_outlasts_a_change_of_neighbours():
    readings, pace = rooms(9).T, pace_of(7 * DAY, 600.0)

    def llrs(learner, first, end):
        sent = learner.observe(readings[: len(learner.neighbours), first:end], first + 1)
        learner.compare(sent[[[1, 2], [0, 2], [0, 1]]])
        return learner.llrs()

    names = [["b", "c"], ["a", "c"], ["a", "b"]]
    whole, resumed = Learner(pace, Target(4320, 3), names), Learner(pace, Target(4320, 3), names)
    llrs(whole, 0, 1100)
    for sensor in range(3):
        restore(resumed, sensor, state_of(whole, sensor))
    assert (llrs(whole, 1100, 1296) == llrs(resumed, 1100, 1296)).all()

    grown = Learner(pace, Target(4320, 3), [["new", "c", "b"]])
    restore(grown, 0, state_of(whole, 0))
    assert grown.normal_range(0) == whole.normal_range(0)
    assert grown.sensitivity(0) == pytest.approx(whole.sensitivity(0))


def test_a_list_of_sensors_is_a_whole_monitor():
    nodes = {name: {"source": {"kind": "w1"}} for name in "abc"}
    found = load({"model": {"family": "learned"}, "nodes": nodes})
    assert (found.is_monitor, found.test.scheme, found.clock.period) == (True, "sd", 10)
    assert (found.sensor("a").model.learn, found.test.arl) == (7 * 8640, 30 * 8640)
    assert found.network.topology.links == [("a", "b"), ("a", "c"), ("b", "c")]
    assert load(found) == found


@pytest.mark.parametrize(("period", "hold"), [("1s", 1800), ("10min", 6), ("1h", 6)])
def test_the_hold_is_half_an_hour_or_six_slots(period, hold):
    assert hold_slots(prepare(load(scenario(2, period)), False), np.ones(2)) == hold


@pytest.mark.parametrize(("period", "hold"), [("1s", 100), ("1h", 12), ("1d", 10)])
def test_a_fixed_model_for_any_change_holds_for_half_a_day_at_most(period, hold):
    tables = {"trials": 0, "test": {"scheme": "sd", "rule": "cusum"}, "model": {"change": "any"}}
    experiment = prepare(load(tables, {"clock.period": period}))
    assert hold_slots(experiment, np.array([10.0])) == hold


STATE = {"block": DAY, "neighbours": [], "numbers": {}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trials": 5}, "only for a monitor"),
        ({"model.learn": "1h"}, "comes to 6 slot"),
        ({"model.learn": "7 weeks"}, "up to ten years"),
        ({"clock.period": 0}, "a duration needs clock.period"),
        ({"model.family": "gaussian"}, 'only for model.family = "learned"'),
        ({"model": {"family": "learnt"}}, "learned"),
        ({"model.ar": [0.5]}, "is for the gaussian family"),
        ({"test.scheme": "ca"}, "has no law to work out thresholds"),
        ({"model.learned": STATE | {"block": 5}}, "for another clock.period"),
        ({"model.learned": STATE | {"numbers": {"mean": [1, 2]}}}, "is damaged"),
        ({"model.learned": STATE | {"numbers": {"resolution": [0]}}}, "is damaged"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(dsprt.InputError, match=message):
        replayed(rooms(1), settings)


def test_a_recording_that_ends_while_it_learns_says_so_and_counts_no_run_length():
    save(np.column_stack((rooms(2, size=1), np.zeros(2 * DAY))))
    found = dsprt.simulate(scenario(1), {"source.label": "1"})
    assert "will do nothing but learn" in " ".join(found.warnings)
    assert found.cusum.slots_under_h0 == 0


def test_rows_without_readings_teach_nothing():
    readings = np.random.default_rng(0).normal(size=(5000, 2))
    readings[1200:4900] = np.nan
    assert "It rests on 1,200 normal rows" in fitted(readings, 4900, {}).findings[0]


@pytest.mark.slow
def test_months_of_real_readings_raise_few_false_alarms(data):
    """25 days is twice what test.arl asks for."""
    false_days = seen = 0
    for name, day, learn in (("flat", 144, 14), ("hive", 24, 28), ("machine", 288, 7)):
        table = np.genfromtxt(data / f"sites/{name}.csv", delimiter=",", skip_header=1)[:, 1:]
        label = table[:, -1] if name == "machine" else np.zeros(len(table))
        readings = table[:, :1] if name == "machine" else table
        found = replayed(readings, period=86_400 / day, learn=learn * day)
        rows = np.unique(found.records["stopping_time"]) - 1
        is_in_event = np.convolve(label, np.ones(day // 12))[rows] > 0
        false_days += len(set(rows[~is_in_event] // day))
        seen += len(set(np.cumsum(np.diff(label, prepend=0) > 0)[rows[label[rows] > 0]]))
    assert false_days <= 25
    assert seen >= 2


def test_a_fixed_model_that_could_drown_the_learned_ones_is_named():
    readings = rooms(9)
    readings[:, 2], readings[8 * DAY :, 0] = 7, 40

    def beside(**model):
        return replayed(readings, {"nodes.2.model": {"family": "gaussian", **model}})

    with pytest.raises(dsprt.InputError, match=r"node\(s\) 2 would outweigh any event"):
        beside(h0={"mean": 7, "sd": 0.1}, h1={"mean": 8, "sd": 0.1})
    weak, unknown = beside(h0={"mean": 7}, h1={"mean": 8}), beside(h0={"mean": 7}, change="any")
    assert starts(weak)[0] == starts(unknown)[0] == 8 * DAY + 2
    assert "may outweigh" in str(weak.warnings)
    assert "outweigh" not in str(unknown.warnings)


@pytest.mark.parametrize("rows", [500, 2000])
def test_fit_says_if_normal_readings_break_the_limits(rows):
    found = fitted(rooms(15, size=2), rows, {"nodes.1.model.limits": [0, 20]})
    assert [
        text[-31:] for text in found.cautions if "model.limits." in text and "outside" in text
    ] == ["1 are outside its model.limits."]
