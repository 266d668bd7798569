"""The schemes in all their forms, against the paper's equations and cases worked by hand."""

import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network import Graph
from dsprt.pipeline.schemes import SCHEMES, Facts, NodeInfo, Safeguards, Scheme, Wiring
from dsprt.pipeline.schemes.ca import seeding_rounds, slot_mixer, stale_slots
from dsprt.pipeline.schemes.ensemble import ArcSums
from dsprt.simulation.faulty import FaultyNetwork
from support import oracle


def experiment_of(scheme, topology, q=1, faults=()):
    test = {"scheme": scheme, "q": q, "thresholds": [9, 9]}
    return prepare(load({"network": {"topology": topology}, "test": test, "faults": list(faults)}))


def network_of(experiment, form, trials):
    if form == "fault_free":
        return experiment.fault_free(trials)
    if form == "plain":
        experiment = replace(experiment, scheme=replace(experiment.scheme, accelerator=None))
    return FaultyNetwork(experiment, 0, np.arange(trials))


def check_equations(scheme, topology, q, form, slots):
    experiment = experiment_of(scheme, topology, q)
    size, graph = len(experiment.graph), experiment.graph
    links = oracle.adjacency(size, (experiment.wiring.links if scheme == "tree" else graph).edges)
    samples = np.random.default_rng(0).normal(size=(slots, size))
    network = network_of(experiment, form, 1)
    found = [network.step(llrs[:, None].copy(), t)[:, 0] for t, llrs in enumerate(samples, 1)]
    equations = getattr(oracle, "sd" if scheme == "tree" else scheme)
    assert np.allclose(found, equations(links, samples, q), rtol=0, atol=1e-9)
    assert not np.any(network.inherited)


