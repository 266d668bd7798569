"""Who is told what, and how often, on the machines in memory."""

import re
from itertools import combinations
from pathlib import Path

import pytest

from dsprt.outputs.wire.control import Bulletin
from dsprt.outputs.wire.reports import Report
from dsprt_coordinator.storage.reader import StoredRun
from support.world import COORDINATOR, SINK, Conditions
from support.world_site import SiteWorld

SCHEMES = ["sd", "ca", "tree", "local", "central"]


@pytest.fixture
def site_of():
    sites = []

    def make(**options):
        sites.append(SiteWorld(Path("run"), **options))
        return sites[-1]

    yield make
    for site in sites:
        site.close()


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_change_is_sent_once_and_names_the_sensor(site_of, scheme):
    site = site_of(scheme=scheme, topology="ring:5")
    assert site.run_for(30) == ["well"]
    site.hot.add(3)
    assert site.run_for(60) == ["raised"]
    assert "Sensor 3 reads 1" in site.last_text
    assert site.last_text.endswith("above its normal range of 6.8 to 9.2.")
    site.hot.add(1)
    assert site.run_for(30) == ["spread"]
    assert ("Sensor 1 reads 1" in site.last_text, "Sensor 3" in site.last_text) == (True, False)
    site.hot.clear()
    assert site.run_for(30) == ["cleared"]
    for node in site.nodes:
        assert site.recipients.states(node) == ["well", "raised", "spread", "cleared"]
        assert site.recipients.commands[node][-1].reason == "normal"


@pytest.mark.slow
def test_a_sensor_that_has_moved_for_good_hides_no_later_event(site_of):
    site = site_of()
    site.hot.add(0)
    assert site.run_for(600) == ["raised"]
    for _ in range(2):
        site.hot.add(2)
        assert site.run_for(10) == ["spread"]
        site.hot.remove(2)
        assert site.run_for(60) == []


def test_on_incident_tells_only_raised_and_cleared(site_of):
    site = site_of(on="incident", absent=[2])
    site.run_for(40)
    for hot in ({0}, {0, 1}, set()):
        site.hot = hot
        site.run_for(20)
    for node in (None, 0, 1):
        assert site.recipients.states(node) == ["raised", "cleared"]
    assert "Sensor 0 reads 1" in site.recipients.commands[1][0].text


@pytest.mark.mostly_slow(7)
@pytest.mark.parametrize("dead", range(4))
@pytest.mark.parametrize("topology", ["line:4", "star:4"])
def test_a_notice_is_sent_once_whichever_node_has_just_died(site_of, topology, dead):
    site = site_of(topology=topology)
    site.run_for(20)
    site.power_off(dead)
    site.hot.add((dead + 1) % 4)
    assert sorted(site.run_for(40)) == ["raised", "trouble"]
    assert f"Node {dead} does not answer." in site.last_text


def test_without_the_coordinator_the_nodes_still_agree_who_sends(site_of):
    site = site_of(topology="ring:6")
    site.run_for(20)
    site.power_off(COORDINATOR, SINK)
    assert site.run_for(30) == ["trouble"]
    assert site.last_text == "The hub does not answer, and the nodes go on without it."
    site.hot.add(4)
    assert site.run_for(30) == ["raised"]
    site.hot.clear()
    site.power_on(COORDINATOR, SINK)
    assert site.run_for(40) == ["cleared", "well"]


def test_both_sides_of_a_split_send_and_the_end_is_told(site_of):
    site = site_of(topology="ring:4")
    site.run_for(20)
    site.conditions = Conditions(apart={2, 3})
    assert site.run_for(30) == ["trouble"] * 2
    site.conditions = Conditions()
    assert site.run_for(30) == ["well"]


def test_a_node_that_cannot_send_leaves_it_to_one_that_can(site_of):
    site = site_of()
    site.recipients.failing = {0, 1}
    site.hot.add(0)
    assert site.run_for(15) == ["raised"]


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("on", ["incident", "status"])
@pytest.mark.parametrize("down_s", [8, 300])
def test_what_failed_is_tried_again(site_of, on, down_s):
    site = site_of(on=on)
    site.run_for(20)
    site.recipients.failing = set(site.nodes)
    site.hot.add(1)
    site.run_for(down_s)
    site.recipients.failing = set()
    assert site.run_for(min(down_s + 5, 70)) == ["raised"]
    assert [site.recipients.states(node).count("raised") for node in site.nodes] == [1] * 3


