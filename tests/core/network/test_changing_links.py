"""Links that were measured, work one way or move, and messages that are corrupt."""

import re
import shutil
import signal
from contextlib import closing
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import dsprt
import dsprt_lab
from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.faults.links import LinkFaults
from dsprt.network.geometric import Points
from dsprt.planning.make_plan import make_plan
from dsprt.simulation.setup import start_network
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_lab.status.assessment import status_of
from dsprt_lab.status.counters import RecentCounters
from dsprt_lab.status.stored import StoredStatus
from support import cli, oracle
from support.browser import page_at
from support.chaos import check_equals_simulation
from support.world import SINK, World

slow, long = pytest.mark.slow, pytest.mark.long
SD = {"test.scheme": "sd"}
MOVING = {"network.topology": "geometric:8,0.45", "network.speed": 0.08}
ONE_WAY_RING = {"network.topology": "ring:5", "network.directed": True}
TRACE = {"network.trace": "links.csv"}
FEW_SLOTS = {"test.thresholds": [1e6, 1e6], "test.max_slots": 12, "trials": 4}


@pytest.fixture(autouse=True)
def _files(_in_a_folder_of_its_own):
    shutil.copy(cli.ROOT / "tests/support/plugins.py", "mine.py")
    shutil.copy(cli.ROOT / "examples/ratio/ratio.py", ".")
    shares = np.random.default_rng(0).uniform(0.1, 1, (6, 3, 4)).round(2)
    rows = (
        f"{node},{(node + (1, -1, 3)[way]) % 6},{20 * time},{share}"
        for (node, way, time), share in np.ndenumerate(shares)
        if way < 2 or node < 2
    )
    Path("links.csv").write_text("\n".join(["src,dst,time,pdr", *rows]))


def statistics(settings, llrs, trials=(1,)):
    """[slot, node, trial], for LLRs of [slot, node]."""
    network = start_network(prepare(load(None, settings)), 0, np.array(trials))
    by_trial = np.repeat(llrs[..., None], len(trials), axis=2)
    return np.array([network.step(own, slot).copy() for slot, own in enumerate(by_trial, 1)])


def effects_of(settings, trials):
    experiment = prepare(load(None, settings))
    arcs = experiment.wiring.links.arcs
    return arcs, LinkFaults(enumerate(experiment.faults), 0, 1, arcs, trials)


def live_world(settings):
    return World(make_plan(prepare(load(None, settings)), TRACE_ALL), Path("live"), 0, 1e-3)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_sd_on_one_way_links_equals_the_literal_sets(seed, q):
    rng = np.random.default_rng(seed)
    order = rng.permutation(9)
    pairs = [*zip(order, np.roll(order, 1), strict=True), *rng.integers(0, 9, (4, 2))]
    pairs = sorted({(int(one), int(other)) for one, other in pairs if one != other})
    hears, llrs = np.zeros((9, 9)), rng.normal(size=(15, 9))
    for sender, receiver in pairs:
        hears[receiver, sender] = 1
    graph = {"nodes": list(range(9)), "links": pairs}
    settings = SD | {"network.topology": graph, "network.directed": True, "test.q": q}
    assert statistics(settings, llrs)[..., 0] == pytest.approx(oracle.sd(hears, llrs, q))
    lags = prepare(load(None, settings)).lags
    for receiver, sender in np.ndindex(9, 9):
        hops = nx.shortest_path_length(nx.DiGraph(pairs), sender, receiver)
        assert lags[receiver, sender] == max(0, -(-hops // q) - 1)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("edges.csv", "b,c\nc,a\na,b\nb,a\n"),
        ("arrows.txt", "b -> c\nc -> a\na <-> b\n"),
        ("graph.dot", "digraph { b -> c -> a; a -> b [dir=both] }"),
        ("matrix.csv", ",b,c,a\nb,0,1,1\nc,0,0,1\na,1,0,0\n"),
    ],
)
def test_a_file_s_links_go_from_the_first_id_to_the_second(name, text):
    Path(name).write_text(text)
    experiment = prepare(load(None, SD | {"network.topology": name, "network.directed": True}))
    ids = experiment.graph.ids
    assert {ids[one] + ids[other] for one, other in experiment.graph.one_way} == {"bc", "ca"}
    assert len(experiment.notes) == name.endswith(".dot")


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