@pytest.mark.parametrize("form", ["fault_free", "ensemble", "plain"])
@pytest.mark.parametrize(("topology", "q"), [("line:1", 1), ("small-world:7,1", 1), ("line:6", 2)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_form_follows_the_equations(scheme, topology, q, form):
    alone = topology == "line:1"
    if alone and scheme == "ca":
        network = network_of(experiment_of(scheme, topology), form, 1)
        assert [network.step(np.array([[1.5]]), t).item() for t in (1, 2)] == [1.5, 3]
    else:
        check_equations(scheme, topology, q, form, slots=6)


def test_long_lags_follow_the_equations():
    check_equations("sd", "line:19", 1, "fault_free", slots=22)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("size", "q"), [(5, 3), (130, 1), (250, 2)])
def test_mixing_is_by_w_to_the_q_on_small_and_large_graphs(size, q, transposed):
    rng = np.random.default_rng(0)
    weights, skews = rng.uniform(0.2, 0.3, size - 1), rng.uniform(-0.1, 0.1, size - 1)
    line = Graph([*map(str, range(size))], [(k, k + 1) for k in range(size - 1)])
    mixing = np.diag(weights + skews, 1) + np.diag(weights - skews, -1)
    mixing += np.diag(1 - mixing.sum(axis=1))
    mixing, values = mixing.T if transposed else mixing, rng.normal(size=(size, 2))
    found = slot_mixer(Wiring(line, weights, q, skews=skews), transposed)(values)
    assert np.allclose(found, np.linalg.matrix_power(mixing, q) @ values, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("scheme", "lags"),
    [
        ("central", [0, 0, 0, 0]),
        ("local", [0, 0, np.inf, np.inf]),
        ("sd", [0, 0, 1, 2]),
        ("tree", [0, 0, 1, 2]),
    ],
)
def test_the_lags_at_the_end_of_a_line(scheme, lags):
    experiment = experiment_of(scheme, "line:4")
    assert experiment.scheme.lags(experiment.wiring)[0].tolist() == lags


@pytest.mark.parametrize("name", SCHEMES)
def test_every_scheme_but_consensus_is_a_sum_of_llrs(name):
    scheme, is_sum = SCHEMES[name], name != "ca"
    assert scheme.facts == Facts(uses_late_messages=is_sum, wald_bound_holds=is_sum)
    assert scheme.is_consensus is scheme.uses_weights is (not is_sum)


@pytest.mark.parametrize(
    ("scheme", "good", "bad"),
    [
        ("tree", [-1e99, 0.0, 1e99], [np.inf, -np.inf, np.nan]),
        ("ca", [(), (1.0, -2.0)], [(1.0, 2.0, 3.0), (np.nan, 0.0)]),
        ("sd", [[(0, 0, -1.0), (2**50, 10**9, 1.0)]], [[(-1, 0, 0.0)], [(0, 2**63, 0.0)]]),
    ],
)
def test_what_a_message_may_be(scheme, good, bad):
    kind = SCHEMES[scheme].message_type
    for message in [*good, SCHEMES[scheme].typical_message(3)]:
        assert msgspec.convert(message, kind) == message
    for message in bad:
        with pytest.raises(msgspec.ValidationError):
            msgspec.convert(message, kind)


def test_a_scheme_promises_nothing_unless_it_says_so():
    assert Facts.of(Scheme) == Facts(uses_late_messages=False, wald_bound_holds=False)
    assert NodeInfo(0, 3, {2: 0.5, 1: 0.25}).neighbours == [2, 1]


def test_a_node_s_random_numbers_are_its_own_and_can_be_repeated():
    changes = [{}, {}, {"index": 1}, {"seed": 1}, {"trial": 1}, {"restarted": True}]
    nodes = [replace(NodeInfo(0, 2, {}), **change) for change in changes]
    draws = [node.random.random() for node in nodes]
    assert draws[0] == draws[1] != nodes[0].random.random()
    assert len(set(draws)) == 5


def test_sums_over_arcs():
    into, values = ArcSums(np.array([2, 0, 2, 2]), 4), np.array([[1.0], [-2], [8], [4]])
    assert into(values).ravel().tolist() == [-2, 0, 13, 0]
    assert into.max(values).ravel().tolist() == [0, 0, 8, 0]
    assert into.any(values > 3).ravel().tolist() == [False, False, True, False]


def consensus_node(restarted=False, **safeguards):
    """Node 0 of 5, with neighbours 1 and 2."""
    node = NodeInfo(0, 5, {1: 0.25, 2: 0.125}, restarted=restarted)
    return SCHEMES["ca"].start(replace(node, safeguards=Safeguards(**safeguards)))


def after_slot(node, slot, llr, heard):
    node.add(llr, slot)
    node.receive(heard)
    return node.statistic()


def test_consensus_repairs_the_network_s_sum_after_a_loss():
    one, other = (SCHEMES["ca"].start(NodeInfo(k, 2, {1 - k: 0.25})) for k in (0, 1))
    one.add(8.0, 1)
    other.receive({0: one.message(1)})
    assert (one.statistic(), other.statistic()) == (16, 4)
    to_other, to_one = one.message(1), other.message(0)
    one.receive({1: to_one})
    other.receive({0: to_other})
    assert (one.statistic(), other.statistic()) == (11, 5)


def test_a_consensus_node_that_hears_nobody_counts_its_llrs_by_its_lone_weight():
    node = consensus_node(lone_weight=0.5)
    assert [after_slot(node, slot, 3.0, {}) for slot in (1, 2)] == [1.5, 3]
    assert after_slot(node, 3, 2.0, {1: (6.0, 0.0), 2: ()}) == 5 * (2 + (6 - 2) / 4) + 3


@pytest.mark.parametrize("lone_weight", [None, 0.5])
def test_a_restarted_consensus_node_inherits_its_neighbours_mean(lone_weight):
    node = consensus_node(restarted=True, lone_weight=lone_weight)
    assert node.message(1) == ()
    own = 5 if lone_weight is None else lone_weight
    assert after_slot(node, 1, 1.0, {1: (4.0, 9.0), 2: (10.0, 9.0)}) == 5 * 7 + own
    assert (node.inherited, node.message(1)) == (5 * 7, (8, 0))


@pytest.mark.parametrize("rounds", [0, 1, 3])
def test_a_restarted_consensus_node_waits_its_seeding_rounds_and_then_starts_from_0(rounds):
    node = consensus_node(restarted=True, seeding_rounds=rounds)
    found = [after_slot(node, slot, 2.0, {1: ()}) for slot in range(1, rounds + 3)]
    assert (found, node.inherited) == ([0] * rounds + [10, 20], 0)


@pytest.mark.parametrize("stale", [0, 1, 3])
def test_a_consensus_node_s_estimate_goes_stale(stale):
    node, sent = consensus_node(lone_weight=1.0, stale_slots=stale), []
    for slot in range(1, 7):
        node.add(1.0, slot)
        sent.append(bool(node.message(1)))
        node.receive({})
    assert sent == [not stale or slot <= stale for slot in range(1, 7)]


def test_seeding_outlasts_a_crossing_of_the_network_and_the_patience_of_a_link():
    assert seeding_rounds(7, 3, 0.0, 3.0) >= 7
    assert seeding_rounds(2, 3, 0.25, 10.1) == 3 * 41


def test_an_estimate_goes_stale_sooner_with_heavier_links_and_a_steeper_drift():
    assert stale_slots(0.0, 0.0) >= stale_slots(0.2, 0.7) > stale_slots(0.4, 0.7)
    assert stale_slots(0.2, 0.7) > stale_slots(0.2, 3.0) > stale_slots(1.0, 99.0) > 1


@pytest.mark.parametrize("lone_weights", [None, np.array([0.3, 0.5, 0.7, 0.9])])
@pytest.mark.parametrize(("rounds", "stale"), [(0, 0), (1, 1), (3, 2)])
def test_both_forms_of_consensus_keep_the_same_safeguards(lone_weights, rounds, stale):
    faults = [{"kind": "loss", "rate": 0.5, "burst": 2}]
    faults += [{"kind": "crash", "nodes": ["0", "1"], "slots": [s, s]} for s in (5, 8, 15)]
    experiment = experiment_of("ca", "line:4", faults=faults)
    safeguards = {"lone_weights": lone_weights, "seeding_rounds": rounds, "stale_slots": stale}
    experiment = replace(experiment, wiring=replace(experiment.wiring, **safeguards))
    fast, plain = (network_of(experiment, form, 8) for form in ("ensemble", "plain"))
    for slot, llrs in enumerate(np.random.default_rng(0).normal(size=(22, 4, 8)), 1):
        assert np.allclose(fast.step(llrs, slot), plain.step(llrs, slot), rtol=0, atol=1e-9)
        assert np.allclose(fast.inherited, plain.inherited, rtol=0, atol=1e-9)


@pytest.mark.parametrize("form", ["ensemble", "plain"])
@pytest.mark.parametrize("scheme", ["sd", "tree", "local", "central"])
def test_a_sum_never_counts_a_sample_twice_nor_takes_one_back(scheme, form):
    """Each sample is a power of 2 of its own, so a statistic's bits say which ones it holds."""
    faults = [{"kind": "loss", "rate": 0.3}]
    faults += [{"kind": "crash", "nodes": ["1"], "slots": [s, s]} for s in (3, 6, 9)]
    network, held = network_of(experiment_of(scheme, "line:4", faults=faults), form, 8), 0
    samples = 2.0 ** np.arange(48).reshape(12, 4, 1) * np.ones(8)
    for slot, llrs in enumerate(samples, 1):
        before, held = held, network.step(llrs, slot).astype(np.int64)[[0, 2, 3]]
        assert (held & before == before).all()
        assert (held & llrs[[0, 2, 3]].astype(np.int64)).all()
        assert (held < 2 ** (4 * slot)).all()


def test_sd_takes_only_newer_news_and_none_of_itself():
    node = SCHEMES["sd"].start(NodeInfo(0, 3, {}, restarted=True, life=300))
    assert node.statistic() == 0
    heard = {1: [(1, 5, 10.0), (2, 4, 300.0)], 2: [(1, 4, 20.0), (2, 5, 100.0), (2, 5, 900.0)]}
    assert after_slot(node, 6, 1.0, heard) == 111
    heard = {1: [(json.loads("300"), 9, 5e3), (1, 5, 70.0), (2, 4, 300.0)], 2: [(2, 6, 200.0)]}
    assert after_slot(node, 7, 1.0, heard) == 212


@pytest.mark.parametrize("form", ["fault_free", "ensemble", "plain"])
def test_consensus_follows_a_matrix_that_is_not_symmetric(form):
    mixing = np.array([[0.5, 0.4, 0.1], [0.1, 0.5, 0.4], [0.4, 0.1, 0.5]])
    settings = {"network.topology": "ring:3", "test.weights": mixing.tolist()}
    network, eta = network_of(prepare(load(None, settings)), form, 2), 0
    for slot, llrs in enumerate(np.random.default_rng(0).normal(size=(4, 3, 2)), 1):
        eta = mixing @ (eta + llrs)
        assert network.step(llrs, slot) == pytest.approx(3 * eta)


@pytest.mark.parametrize("lone_weight", [None, 0.5])
@pytest.mark.parametrize(("size", "crashed"), [(1, ["0"]), (2, ["0", "1"]), (4, ["2"])])
def test_both_forms_of_consensus_restart_alike(size, crashed, lone_weight):
    faults = [{"kind": "crash", "nodes": crashed, "slots": [3, 3]}]
    if size == 4:  # This leaves something to repair on a link that the restart must not touch.
        faults.append({"kind": "loss", "rate": 0.5, "links": [["0", "1"]], "slots": [1, 2]})
    experiment = experiment_of("ca", f"line:{size}", faults=faults)
    lone_weights = lone_weight and np.full(size, lone_weight)
    wiring = replace(experiment.wiring, lone_weights=lone_weights, seeding_rounds=2)
    experiment = replace(experiment, wiring=wiring)
    fast, plain = (network_of(experiment, form, 6) for form in ("ensemble", "plain"))
    for slot, llrs in enumerate(np.random.default_rng(0).normal(size=(8, size, 6)), 1):
        assert fast.step(llrs, slot) == pytest.approx(plain.step(llrs, slot))


@pytest.mark.parametrize("scheme", ["sd", "tree"])
def test_both_forms_of_a_sum_agree_through_many_restarts_under_heavy_loss(scheme):
    faults = [{"kind": "loss", "rate": 0.5, "burst": 4}]
    faults += [{"kind": "crash", "nodes": ["0", "2"], "slots": [s, s]} for s in range(2, 16, 2)]
    experiment = experiment_of(scheme, "ring:4", faults=faults)
    fast, plain = (network_of(experiment, form, 10) for form in ("ensemble", "plain"))
    for slot, llrs in enumerate(np.random.default_rng(0).normal(size=(20, 4, 10)), 1):
        assert np.allclose(fast.step(llrs, slot), plain.step(llrs, slot), rtol=0, atol=1e-9)
        assert np.allclose(fast.inherited, plain.inherited, rtol=0, atol=1e-9)


@pytest.mark.parametrize("life", [4, 3001])
def test_sd_relays_its_own_life_and_the_latest_of_its_earlier_ones(life):
    node = SCHEMES["sd"].start(NodeInfo(1, 3, {}, restarted=True, life=life))
    heard = {0: [(1, 7, 10.0), (7, 9, -20.0), (6001, 8, 400.0)]}
    assert after_slot(node, 2, 1.0, heard) == 391
    assert sorted(node.message(0)) == sorted([(life, 2, 1), (7, 9, -20)])


def test_sd_ignores_an_unknown_life_that_is_no_later_than_both_that_it_relays():
    node = SCHEMES["sd"].start(NodeInfo(0, 3, {}))
    assert after_slot(node, 10, 0.0, {1: [(4, 5, 1.0), (7, 9, 2.0)]}) == 3
    assert after_slot(node, 11, 0.0, {1: [(1, 4, 8.0), (10, 5, 16.0)]}) == 3
    assert after_slot(node, 12, 0.0, {1: [(13, 6, 32.0)]}) == 35


def test_a_tree_sends_nothing_back_and_a_restarted_node_passes_on_only_what_is_new():
    node = SCHEMES["tree"].start(NodeInfo(0, 400, {300: 0.0, 301: 0.0}, restarted=True))
    assert after_slot(node, 1, 1.0, {300: 20.0}) == 21
    assert after_slot(node, 2, 1.0, {300: 24.0, 301: 100.0}) == 126
    assert [node.message(neighbour) for neighbour in range(300, 302)] == [2, 6]


@pytest.mark.parametrize("form", ["fault_free", "ensemble"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_dropping_trials_does_not_disturb_the_rest(scheme, form):
    experiment, kept = experiment_of(scheme, "line:3"), np.array([1, 4])
    whole, part = (network_of(experiment, form, 5) for _ in range(2))
    first, second = np.random.default_rng(0).normal(size=(2, 3, 5))
    for network in (whole, part):
        network.step(first, 1)
    part.keep(kept)
    assert part.step(second[:, kept], 2) == pytest.approx(whole.step(second, 2)[:, kept])


def test_consensus_has_no_safeguards_unless_it_is_given_some():
    info = Wiring(Graph(["a", "b"], [(0, 1)]), np.array([0.5]), q=1).node_infos()[0]
    assert info.safeguards == Safeguards() == Safeguards(None, seeding_rounds=0, stale_slots=0)
