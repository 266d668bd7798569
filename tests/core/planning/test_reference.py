"""Figures that a correct implementation reproduces: the paper's, and those of others."""

import math

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network import weights
from dsprt.pipeline.rules import H1, UNDECIDED
from dsprt.planning.thresholds.paper import log_c_alpha
from dsprt.simulation.run import Simulation
from support.sampling import standard_error

LAPLACE = {"model.family": "laplace", "model.h1.mean": 0.2}
NETWORKS = {size: {"network.topology": f"ring:{size},2"} for size in (12, 20, 26)}
NETWORKS[26] |= LAPLACE


def experiment(size, **test):
    return prepare(load({"test": test}, NETWORKS[size]))


def simulate_with_records(scenario, settings):
    """At given thresholds: the summary, and the decisions and stopping times as [trial, node]."""
    network, blocks = prepare(load(scenario, settings)), []
    a, b = np.outer(scenario["test"]["thresholds"], np.ones(len(network.graph)))
    summary = Simulation(network, (a, b)).summarise(observe=blocks.append)
    decisions = np.hstack([block.decisions for block in blocks]).T
    assert (decisions != UNDECIDED).all()
    return summary, decisions, np.hstack([block.slots for block in blocks]).T


@pytest.mark.parametrize(
    ("size", "sigma2", "lag"), [(12, 0.6511, 0.833), (20, 0.8571, 1.8), (26, 0.9115, 2.538)]
)
def test_graph_facts(size, sigma2, lag):
    sd = experiment(size, scheme="sd")
    assert sd.scheme.lags(sd.wiring).mean() == pytest.approx(lag, abs=5e-4)
    wiring = experiment(size).wiring
    assert round(weights.sigma2(weights.mixing_matrix(wiring.links, wiring.weights)), 4) == sigma2


@pytest.mark.parametrize(
    ("size", "q", "t0", "expected"),
    [
        (12, 1, None, 2.5093),
        (12, 1, 10, 2.5088),
        (12, 2, None, 0.7190),
        (20, 1, None, 16.7273),
        (20, 1, 10, 16.2437),
        (20, 2, None, 6.3540),
        (26, 1, None, 16.2995),
        (26, 1, 10, 14.2295),
        (26, 2, None, 6.7524),
        (26, 3, None, 4.1380),
    ],
)
def test_the_constant_c(size, q, t0, expected):
    network = experiment(size, q=q)
    for side in (network, network.mirrored()):
        assert log_c_alpha(side, t0) == pytest.approx(np.full(size, expected), abs=6e-5)


def test_c_beta_has_the_minus_sign_that_the_paper_omits():
    """By plain sampling of E0 exp(-K e' sum Delta s), with skewed sensors on two nodes of three."""
    model = {"family": "poisson", "h0": {"rate": 1.0}, "h1": {"rate": 1.3}}
    network = prepare(load({"network": {"topology": "line:3"}, "model": model}))
    mixing = np.eye(3) - 0.5 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    rows = np.array([3 * np.linalg.matrix_power(mixing, j)[0] - 1 for j in range(1, 12)]).ravel()
    llrs = np.random.default_rng(0).poisson(1.0, (200_000, len(rows))) * math.log(1.3) - 0.3
    terms = np.exp(-llrs @ rows)
    error = terms.std() / terms.mean() / math.sqrt(len(terms))
    assert log_c_alpha(network.mirrored())[0] == pytest.approx(np.log(terms.mean()), abs=4 * error)


