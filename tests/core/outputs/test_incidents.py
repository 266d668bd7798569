"""One event is one incident, whatever fails while it lasts."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from dsprt.experiment.plan import TRACE_FIRST
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.incidents.joining import IncidentJoiner
from dsprt.outputs.incidents.tracking import IncidentTracker
from dsprt.outputs.wire.records import NodeIncident
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from support import cli, monitors
from support.monitors import IDS, Monitor
from support.world import COORDINATOR, SINK, World


def test_an_incident_clears_after_exactly_hold_quiet_slots():
    tracker = IncidentTracker(node=0, size=2, hold=3)
    assert tracker.add_quiet([1, 2, 3, 4]) is None
    tracker.add_alarms([5], np.array([1.0, 9.0]))
    assert tracker.add_quiet([6, 7]) is None
    tracker.add_alarms([8], np.array([2.0, 0.0]))
    assert tracker.add_quiet([9, 10]) is None
    over = tracker.add_quiet([11, 12])
    assert (over.raised, over.last_alarm, over.cleared, over.alarms) == (5, 8, 11, 2)
    assert over.evidence == [(1, 9.0), (0, 3.0)]


def test_only_incidents_that_overlap_are_joined():
    def part(node, raised, cleared):
        return NodeIncident(
            raised, node, cleared - 10, cleared, 1, None, None, [(node, 5.0 + node)]
        )

    parts = [part(0, 10, 30), part(1, 25, 50), part(2, 50, 70), part(0, 71, 90)]
    found = IncidentJoiner("abc", hold=10, period_s=0).join(parts, front=100)
    assert [
        (incident.number, incident.start_slot, incident.end_slot, incident.sensors)
        for incident in found
    ] == [
        (1, 10, 70, ["c", "b", "a"]),
        (2, 71, 90, ["a"]),
    ]


class EventSensor:
    """Standard normal noise, in every `pace` rows. Sensor 2 is lifted during the events."""

    gap_s = None
    is_failing = is_stale = False
    age_s = 0.0

    def __init__(self, now_s, node, events, pace):
        self._events, self._pace = events, pace
        self._now_s, self._node, self._random = now_s, node, random.Random(node)

    stands_s = 0.0

    def time_of(self, row):
        return None

    def reading(self, row):
        is_lifted = self._node == 2 and any(a <= self._now_s() < b for a, b in self._events)
        return np.nan if row % self._pace else self._random.gauss(8 * is_lifted, 1)

    def take_labels(self):
        return ()

    take_problems = take_labels


def world_of(scheme, events=((10, 30),), pace=1):
    tables = {
        "trials": 0,
        "network": {"topology": "ring:4"},
        "test": {"scheme": scheme, "rule": "cusum", "arl": 1e6, "hold": "3s"},
        "model": {"h1": {"mean": 1.0}},
        "source": {"kind": "replay", "path": "unread"},
        "clock": {"period": 0.1},
    }
    plan = make_plan(prepare(load(tables), read_recordings=False), TRACE_FIRST)
    world = World(
        plan,
        Path("run"),
        0,
        1e-3,
        lambda process: EventSensor(lambda: world.now_s, process.name, events, pace),
        action="incident",
    )
    return world


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize(
    ("scheme", "victim", "from_s", "for_s"),
    [
        *((scheme, None, 0, 0) for scheme in ("sd", "ca", "tree", "central")),
        *(
            ("sd", victim, from_s, for_s)
            for victim in (SINK, COORDINATOR)
            for from_s, for_s in ((8, 6), (15, 5), (27, 12), (8, 30))
        ),
        ("sd", 0, 15, 1),
        ("sd", 0, 27, 12),
        ("sd", 2, 18, 0.5),
    ],
)
def test_one_event_is_one_incident_whoever_is_down(scheme, victim, from_s, for_s):
    world = world_of(scheme)
    world.at(from_s, world.kill, victim, for_s)
    world.run(50)
    world.finish()
    for name in "0123":
        told = [
            notice.state for notice in world.incidents if notice.node == name and notice.is_news
        ]
        assert told == ["raised", "cleared"]
    with StoredRun("run") as run:
        [incident] = summarise(run).incidents
        excerpt = next(each for each in run.excerpts(incident) if each.node == 2)
    assert (incident.sensors[0], incident.nodes) == ("2", list("0123"))
    assert 90 <= incident.start_slot <= 110
    assert 320 <= incident.end_slot <= 430
    before, after = np.array(excerpt.readings[:35], float), np.array(excerpt.readings[55:], float)
    assert abs(np.nanmean(before)) < 1 < 7 < np.nanmean(after)


@pytest.mark.parametrize("back_s", [37, 46])
def test_a_node_that_comes_back_late_does_not_merge_the_incidents_that_it_missed(back_s):
    world = world_of("sd", events=[(5, 10), (25, 30), (45, 50)])
    world.at(7, world.kill, 0, back_s - 7)
    world.run(60)
    found = world.finish().incidents
    assert [round(incident.start_slot, -1) for incident in found] == [50, 250, 450]
    assert all(incident.end_slot < incident.start_slot + 100 for incident in found)
    assert [notice.state for notice in world.incidents if notice.node == "0"][-1] == "cleared"


def test_an_open_incident_is_reported_again_for_as_long_as_it_lasts():
    world = world_of("sd", events=[(5, 60)])
    for second in range(10, 60, 5):
        world.run(second)
        with StoredRun("run") as run:
            [incident] = run.incidents(front=10 * second)
            reported = run.one("SELECT min(last_alarm) FROM incidents")[0]
        assert incident.end_slot is None
        assert reported > 10 * second - world.plan.hold
    world.close()


@pytest.mark.parametrize("pace", [1, 40])
def test_a_sensor_that_is_too_slow_for_the_hold_is_a_warning(pace):
    world = world_of("sd", pace=pace)
    world.run(20)
    warnings = [text for text in world.finish().warnings if "several incidents" in text]
    assert len(warnings) == 4 * (pace > 1)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [None, "sink", "coordinator"])
def test_real_nodes_act_once_when_it_is_raised_and_once_when_it_clears(victim):
    monitor = Monitor()
    if victim:
        monitor.kill(victim)
    began = datetime.now().astimezone()
    monitors.shift("cellar", 9)
    monitors.wait_for_actions(1)
    if victim:
        monitor.start(victim)
    if victim == "coordinator":
        cli.wait_for(lambda: monitor.daemons[victim].log.count(" joined ") == 4, "all to rejoin")
    monitor.wait_until(lambda status: status["state"] == "incident" and status["ok"])
    monitors.shift("cellar", 0)
    monitors.wait_for_actions(2)
    monitor.wait_until(lambda status: status["state"] == "quiet")
    summary, ended = monitor.finish(), datetime.now().astimezone()
    for name in IDS:
        raised, cleared = monitors.actions(name)
        assert (raised["state"], cleared["state"], raised["node"]) == ("raised", "cleared", name)
        assert raised["sensors"][0] == cleared["sensors"][0] == "cellar"
        assert began < datetime.fromisoformat(raised["time"]) < ended
        assert set(raised) > {"decision", "trial", "slot", "statistic"}
    [incident], [row] = summary["incidents"], cli.export("run", "--incidents")
    start, end = (datetime.fromisoformat(row[key]) for key in ("start_time", "end_time"))
    assert began - timedelta(seconds=1) < start < end < ended
    assert (incident["sensors"][0], int(row["start_slot"])) == ("cellar", incident["start_slot"])
    assert len(cli.export("run")) == incident["alarms"] > 3


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sd", "ca"])
def test_live_and_simulated_incidents_are_the_same(scheme):
    readings = np.random.default_rng(1).normal(size=(400, 3))
    readings[100:130, 1] += 6
    readings[250:260, 2] += 6
    np.savetxt("data.csv", readings, delimiter=",", header="0,1,2", comments="")
    file = cli.scenario(
        trials=0,
        network={"topology": "line:3"},
        test={"scheme": scheme, "rule": "cusum", "arl": 1e5, "hold": 20},
        model={"h1": {"mean": 1.0}},
        source={"kind": "replay", "path": "data.csv"},
    )
    live, simulated = (
        [
            (
                incident["start_slot"],
                incident["end_slot"],
                incident["alarms"],
                incident["nodes"],
                incident["sensors"][0],
            )
            for incident in cli.result_of(command, file, "--out", command)["incidents"]
        ]
        for command in ("run", "simulate")
    )
    assert live == simulated
    assert [incident[-1] for incident in live] == ["1", "2"]
