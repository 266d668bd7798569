"""Each vectorised form of a scheme gives the statistics of its plain form."""

from dataclasses import replace

import numpy as np
import pytest

from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.pipeline.schemes import SCHEMES
from dsprt.simulation.setup import start_network

FAULTS = {
    "none": [],
    "links": [
        {"kind": "loss", "rate": 0.3, "burst": 3},
        {"kind": "delay", "time": "20ms", "jitter": "20ms", "nodes": ["1"]},
        {"kind": "partition", "nodes": ["0", "4"], "slots": [5, 30]},
    ],
    "nodes": [
        {"kind": "loss", "rate": 0.2},
        {"kind": "pause", "nodes": ["3"], "slots": [2, 25]},
        *({"kind": "crash", "nodes": ["0", "1"], "slots": [s, s + 1]} for s in (4, 9, 14, 28)),
        {"kind": "crash", "nodes": ["2"], "slots": [10, 18]},
    ],
}


@pytest.mark.parametrize(("q", "rule", "thresholds"), [(1, "cusum", "auto"), (2, "sprt", [5, 5])])
@pytest.mark.parametrize("faults", FAULTS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_accelerator_matches_the_plain_form(scheme, faults, q, rule, thresholds):
    test = {"scheme": scheme, "q": q, "rule": rule, "thresholds": thresholds}
    tables = {"test": test, "clock": {"period": "20ms", "patience": 0.1}, "faults": FAULTS[faults]}
    fast = prepare(load(tables, {"network.topology": "small-world:7,1", "model.h1.mean": 1.0}))
    assert_alike(fast)


def test_consensus_with_a_matrix_that_is_not_symmetric_matches_its_plain_form():
    shift = np.roll(np.eye(7), 1, axis=1)
    weights = (0.4 * np.eye(7) + 0.5 * shift + 0.1 * shift.T).tolist()
    tables = {"test": {"weights": weights}, "faults": FAULTS["nodes"]}
    assert_alike(prepare(load(tables, {"network.topology": "ring:7"})))


def assert_alike(fast):
    plain = replace(fast, scheme=replace(fast.scheme, accelerator=None))
    networks = [start_network(experiment, 1, np.arange(6)) for experiment in (fast, plain)]
    rng, trials = np.random.default_rng(0), 6
    for slot in range(1, 41):
        llrs = rng.normal(size=(7, trials))
        ours, theirs = (network.step(llrs.copy(), slot) for network in networks)
        assert ours == pytest.approx(theirs, abs=1e-9)
        assert np.allclose(*(network.inherited for network in networks), atol=1e-9)
        if slot == 20:
            trials = 3
            for network in networks:
                network.keep(np.array([0, 2, 5]))