@pytest.mark.parametrize("on", ["incident", "status"])
def test_an_incident_that_came_and_went_during_an_outage_is_still_told(site_of, on):
    site = site_of(on=on)
    site.run_for(20)
    site.recipients.failing = set(site.nodes)
    for hot in ({1}, set()):
        site.hot = hot
        site.run_for(15)
    site.recipients.failing = set()
    assert site.run_for(60) == ["cleared"]
    assert "came and went before it could be told. Sensor 1 read 1" in site.last_text
    assert "raised" not in site.recipients.states(0)
    assert site.recipients.states(0)[-1] == "cleared"


def test_the_death_of_every_sensor_is_trouble(site_of):
    site = site_of()
    site.run_for(20)
    site.broken = set(site.nodes)
    assert site.run_for(60) == ["trouble"]
    assert site.last_text.startswith("No sensor works, so the site is not watched. Sensor 0 cannot")
    site.broken = set()
    assert site.run_for(30) == ["well"]
    assert site.recipients.states(1) == ["well", "trouble", "well"]


@pytest.mark.parametrize("victim", [0, SINK, COORDINATOR])
def test_a_quick_restart_wakes_nobody(site_of, victim):
    site = site_of()
    site.run_for(20)
    site.kill(victim, 2.5)
    assert site.run_for(40) == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda site: site.power_off(SINK), "sink is away"),
        (lambda site: setattr(site, "conditions", Conditions(disk_full=True)), "cannot write"),
    ],
)
def test_a_hub_that_stores_nothing_is_trouble(site_of, change, words):
    site = site_of()
    site.run_for(20)
    change(site)
    assert site.run_for(30) == ["trouble"]
    assert words in site.last_text


@pytest.mark.parametrize("on", ["incident", "status"])
@pytest.mark.parametrize("lost", ["sensor", "node"])
def test_an_incident_whose_witness_is_lost_is_cleared_for_that_reason(site_of, on, lost):
    site = site_of(on=on)
    site.hot.add(1)
    site.run_for(20)
    site.broken.add(1) if lost == "sensor" else site.power_off(1)
    site.run_for(40)
    [cleared] = (told for told in site.recipients.commands[0] if told.state == "cleared")
    assert cleared.reason == "silent"
    assert "no new readings come from sensor 1" in cleared.text
    assert site.recipients.states(0)[-1] == ("trouble" if on == "status" else "cleared")
    assert any("lost sight of the incident at 1" in told.title for told in site.recipients.phone)


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("on", ["incident", "status"])
@pytest.mark.parametrize("lasts", [False, True])
def test_after_a_power_cut_the_incident_s_state_is_told(site_of, on, lasts):
    site = site_of(on=on)
    site.hot.add(1)
    site.run_for(20)
    site.power_off(*site.names)
    site.hot = site.hot if lasts else set()
    site.power_on(*site.names)
    state = "raised" if lasts else "cleared"
    assert site.run_for(40) == [state]
    for node in site.nodes:
        assert site.recipients.states(node) == ["raised", state]
        assert site.recipients.commands[node][-1].reason == ("" if lasts else "restart")


SUBSETS = [
    subset
    for size in range(1, 6)
    for subset in combinations([COORDINATOR, SINK, 0, 1, 2], size)
    if set(subset) & {0, 1, 2}
]


@pytest.mark.mostly_slow(7)
@pytest.mark.parametrize("back", SUBSETS, ids=lambda back: "-".join(map(str, back)))
def test_any_subset_watches_after_a_power_cut_and_the_rest_join(site_of, back):
    site = site_of(topology="line:3")
    site.run_for(20)
    site.power_off(*site.names)
    site.power_on(*back)
    site.hot.add(back[-1])
    raised = site.run_for(35).count("raised")
    assert raised == 1 if COORDINATOR in back else raised >= 1
    site.power_on(*site.names)
    later = site.run_for(40)
    assert all(map(site.is_in_run, site.nodes))
    assert "cleared" not in later
    site.hot.clear()
    assert site.run_for(30)[-1] in ("cleared", "well")
    site.finish()
    with StoredRun("run") as run:
        assert list(run.incidents())[-1].sensors[0] == str(back[-1])


def test_a_lone_node_s_incident_goes_on_in_the_run_and_is_in_its_warnings(site_of):
    site = site_of(on="incident", absent=[COORDINATOR])
    site.hot.add(2)
    assert site.run_for(30) == ["raised"]
    site.power_on(COORDINATOR)
    assert site.run_for(30) == []
    site.hot.clear()
    assert site.run_for(30) == ["cleared"]
    assert site.recipients.states(2) == ["raised", "cleared"]
    assert any("Node 2 watched alone" in text for text in site.finish().warnings)