@pytest.mark.parametrize(
    ("size", "scheme", "q", "b", "rate", "rate_se", "time", "time_se"),
    [
        (12, "central", 1, 5, 0.0036, 2e-4, 10.55, 0.02),
        (12, "sd", 1, 5, 0.0036, 2e-4, 11.41, 0.01),
        (12, "local", 1, 5, 0.0046, 1e-4, 23.97, 0.05),
        (12, "ca", 1, 7, 0.0110, 2e-4, 11.03, 0.01),
        (12, "ca", 2, 5.5, 0.0071, 3e-4, 10.52, 0.02),
        (26, "central", 1, 5, 0.0037, 2e-4, 11.59, 0.02),
        (26, "sd", 1, 5, 0.0034, 2e-4, 14.15, 0.02),
        (26, "local", 1, 5, 0.0054, 2e-4, 55.61, 0.08),
        (26, "ca", 1, 14, 0.0191, 2e-4, 17.89, 0.01),
        (26, "ca", 3, 8, 0.0179, 2e-4, 12.27, 0.02),
    ],
)
def test_fixed_thresholds(size, scheme, q, b, rate, rate_se, time, time_se):
    test = {"scheme": scheme, "q": q, "thresholds": [b, b]}
    trials = 10_000 if scheme == "local" else 50_000
    found, decisions, slots = simulate_with_records(
        {"trials": trials, "test": test}, NETWORKS[size]
    )
    rate_se = math.hypot(rate_se, standard_error(decisions != H1))
    time_se = math.hypot(time_se, standard_error(slots))
    assert found.error_rate == pytest.approx(rate, abs=3.5 * rate_se)
    assert found.mean_stopping_time == pytest.approx(time, abs=3.5 * time_se)


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize(
    ("test", "on_12", "on_20"),
    [
        ({"scheme": "central", "thresholds": "calibrated"}, (8.61, 1e-4, 17.3), (8.40, 1e-4, 10.5)),
        ({"scheme": "sd"}, (9.21, 5.5e-5, 19.3), (9.21, 4.6e-5, 13.2)),
        ({"scheme": "sd", "thresholds": "calibrated"}, (8.61, 1e-4, 18.1), (8.45, 1e-4, 12.3)),
        ({"thresholds": "t0 = 10"}, (11.72, 1.3e-4, 19.8), (25.45, 7.0e-6, 23.8)),
        ({}, (11.97, 1e-4, 20.3), (21.64, 1e-4, 19.6)),
        ({"weights": "min-variance"}, (10.58, 1e-4, 19.5), (16.03, 1e-4, 16.9)),
        ({"q": 2}, (9.72, 1e-4, 18.4), (14.96, 1e-4, 15.7)),
    ],
)
@pytest.mark.parametrize("size", [12, 20])
def test_asked_for_1e_4(size, test, on_12, on_20):
    """The table's b is good to about 0.05, which is 5% of a rate, and its times to about 0.1."""
    b, rate, time = on_12 if size == 12 else on_20
    if test.get("thresholds") == "t0 = 10":
        test = {"thresholds": [log_c_alpha(experiment(size), 10)[0].item() + math.log(1e4)] * 2}
    nodes = dsprt.design({"test": test | {"alpha": 1e-4, "beta": 1e-4}}, NETWORKS[size]).nodes
    assert np.mean([node.b for node in nodes]) == pytest.approx(b, abs=0.12)
    assert np.mean([node.alpha for node in nodes]) == pytest.approx(rate, rel=0.1)
    assert np.mean([node.t1 for node in nodes]) == pytest.approx(time, abs=0.25)


@pytest.mark.parametrize(("size", "breadth_first"), [(12, 1.93), (20, 3.57)])
def test_our_tree_lags_no_more_than_a_breadth_first_one(size, breadth_first):
    tree = experiment(size, scheme="tree")
    assert len(tree.wiring.links.edges) == size - 1
    assert tree.scheme.lags(tree.wiring).mean() <= breadth_first + 0.005


BERNOULLI = {
    "network": {"topology": "complete:1"},
    "test": {"scheme": "sd", "thresholds": [2.89671174, 2.58699170]},
    "model": {"family": "bernoulli", "h0": {"p": 0.05}, "h1": {"p": 0.15}},
    "trials": 200_000,
}


@pytest.mark.parametrize(("truth", "rate"), [("h0", 0.049929), ("h1", 0.049791)])
def test_novikov_bernoulli_error_rates(truth, rate):
    found = dsprt.simulate(BERNOULLI, {"truth": truth})
    error = math.sqrt(rate * (1 - rate) / BERNOULLI["trials"])
    assert found.error_rate == pytest.approx(rate, abs=3.4 * error)


def test_novikov_bernoulli_stopping_time_and_design():
    found, _, slots = simulate_with_records(BERNOULLI, {"source.params.p": 0.0822959})
    assert found.mean_stopping_time == pytest.approx(71.93, abs=3.5 * standard_error(slots))
    [node] = dsprt.design(BERNOULLI).nodes
    assert (node.alpha, node.beta) == pytest.approx((0.049929, 0.049791), rel=0.02)


@pytest.mark.parametrize(("mean", "run_length"), [(0.0, 117.59), (1.5, 3.75)])
def test_brook_and_evans_cusum_run_lengths(mean, run_length):
    scenario = {
        "trials": 100_000,
        "network": {"topology": "complete:1"},
        "test": {"rule": "cusum", "thresholds": [3, 3]},
        "model": {"h1": {"mean": 1.0}},
        "source": {"params": {"mean": mean}},
    }
    assert dsprt.simulate(scenario).mean_stopping_time == pytest.approx(run_length, rel=0.02)
    if not mean:
        assert dsprt.design(scenario).nodes[0].t0 == pytest.approx(run_length, rel=0.02)
