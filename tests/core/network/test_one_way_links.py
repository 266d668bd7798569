"""Links that work one way only."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from support import oracle
from support.links import ONE_WAY_RING, SD, statistics

pytestmark = pytest.mark.usefixtures("link_files")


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


def test_design_counts_only_the_directions_that_carry_messages():
    one_way, two_way = (
        dsprt.design(None, SD | ONE_WAY_RING | {"network.directed": directed})
        for directed in (True, False)
    )
    assert (one_way.diameter, two_way.diameter) == (4, 2)
    assert 2 * one_way.chosen.bytes_per_link == two_way.chosen.bytes_per_link