def test_a_node_that_missed_the_start_of_a_new_run_changes_over(site_of):
    site = site_of()
    site.run_for(20)
    site.conditions = Conditions(apart={2, SINK})
    site.power_off(COORDINATOR, 0, 1)
    site.power_on(COORDINATOR, 0, 1)
    site.run_for(40)
    stragglers = site.processes[2], site.processes[SINK]
    site.conditions = Conditions()
    assert site.run_for(40)[-1] == "well"
    assert (site.processes[2], site.processes[SINK]) == stragglers
    assert len(list(Path("run").glob("run-*.sqlite"))) == 1


def test_a_monitor_outlasts_all_of_its_nodes(site_of):
    site = site_of()
    site.run_for(10)
    coordinator = site.processes[COORDINATOR]
    site.power_off(*site.nodes)
    site.run_for(200)
    site.power_on(1)
    site.hot.add(1)
    assert "raised" in site.run_for(15)
    assert site.processes[COORDINATOR] is coordinator


def test_a_second_missed_incident_at_the_same_sensor_is_told_only_once(site_of):
    site = site_of()
    site.hot.add(1)
    site.run_for(10)
    site.hot.clear()
    site.run_for(15)
    process = site.processes[0]
    node, now_s = process.machine, process.clock_s(site.now_s)
    clock_s = node.participant.clock.at(now_s) + 0.3  # The next reports soon replace it.
    late = Report(id="1", clock_s=clock_s, in_incident=True, is_changed=True, evidence=99)
    node.announcer.from_coordinator(Bulletin([late]), node.participant, now_s)
    site.run_for(15)
    assert site.recipients.states(0) == ["raised", "cleared", "cleared"]


@pytest.mark.parametrize("on", ["incident", "status"])
def test_an_incident_that_died_with_the_hub_hides_no_later_one(site_of, on):
    site = site_of(on=on)
    site.hot.add(0)
    site.run_for(20)
    site.power_off(COORDINATOR, SINK, 0)
    assert "cleared" not in site.run_for(40)
    site.hot.add(1)
    assert site.run_for(20) == ["raised"]
    assert "Sensor 1 reads 1" in site.last_text
    site.hot.remove(1)
    assert site.run_for(20) == ["cleared"]


def test_trouble_that_comes_again_during_a_long_incident_is_told_again(site_of):
    site = site_of()
    site.hot.add(0)
    site.run_for(20)
    site.power_off(2)
    site.run_for(20)
    site.hot.add(1)
    assert site.run_for(20) == ["spread"]
    site.power_on(2)
    assert site.run_for(20) == ["raised"]
    assert site.last_text.startswith("The incident goes on.")
    site.power_off(2)
    assert site.run_for(20) == ["trouble"]


@pytest.mark.parametrize(("on", "tolerate", "heat"), [("status", 1, 14), ("incident", 0, 9.4)])
def test_a_sensor_that_the_others_outweigh_is_not_called_normal(site_of, on, tolerate, heat):
    site = site_of(on=on, tolerate=tolerate, topology="complete:4")
    site.hot, site.heat = set(site.nodes), heat
    site.run_for(20)
    site.hot = {1}
    assert site.run_for(30) == ["cleared", "trouble"][: 1 + (on == "status")]
    assert re.findall(r"Sensor (\d)", site.last_text) == ["1"]
    assert "above its normal range" in site.last_text
    for node in site.nodes:
        [cleared] = (told for told in site.recipients.commands[node] if told.state == "cleared")
        assert cleared.reason == "outweighed"
    site.hot = set()
    assert site.run_for(20) == ["well"] * (on == "status")


@pytest.mark.parametrize(
    ("tolerate", "dead", "broken", "words"),
    [
        (1, [1], [], "Too few sensors work for test.tolerate = 1, so the site is not watched."),
        (0, [COORDINATOR], [0, 1, 2], "No sensor works, so the site is not watched."),
        (0, [COORDINATOR, 0], [1, 2], "No sensor works, so the site may not be watched."),
        (0, [1], [2], "Node 1 does not answer."),
    ],
)
def test_the_phone_hears_first_that_the_monitor_is_blind(site_of, tolerate, dead, broken, words):
    site = site_of(tolerate=tolerate)
    site.run_for(10)
    site.power_off(*dead)
    site.broken = set(broken)
    site.run_for(25)
    assert site.last_text.startswith(words)


def test_each_node_that_watches_alone_says_who_it_is(site_of):
    site = site_of(absent=[COORDINATOR, 1])
    site.run_for(25)
    assert sorted(told.text for told in site.recipients.phone) == [
        f"The hub does not answer, so node {node} watches only its own sensor." for node in (0, 2)
    ]


def test_the_whole_network_retries_a_notice_about_once_a_minute(site_of):
    site = site_of(topology="ring:4", period_s=1.0)
    site.recipients.failing = set(site.nodes)
    site.run_for(170)
    before = site.recipients.tries
    site.run_for(130)
    assert site.recipients.tries - before in (2, 3)
