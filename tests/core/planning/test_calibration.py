"""Calibrated thresholds give each node the error rate that was asked for."""

import math

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.thresholds.calibration import error_rates
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.simulation.prediction import stopping_times
from dsprt.simulation.run import Simulation

UNEQUAL = {
    "network.topology": "line:4",
    "nodes.0.model.h1.mean": 0.9,
    "nodes.1.model": {"family": "exponential", "h0": {"rate": 1.0}, "h1": {"rate": 0.6}},
    "nodes.2.model.h1": {"mean": 0.4, "sd": 1.3},
}
NETWORKS = {
    "g12": {},
    "g20": {"network.topology": "ring:20,2"},
    "g26": {"network.topology": "ring:26,2", "model.family": "laplace", "model.h1.mean": 0.2},
    "star": {"network.topology": "star:7", "model.h1.mean": 0.5},
    "line": {"network.topology": "line:6", "model.h1.mean": 0.5},
    "unequal": UNEQUAL,
}
slow = pytest.mark.slow


def calibrated(settings, scheme, alpha, beta=None):
    test = {"scheme": scheme, "thresholds": "calibrated", "alpha": alpha, "beta": beta or alpha}
    experiment = prepare(load({"test": test}, settings))
    _, a, b, _ = choose_thresholds(experiment)
    return experiment, a, b


def seen_rates(experiment, a, b, truth, trials):
    """Each node's error rate by plain simulation, with a seed that calibration did not use."""
    fresh = prepare(load(experiment.scenario, {"seed": 12345, "truth": truth, "trials": trials}))
    return np.array([n.errors for n in Simulation(fresh, (a, b)).summarise().by_node]) / trials


def check_by_plain_simulation(settings, scheme, alpha, beta, errors):
    experiment, a, b = calibrated(settings, scheme, alpha, beta)
    for truth, target in [("h0", alpha), ("h1", beta)][: 1 + (settings is UNEQUAL)]:
        ratios = seen_rates(experiment, a, b, truth, round(errors / target)) / target
        noise = 3 / math.sqrt(errors)
        assert 0.8 - noise <= ratios.min() <= ratios.max() <= 1.15 + noise
        assert 0.8 <= ratios.mean() <= 1.15


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize(
    ("network", "scheme"),
    [("g12", "ca"), ("star", "ca"), ("line", "tree"), ("star", "local"), ("unequal", "sd")],
)
def test_plain_simulation_sees_1e_3(network, scheme):
    check_by_plain_simulation(NETWORKS[network], scheme, 1e-3, 1e-3, errors=400)


@pytest.mark.slow
def test_alpha_and_beta_may_differ():
    check_by_plain_simulation(UNEQUAL, "ca", 2e-3, 2e-2, errors=800)


@slow
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(("target", "errors"), [(1e-3, 1500), (1e-4, 400)])
@pytest.mark.long
def test_plain_simulation_sees_the_rate_on_every_network(network, target, errors):
    check_by_plain_simulation(NETWORKS[network], "ca", target, target, errors)


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("target", [1e-4, 1e-8])
@pytest.mark.parametrize(
    "scheme", ["ca", "sd", *(pytest.param(name, marks=slow) for name in ("tree", "local"))]
)
@pytest.mark.parametrize(
    "network",
    ["g12", "g20", "star", "line", *(pytest.param(n, marks=slow) for n in ("g26", "unequal"))],
)
@pytest.mark.long
def test_fresh_importance_samples_see_the_rate(network, scheme, target):
    ratios = error_rates(*calibrated(NETWORKS[network], scheme, target)).rates / target
    assert 0.8 <= ratios.min() <= ratios.max() <= 1.15


