"""What the learned model sees, and what it leaves alone."""

import math

import numpy as np
import pytest

from support.learning import DAY, replayed, rooms, starts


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


@pytest.mark.slow
@pytest.mark.parametrize(("size", "learn", "arl"), [(1, 56, 1000), (6, 200, 1000), (3, 1400, 5000)])
def test_on_gaussian_sensors_the_run_length_is_at_least_the_one_asked_for(size, learn, arl):
    readings = np.random.default_rng(size).normal(size=(learn + 10 * arl, size))
    found = replayed(readings, {"test.arl": arl}, period=0, learn=learn)
    assert np.count_nonzero(found.records["node"] == "0") <= 10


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
