"""Random geometric networks, and nodes that move."""

import re
import signal
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.geometric import Points
from support import cli
from support.browser import page_at
from support.links import FEW_SLOTS, MOVING, SD, statistics

pytestmark = pytest.mark.usefixtures("link_files")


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


# The page finds the link and looks at it in one step, since the link may be back a moment later.
AN_ABSENT_LINK = """() => {
  const link = document.querySelector("#graph .absent");
  return link && [link.id, link.getBoundingClientRect().width > 0];
}"""


@pytest.mark.slow
async def test_the_page_and_the_report_draw_moving_nodes():
    network = {"topology": "geometric:6,0.5", "speed": 0.03}
    test = {"scheme": "sd", "rule": "cusum"}
    file = cli.scenario(trials=0, truth="h0", network=network, test=test, clock={"period": 0.1})
    run = cli.start("run", file, "--out", "run", "--web", f"{cli.own_host()}:7780")
    address = cli.wait_for(lambda: re.search(r"http://\S+/\?token=\w+", run.log))
    async with page_at(address[0]) as page:
        while not (found := await page.evaluate(AN_ABSENT_LINK)):
            await page.wait_for_selector("#graph .absent", state="attached")
        name, is_shown = found
        assert not is_shown
        place = await page.get_attribute("#node-0", "transform")
        await page.wait_for_selector(f"#{name}:not(.absent)", state="attached")
        await page.wait_for_selector(f"#node-0:not([transform='{place}'])")
    run.send_signal(signal.SIGINT)
    run.finish(130)
    cli.dsprt("report", "run")
    assert "<h2>The network</h2>" in Path("run/report.html").read_text()
