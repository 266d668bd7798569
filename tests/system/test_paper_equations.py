"""Live processes, replaying fixed samples, against the paper's equations."""

from pathlib import Path

import numpy as np
import pytest

import dsprt_lab
from dsprt_coordinator.storage.reader import StoredRun
from support import oracle

GRAPHS = {
    "regular": [(node, (node + 1) % 6) for node in range(6)],
    "irregular": [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (1, 3)],
}


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("scheme", ["sd", "ca", "local", "central"])
def test_live_run_follows_the_equations(scheme, graph, q):
    readings = np.random.default_rng(q).normal(0.25, 1, (70, 6))
    readings[35:] -= 0.3
    np.savetxt("samples.csv", readings, delimiter=",", header="0,1,2,3,4,5", comments="")
    Path("graph.txt").write_text("".join(f"{one} {other}\n" for one, other in GRAPHS[graph]))
    # Gaussian LLRs at even nodes, and Laplace ones at odd nodes.
    llrs = 0.5 * readings - 0.125
    llrs[:, 1::2] = (np.abs(readings) - np.abs(readings - 0.4))[:, 1::2]
    laplace = {"model": {"family": "laplace", "h1": {"mean": 0.4}}}
    scenario = {
        "trials": 0,
        "network": {"topology": "graph.txt"},
        "test": {"scheme": scheme, "q": q, "thresholds": [1.9, 2.3]},
        "model": {"h1": {"mean": 0.5}},
        "source": {"kind": "replay", "path": "samples.csv"},
        "nodes": dict.fromkeys("135", laplace),
    }

    summary = dsprt_lab.run(scenario, out="run", trace=True)

    links, equations = oracle.adjacency(6, GRAPHS[graph]), getattr(oracle, scheme)
    records, trace = oracle.sequential_tests(lambda s: equations(links, s, q), llrs, 1.9, 2.3)
    with StoredRun("run") as run:
        assert [(o.trial, o.node, o.decision, o.slot) for t in run.trials() for o in t] == records
        live = {(s.trial, s.slot, s.node): s.statistic for s in run.samples()}
    assert live == pytest.approx(trace, abs=1e-9, rel=0)
    assert summary.status == "complete"
    assert summary.slots == 70
    assert summary.decisions["h0"] + summary.decisions["h1"] >= 6