def test_a_geometric_graph_links_the_points_that_are_near_and_is_connected():
    graphs = [
        prepare(load(None, {"network.topology": f"geometric:20,0.3,{seed}"})).graph
        for seed in (1, 2, 2)
    ]
    assert graphs[0] != graphs[1] == graphs[2]
    for graph in graphs:
        expected = nx.random_geometric_graph(20, 0.3, pos=dict(enumerate(graph.points)))
        assert graph.edges == sorted(expected.edges)
        assert nx.is_connected(expected)


def test_each_trial_has_connected_points_that_keep_their_speed_and_spread():
    points = Points(prepare(load(None, MOVING)).movement, 0, np.arange(1, 2001))
    near = points.in_range(1)
    assert all(nx.is_connected(nx.Graph(near[..., trial])) for trial in range(200))
    steps = np.hypot(*(points.at(8) - points.at(7)))
    is_inside = (np.abs(points.at(7) - 0.5) < 0.42).all(axis=0)
    assert steps[is_inside] == pytest.approx(0.08)
    assert steps.max() < 0.08 + 1e-12
    assert stats.kstest(points.at(1000)[:, 0].ravel(), "uniform").pvalue > 1e-3


def test_sd_among_moving_nodes_knows_the_newest_total_that_could_reach_it():
    settings = SD | {"network.topology": "geometric:20,0.25", "network.speed": 0.05}
    llrs = np.random.default_rng(0).normal(size=(12, 20))
    found, sums = statistics(settings, llrs, (1, 2)), np.vstack((np.zeros(20), llrs.cumsum(axis=0)))
    for column, trial in enumerate((1, 2)):
        points = Points(prepare(load(None, settings)).movement, 0, [trial])
        newest = np.zeros((20, 20), dtype=int)
        for slot in range(1, 13):
            np.fill_diagonal(newest, slot)
            newest = np.array([newest[near].max(axis=0) for near in points.in_range(slot)[..., 0]])
            assert found[slot - 1, :, column] == pytest.approx(sums[newest, range(20)].sum(axis=1))


