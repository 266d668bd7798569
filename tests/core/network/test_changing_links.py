"""What holds for measured, one-way and moving links alike, and corrupt messages on them."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import dsprt
import dsprt_lab
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_lab.status.assessment import status_of
from dsprt_lab.status.counters import RecentCounters
from dsprt_lab.status.stored import StoredStatus
from support.chaos import check_equals_simulation
from support.links import (
    FEW_SLOTS,
    MOVING,
    ONE_WAY_RING,
    SD,
    TRACE,
    live_world,
    statistics,
)
from support.world import SINK

pytestmark = pytest.mark.usefixtures("link_files")
slow, long = pytest.mark.slow, pytest.mark.long


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        (ONE_WAY_RING, 'ca needs links that work both ways.*"sd", or the ratio consensus'),
        (ONE_WAY_RING | {"test.scheme": "tree"}, "tree needs links that work both ways"),
        (MOVING | {"test.scheme": "tree"}, 'cannot follow a graph that changes.*"sd"'),
        (MOVING | {"test.weights": "min-variance"}, "Remove test.weights"),
        (ONE_WAY_RING | {"network.topology": {"links": [[0, 1]]}}, "1 cannot get a message to"),
        (ONE_WAY_RING | {"network.topology": {"links": [[0, 1], [2, 1]]}}, "2 cannot hear from"),
        (ONE_WAY_RING | {"network.topology": "grid:2,2"}, "is for a ring or for given links"),
        ({"network.speed": 0.1}, "network.speed needs a topology such as"),
        (MOVING | TRACE, "network.speed needs a topology such as"),
        (MOVING | {"network.speed": -1}, "a number from 0 to 1"),
        (MOVING | {"network.topology": "geometric:251,0.3"}, "above the limit of 250"),
        ({"network.topology": "geometric:30,0.05"}, "Raise the radius to about 0.25"),
        ({"network.topology": "geometric:30,0.1", "network.speed": 0}, "too seldom connected"),
        ({"network.topology": "geometric:30,nan"}, "write it as geometric:N,RADIUS"),
        ({"network.topology": "geometric:30"}, "write it as geometric:N,RADIUS"),
        ({"network.trace": "none.csv"}, "none.csv does not exist"),
        ({"faults": [{"kind": "corrupt"}]}, "needs value, sd or both"),
    ],
)
def test_what_cannot_work_is_refused(settings, problem):
    with pytest.raises(dsprt.InputError, match=problem):
        prepare(load(None, settings))


def test_corrupt_adds_its_value_and_its_noise_to_what_the_senders_send():
    faults = [
        {"kind": "corrupt", "nodes": [0], "value": -0.5, "sd": 0.3, "slots": [2, 3]},
        {"kind": "corrupt", "links": [[0, 1]], "sd": 0.4, "slots": [3, 3]},
    ]
    settings = {"test.scheme": "local", "network.topology": "line:2", "faults": faults}
    found = statistics(settings, np.zeros((4, 2)), range(10_000))
    error = 4 * 0.5 / 100
    assert found.mean(axis=2) == pytest.approx(np.outer([0, 1, 1, 0], [0, -0.5]), abs=error)
    sds = np.array([[0, 0], [0, 0.3], [0.4, 0.5], [0, 0]])
    assert found.std(axis=2) == pytest.approx(sds, abs=error)
    assert abs(np.corrcoef(found[1, 1], found[2, 1])[0, 1]) < 0.04


def test_a_lying_relay_breaks_the_bound_and_the_run_says_so():
    liar = {"faults": [{"kind": "corrupt", "nodes": [0], "value": -3}], "trials": 300}
    found = dsprt.simulate(None, SD | liar)
    assert found.error_rate > 0.1
    assert ["No bound or calibration covers" in text for text in found.warnings] == [True]
    assert found.faults[0].description == "corruption by -3 on node 0"
    mild = SD | liar | {"faults.0.value": -0.01}
    table, _ = dsprt_lab.sweep(None, mild, vary={"rate": [1e-6]})
    assert np.isnan(float(table["estimated_error_rate"][0] or "nan"))


@pytest.mark.mostly_slow(2)
@pytest.mark.parametrize("network", [MOVING, ONE_WAY_RING, TRACE], ids=["moving", "ring", "trace"])
@pytest.mark.parametrize("scheme", ["sd", "mine:Gossip", "mine:ArrayGossip", "ratio:Ratio"])
def test_live_equals_simulated_with_corrupt_messages_and_restarts(scheme, network):
    faults = [
        {"kind": "corrupt", "value": 0.1, "sd": 0.2, "nodes": [1, 2]},
        {"kind": "crash", "nodes": [2], "slots": [3, 4]},
        {"kind": "crash", "nodes": [2], "slots": [7, 7]},
    ]
    settings = network | FEW_SLOTS | {"test.scheme": scheme, "test.q": 2, "faults": faults}
    with closing(live_world(settings)) as world:
        world.run(600)
    with StoredRun("live") as run:
        check_equals_simulation(run, Path("simulated"))


@pytest.mark.parametrize("network", [MOVING, TRACE, ONE_WAY_RING], ids=["moving", "trace", "ring"])
def test_a_link_that_is_away_by_plan_is_no_trouble_but_a_cut_one_is(network):
    cut = {"kind": "cut", "nodes": [0], "slots": [150, 999]}
    monitor = SD | {"trials": 0, "test.rule": "cusum", "truth": "h0", "clock.period": 0.1}
    with closing(live_world(network | monitor | {"faults": [cut]})) as world:
        world.run(2)
        sink, counters = world.processes[SINK], RecentCounters(8, 0.1)
        sink.machine.on_counters, states = counters.add, set()

        def status_at(time_s):
            world.run(time_s)
            return status_of(sink.machine, counters, StoredStatus(), sink.clock_s(world.now_s))

        for time_s in range(4, 15):
            status = status_at(time_s)
            assert status.problems == []
            states |= {link.state for link in status.links}
        assert states == ({"up"} if network is ONE_WAY_RING else {"up", "away"})
        assert re.fullmatch(
            r"Link 0 - \d is down.|Links 0 - \d, .* are down.", status_at(20).problems[0]
        )


def test_a_live_run_on_its_own_network_is_within_its_calibration():
    settings = TRACE | {"clock.period": 0.5, "test.alpha": 0.1, "test.beta": 0.1, "trials": 10}
    with closing(live_world(settings)) as world:
        world.run(600)
    assert dsprt_lab.load("live").warnings == ["ca leaves out 2 one-way links."]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(TRACE | {"clock.period": 1}, id="ca on a trace"),
        pytest.param(MOVING, id="ca moving", marks=slow),
        pytest.param(MOVING | {"network.speed": 0}, id="ca on random graphs", marks=slow),
        pytest.param(TRACE | SD, id="sd on a trace"),
        pytest.param(MOVING | SD | {"test.thresholds": "calibrated"}, id="sd moving", marks=slow),
        pytest.param(
            ONE_WAY_RING
            | {"test.scheme": "ratio:Ratio", "faults": [{"kind": "loss", "rate": 0.3}]},
            id="ratio consensus",
            marks=slow,
        ),
    ],
)
def test_no_node_errs_more_than_15_per_cent_above_its_target(settings):
    targets = {"test.alpha": 0.01, "test.beta": 0.01, "model.h1.mean": 0.6, "trials": 200_000}
    rates = [node.errors / 200_000 for node in dsprt.simulate(None, settings | targets).by_node]
    print(min(rates), max(rates))
    assert max(rates) < 0.0115
    assert min(rates) > 0.0085 or settings == TRACE | SD
