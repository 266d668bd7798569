"""model.ar: hypotheses about the residual of an autoregression."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

import dsprt
from dsprt.inputs.scenario import load
from dsprt.pipeline.sensing.conversion import WILD, Converter, Sensing
from support import cli

AR = [0.8, 0.1]


def converter(**model):
    return Converter(Sensing(load({"model": model}).model.build()))


def llrs_of(readings, **model):
    convert = converter(**model).one
    return np.array([convert(reading)[0] for reading in readings])


def test_the_llr_is_that_of_the_residual():
    x = 100 + np.random.default_rng(0).normal(size=50)
    found = llrs_of(x, ar=AR, h0={"mean": 10, "sd": 1}, h1={"mean": 11, "sd": 2})
    residuals = x[2:] - 0.8 * x[1:-1] - 0.1 * x[:-2]
    assert found[:2].tolist() == [0, 0]
    assert found[2:] == pytest.approx(norm(11, 2).logpdf(residuals) - norm(10).logpdf(residuals))


@pytest.mark.parametrize("ar", [[0.9], AR, [1.0], [0.5, -0.3, 0.6]])
def test_with_missing_readings_it_is_the_ratio_of_the_joint_densities(ar):
    rng, order, length = np.random.default_rng(1), len(ar), 40
    x = lfilter([1], [1, *-np.array(ar)], rng.normal(0.2, size=order + length))
    is_seen = rng.random(length) < 0.5
    impulse = lfilter([1], [1, *-np.array(ar)], np.eye(1, length)[0])
    effects = np.tril(toeplitz(impulse))[is_seen]

    def log_density(mean, sd):
        path = list(x[:order])
        for _ in range(length):
            path.append(mean + np.dot(ar, path[::-1][:order]))
        law = multivariate_normal(np.array(path[order:])[is_seen], sd**2 * effects @ effects.T)
        return law.logpdf(x[order:][is_seen])

    readings = [*x[:order], *np.where(is_seen, x[order:], np.nan)]
    found = llrs_of(readings, ar=ar, h0={"mean": 0.1}, h1={"mean": 0.6, "sd": 1.5})
    assert found.sum() == pytest.approx(log_density(0.6, 1.5) - log_density(0.1, 1), abs=1e-8)


def test_a_sensor_that_reports_in_every_fifth_slot_still_gives_evidence():
    x = lfilter([1], [1, -0.8, -0.1], np.random.default_rng(2).normal(1, size=500))
    x[np.arange(500) % 5 > 0] = np.nan
    assert llrs_of(x, ar=AR, h1={"mean": 1}).sum() > 100


def test_a_wild_reading_counts_once_and_is_then_as_if_missing():
    x = np.random.default_rng(3).normal(size=20)
    wild, missing = x.copy(), x.copy()
    wild[8], missing[8] = -3.4e38, np.nan
    convert = converter(ar=AR).one
    found = [convert(reading) for reading in wild]
    assert found[8] == (-1e4, WILD)
    assert [llr for llr, _ in found[9:]] == llrs_of(missing, ar=AR)[9:].tolist()


@pytest.mark.parametrize("model", [{"ar": AR}, {"ar": [1.0]}])
def test_a_pause_is_a_gap_and_not_a_jump(model):
    """Without that, the readings on either side of the pause would be taken as consecutive."""
    x = lfilter([1], [1, *-np.array(model["ar"])], np.random.default_rng(4).normal(size=60))
    np.savetxt("whole.csv", x)
    x[20:50] = np.nan
    scenario = {
        "trials": 1,
        "network": {"topology": "line:1"},
        "test": {"scheme": "sd", "thresholds": [1e3, 1e3]},
        "model": model,
        "source": {"kind": "replay", "path": "whole.csv", "column": 1},
        "faults": [{"kind": "pause", "nodes": ["0"], "slots": [21, 50]}],
    }
    trace = dsprt.simulate(scenario, trace=True).trace
    assert trace["llr"][-10:] == pytest.approx(llrs_of(x, **model)[-10:])


@pytest.mark.parametrize("nodes", [{}, {"1": {"model": {"ar": []}}}])
def test_calibrated_consensus_keeps_its_rate(nodes):
    settings = {"model.ar": AR, "test.alpha": 0.05, "test.beta": 0.05, "nodes": nodes}
    found = dsprt.simulate({"network": {"topology": "ring:5"}, "trials": 20_000}, settings)
    # Calibration aims to within 8%, and 20,000 trials add 3% of sampling error.
    assert found.error_rate == pytest.approx(0.05, rel=0.17)


@pytest.mark.slow
def test_design_adds_only_the_slots_that_fill_the_memory():
    plain, with_memory = (
        dsprt.design({"test": {"scheme": "sd"}, "model": model}).chosen
        for model in ({}, {"ar": AR})
    )
    assert with_memory.alpha == plain.alpha
    assert with_memory.t1 == pytest.approx(plain.t1 + 2, abs=0.15)


@pytest.mark.slow
def test_live_nodes_decide_as_the_simulator_does():
    faults = [
        {"kind": "dropout", "rate": 0.3},
        {"kind": "crash", "nodes": ["1"], "slots": [5, 6]},
        {"kind": "pause", "nodes": ["2"], "slots": [6, 11]},
    ]
    tables = {"network": {"topology": "ring:4"}, "test": {"scheme": "sd"}, "faults": faults}
    file = cli.scenario(trials=2, model={"ar": AR}, **tables)
    for command in ("run", "simulate"):
        cli.dsprt(command, file, "--out", command)
    assert cli.records("run") == cli.records("simulate")


@pytest.mark.parametrize(
    ("model", "part"),
    [
        ({"ar": [1.1]}, "grow without limit"),
        ({"ar": [0.1] * 17}, "up to 16 numbers"),
        ({"ar": 0.8}, r"such as \[0.8\]"),
        ({"ar": [0.5], "family": "laplace"}, "for the gaussian family"),
        ({"wander": 1}, 'only for model.change = "any"'),
    ],
)
def test_a_mistake_is_named(model, part):
    with pytest.raises(dsprt.InputError, match=part):
        load({"model": model})