@pytest.mark.parametrize("scheme", ["ca", "mine:Averaging", "mine:ArrayAveraging"])
def test_consensus_has_metropolis_weights_for_the_links_as_they_stand(scheme):
    settings = MOVING | FEW_SLOTS | {"test.scheme": scheme}
    llrs, trials = np.random.default_rng(0).normal(size=(12, 8)), (1, 2, 3)
    found = statistics(settings, llrs, trials)
    for column, trial in enumerate(trials):
        points, eta = Points(prepare(load(None, MOVING)).movement, 0, [trial]), np.zeros(8)
        for slot, own in enumerate(llrs, 1):
            places = dict(enumerate(points.at(slot)[..., 0].T))
            graph, mixing = nx.random_geometric_graph(8, 0.45, pos=places), np.zeros((8, 8))
            for i, j in graph.edges:
                mixing[i, j] = mixing[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
            eta = (mixing + np.diag(1 - mixing.sum(axis=1))) @ (eta + own)
            assert found[slot - 1, :, column] == pytest.approx(8 * eta)


def test_moving_weights_survive_the_end_of_other_trials():
    given = MOVING | {"test.thresholds": [5, 5], "trials": 3000}
    own, built_in = (
        dsprt.simulate(None, given | {"test.scheme": name}, records=True).records
        for name in ("mine:ArrayAveraging", "ca")
    )
    assert own["statistic"] == pytest.approx(built_in["statistic"])


@pytest.mark.parametrize("scheme", ["sd", "ca", "mine:Averaging", "mine:ArrayAveraging"])
def test_only_messages_on_links_that_are_there_are_traffic(scheme):
    found = dsprt.simulate(None, MOVING | FEW_SLOTS | {"test.scheme": scheme})
    points = Points(prepare(load(None, MOVING)).movement, 0, [1, 2, 3, 4])
    arcs = sum(points.in_range(slot).sum() - 8 * 4 for slot in range(1, 13))
    assert found.traffic.messages == pytest.approx(arcs / 8 / 4)
    assert found.faults == []


def test_a_plug_in_can_tell_whom_it_hears_from_whom_it_sends_to():
    seen = {}

    class Watcher(dsprt.Scheme):
        def add(self, llr, slot):
            seen[self.node.index] = [self.node.neighbours, self.node.hears, self.node.sends_to]

        def message(self, neighbour):
            seen[self.node.index].append(neighbour)
            return 1

        def receive(self, heard):
            seen[self.node.index].append(heard)

        def statistic(self):
            return 0.0

    statistics(ONE_WAY_RING | {"test.scheme": Watcher}, np.zeros((1, 5)))
    assert seen[2] == [[1, 3], [1], [3], 3, {1: 1}]


def test_a_trial_begins_at_a_random_time_of_its_trace_and_a_monitor_at_the_start():
    Path("links.csv").write_text("src,dst,time,pdr\na,b,0,0\na,b,30,1\nb,a,0,0.7\nb,a,100,0.7\n")
    paced = TRACE | SD | {"clock.period": 1}
    _, links = effects_of(paced, np.arange(20_000))
    for slot, share in ((1, 0.3), (11, 0.2), (31, 0), (500, 0)):
        lost = links.effects(slot, 1).dropped.mean(axis=1)
        assert lost == pytest.approx([share, 0.3], abs=4 * (0.21 / 20_000) ** 0.5)
    monitor = {"trials": 0, "test.rule": "cusum"}
    for settings, first_heard in ((paced, 31), (TRACE | SD, None)):
        _, links = effects_of(settings | monitor, [1])
        heard = (slot for slot in range(1, 200) if not links.effects(slot, 1).dropped[0, 0])
        assert next(heard, None) == first_heard


def test_a_trace_s_delay_is_like_a_declared_one():
    Path("links.csv").write_text("src,dst,pdr,delay\n0,1,1,0.05\n1,0,1,0.05\n1,2,1,0\n2,1,1,0\n")
    paced, llrs = SD | {"clock.period": 0.02}, np.random.default_rng(0).normal(size=(9, 3))
    fault = {"kind": "delay", "time": 0.05, "links": [[0, 1]]}
    plain = paced | {"network.topology": "line:3"}
    found = statistics(paced | TRACE, llrs)
    assert found == pytest.approx(statistics(plain | {"faults": [fault]}, llrs))
    assert found != pytest.approx(statistics(plain, llrs))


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


@pytest.mark.slow
def test_a_monitor_keeps_its_run_length_after_its_trace_has_ended():
    links = [(0, 1), (1, 0), (1, 2), (2, 1)]
    rows = [f"{i},{j},{time},{share}" for time, share in ((0, 0.05), (5000, 1)) for i, j in links]
    Path("links.csv").write_text("\n".join(["src,dst,time,pdr", *rows]))
    noise = np.random.default_rng(0).normal(size=(40_000, 3))
    np.savetxt("noise.csv", noise, "%.3f", ",", header="0,1,2", comments="")
    monitor = {"trials": 0, "test.rule": "cusum", "test.arl": 200, "clock.period": 1}
    monitor |= {"model.h1.mean": 1, "source": {"kind": "replay", "path": "noise.csv"}}
    alarms = [node.decisions["h1"] for node in dsprt.simulate(None, TRACE | monitor).by_node]
    assert max(alarms) < 200 + 4 * 200**0.5


def test_sd_on_the_grenoble_trace_stops_as_the_reference_does(data):
    settings = SD | {"network.trace": str(data / "radio/grenoble.k7.gz"), "trials": 2000}
    # The reference is good to 0.03, and these trials to 0.04.
    assert dsprt.simulate(None, settings).mean_stopping_time == pytest.approx(6.39, abs=0.15)


@slow
def test_fifty_live_nodes_on_the_grenoble_trace_decide_as_the_simulator_does(data):
    flags = ["--scheme", "sd", "--set", f"network.trace={data / 'radio/grenoble.k7.gz'}"]
    flags += ["--trials", 20, "--set", "clock.patience=30"]
    live = cli.result_of("run", *flags, "--out", "live")
    simulated = cli.result_of("simulate", *flags, "--out", "simulated")
    assert (live["status"], live["warnings"]) == ("complete", [])
    assert cli.records("live") == cli.records("simulated")
    assert live["traffic"] == simulated["traffic"]


def test_an_exported_trace_gives_back_the_known_loss_and_delay():
    ids = ["=a", "b; c", "7"]
    faults = [
        {"kind": "loss", "rate": 0.3, "links": [ids[:2]]},
        {"kind": "delay", "time": "60ms", "links": [ids[1:]]},
    ]
    test = {"scheme": "sd", "thresholds": [1e6, 1e6], "max_slots": 300}
    network = {"topology": {"links": [ids[:2], ids[1:]]}}
    file = cli.scenario(trials=1, network=network, test=test, faults=faults, clock={"period": 0.02})
    cli.dsprt("run", file, "--out", "live")
    Path("measured.csv").write_text(cli.dsprt("export", "live", "--links").stdout)
    rows = cli.export("live", "--links")
    assert [row["src"] for row in rows] == ["'=a", "b; c", "b; c", "7"]
    shares, delays_s = ([float(row[key]) for row in rows] for key in ("pdr", "delay"))
    assert shares == pytest.approx([0.7, 0.7, 1, 1], abs=4 * (0.21 / 300) ** 0.5)
    assert np.subtract(delays_s[2:], np.mean(delays_s[:2])) == pytest.approx([0.06] * 2, abs=0.015)
    again = cli.result_of("simulate", file, "--set", "network.trace=measured.csv", "--out", "again")
    assert [node["id"] for node in again["by_node"]] == ids
    assert "no link" in cli.dsprt("export", "again", "--links", status=2).stderr


@pytest.mark.slow
async def test_the_page_and_the_report_draw_moving_nodes():
    network = {"topology": "geometric:6,0.5", "speed": 0.03}
    test = {"scheme": "sd", "rule": "cusum"}
    file = cli.scenario(trials=0, truth="h0", network=network, test=test, clock={"period": 0.1})
    run = cli.start("run", file, "--out", "run", "--web", f"{cli.own_host()}:7780")
    address = cli.wait_for(lambda: re.search(r"http://\S+/\?token=\w+", run.log))
    async with page_at(address[0]) as page:
        link = await page.wait_for_selector("#graph .absent", state="attached")
        assert not await link.is_visible()
        name, place = (
            await link.get_attribute("id"),
            await page.get_attribute("#node-0", "transform"),
        )
        await page.wait_for_selector(f"#{name}:not(.absent)", state="attached")
        await page.wait_for_selector(f"#node-0:not([transform='{place}'])")
    run.send_signal(signal.SIGINT)
    run.finish(130)
    cli.dsprt("report", "run")
    assert "<h2>The network</h2>" in Path("run/report.html").read_text()


def test_design_counts_only_the_directions_that_carry_messages():
    one_way, two_way = (
        dsprt.design(None, SD | ONE_WAY_RING | {"network.directed": directed})
        for directed in (True, False)
    )
    assert (one_way.diameter, two_way.diameter) == (4, 2)
    assert 2 * one_way.chosen.bytes_per_link == two_way.chosen.bytes_per_link


def test_fit_takes_its_graph_from_a_trace():
    np.savetxt("normal.csv", np.random.default_rng(0).normal(size=(500, 6)), "%.3f", ",")
    flags = ["--shift", 1, "--scheme", "sd", "--set", "network.trace=links.csv"]
    assert '[network]\ntrace = "links.csv"\n\n' in cli.dsprt("fit", "normal.csv", *flags).stdout


def test_a_trace_goes_to_the_coordinator_s_host():
    file = cli.scenario(network={"trace": "links.csv"}, test={"scheme": "sd"})
    cli.dsprt("deploy", "systemd", file, "--coordinator", "hub", "--out", "hosts")
    [copy] = Path("hosts").rglob("*links.csv")
    Path("links.csv").unlink()
    [own] = (of for of in Path("hosts").rglob("scenario.toml") if "links.csv" in of.read_text())
    assert prepare(load(own)).scenario.network.file == copy.absolute()