@pytest.mark.mostly_slow(6)
@pytest.mark.parametrize("scheme", ["ca", "sd"])
@pytest.mark.parametrize(
    "model",
    [
        {"family": "bernoulli", "h0": {"p": 0.2}, "h1": {"p": 0.5}},
        {"family": "poisson", "h0": {"rate": 1.0}, "h1": {"rate": 2.0}},
        {"family": "histogram", "h0": {"edges": [0, 1], "p": [5, 3, 2]}, "h1": {"p": [2, 3, 5]}},
    ],
    ids=lambda model: model["family"],
)
def test_discrete_models_stay_at_or_below_the_target(model, scheme):
    experiment, a, b = calibrated({"network.topology": "ring:5,1", "model": model}, scheme, 5e-3)
    for truth in ("h0", "h1"):
        assert 0.4 * 5e-3 <= seen_rates(experiment, a, b, truth, 200_000).mean() <= 5e-3 * 1.06


def test_thresholds_ignore_the_weight_and_follow_the_seed():
    b = calibrated({}, "ca", 1e-3)[2]
    assert (calibrated({"model.weight": 0.5}, "ca", 1e-3)[2] == b).all()
    assert (calibrated({"seed": 1}, "ca", 1e-3)[2] != b).all()


def mean_time(settings, scheme, target):
    experiment, a, b = calibrated(settings, scheme, target)
    return stopping_times(experiment, (a, b), 1, 2e7).mean()


@pytest.mark.slow
@pytest.mark.long
def test_order_2_optimality():
    """The delay behind `central` levels off, but for `local`. Each time is good to about 0.05."""
    targets = (1e-3, 1e-6, 1e-9)
    central = np.array([mean_time({}, "central", target) for target in targets])
    for scheme in ("sd", "tree", "ca", "local"):
        delays = np.array([mean_time({}, scheme, target) for target in targets]) - central
        if scheme == "local":
            assert np.diff(delays).min() > 15
        else:
            assert 0 < delays.min() <= delays.max() < 3.5
            assert abs(delays[2] - delays[1]) < 0.3


def test_we_beat_the_paper_on_g20():
    assert mean_time(NETWORKS["g20"], "tree", 1e-4) <= 14.3
    assert mean_time(NETWORKS["g20"] | {"test.weights": "min-variance"}, "ca", 1e-4) <= 17.2


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("loss", [0.1, 0.3, 0.5])
@pytest.mark.parametrize(("scheme", "allowed"), [("sd", 1.0), ("tree", 1.0), ("ca", 1.25)])
def test_error_rates_hold_under_loss(scheme, allowed, loss):
    test = {"scheme": scheme, "alpha": 0.01, "beta": 0.01}
    faults = [{"kind": "loss", "rate": loss}]
    trials = 8_000 if scheme == "sd" else 30_000
    found = dsprt.simulate({"truth": "h0", "trials": trials, "test": test, "faults": faults})
    assert 0.003 < found.error_rate <= allowed * 0.01


@pytest.mark.parametrize("scheme", ["sd", "tree"])
def test_a_restart_breaks_no_bound(scheme):
    test = {"scheme": scheme, "alpha": 0.01, "beta": 0.01}
    faults = [{"kind": "crash", "nodes": ["2"], "slots": [6, 7]}]
    scenario = {"network": {"topology": "line:5"}, "test": test, "faults": faults}
    found = dsprt.simulate(scenario, {"trials": 20_000, "model.h1.mean": 0.5})
    assert max(node.errors for node in found.by_node) <= 0.01 * 20_000


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("scheme", ["sd", "tree", "ca"])
@pytest.mark.long
def test_cusum_keeps_its_run_length(scheme):
    test = {"scheme": scheme, "rule": "cusum", "arl": 300, "max_slots": 10**6}
    found = dsprt.simulate({"truth": "h0", "trials": 1500, "test": test})
    assert found.decisions["undecided"] == 0
    assert found.cusum.mean_slots_between_false_alarms >= 0.85 * 300
    assert min(node.mean_stopping_time for node in found.by_node) >= 0.85 * 300


def test_paper_thresholds_are_refused_where_c_is_infinite():
    model = {"family": "exponential", "h0": {"rate": 1.0}, "h1": {"rate": 3.0}}
    with pytest.raises(dsprt.InputError, match="constant C is infinite"):
        dsprt.design({"test": {"thresholds": "paper"}, "model": model})
