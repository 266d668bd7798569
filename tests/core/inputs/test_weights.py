"""A consensus matrix of one's own."""

from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from support import cli

SYMMETRIC = np.array(
    [[0.5, 0.4, 0, 0.1], [0.4, 0.4, 0.2, 0], [0, 0.2, 0.5, 0.3], [0.1, 0, 0.3, 0.6]]
)
TURNING = np.array(
    [[0.4, 0.6, 0, 0], [0.3, 0.1, 0.6, 0], [0, 0.3, 0.35, 0.35], [0.3, 0, 0.05, 0.65]]
)
RING = {"topology": "ring:4"}


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("matrix", [SYMMETRIC, TURNING], ids=["symmetric", "turning"])
def test_a_matrix_gives_the_paper_s_recursion(matrix, q):
    np.savetxt("w.csv", matrix, delimiter=",")
    test = {"weights": "w.csv", "q": q, "thresholds": [99, 99], "max_slots": 30}
    file = cli.scenario(trials=1, network=RING, test=test)
    for how in ("run", "simulate"):
        cli.dsprt(how, file, "--out", how, "--trace", "--json")
        rows = np.array(
            [[row["llr"], row["statistic"]] for row in cli.export(how, "--trace")], float
        )
        eta = np.zeros(4)
        for llrs, statistics in rows.reshape(30, 4, 2).transpose(0, 2, 1):
            eta = np.linalg.matrix_power(matrix, q) @ (eta + llrs)
            assert statistics == pytest.approx(4 * eta, abs=1e-9)


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("matrix", [SYMMETRIC, TURNING], ids=["symmetric", "turning"])
def test_each_node_is_calibrated_for_its_own_row(matrix, loss):
    test = {"weights": matrix.tolist(), "alpha": 0.02, "beta": 0.02}
    scenario = {"trials": 50_000, "network": RING, "test": test, "model": {"h1": {"mean": 1.0}}}
    found = dsprt.simulate(scenario | {"faults": [{"kind": "loss", "rate": loss}]})
    assert [node.errors for node in found.by_node] == pytest.approx([1000] * 4, rel=0.15)


def test_the_paper_s_constant_uses_each_node_s_row():
    design = dsprt.design(
        {"network": RING, "test": {"weights": TURNING.tolist(), "thresholds": "paper"}}
    )
    powers = np.array([4 * np.linalg.matrix_power(TURNING, j) - 1 for j in range(1, 200)])
    assert [node.log_c_alpha for node in design.nodes] == pytest.approx(
        0.045 * (powers**2).sum(axis=(0, 2))
    )
    assert design.sigma2 == pytest.approx(np.linalg.svd(TURNING)[1][1])


@pytest.mark.parametrize(
    "text",
    [
        "0.75 0.25 0\n0.25 0.25 0.5\n0 0.5 0.5\n",
        "3/4,1/4,0\n1/4,1/4,1/2\n0,1/2,1/2\n",
        "a,b,c\n0.75,0.25,0\n0.25,0.25,0.5\n0,0.5,0.5\n",
        "c,0.5,0,0.5\na,0,0.75,0.25\nb,0.5,0.25,0.25\n",
        ",c,a,b\nb,0.5,0.25,0.25\nc,0.5,0,0.5\na,0,0.75,0.25\n",
        "\ufeffnode;a;b;c\r\na;0,75;0,25;\r\nb;0,25;0,25;0,5\r\nc;;0,5;0,5\r\n",
        "# from R\n     a    b   c\na 0.75 0.25 0.0\nb 0.25 0.25 0.5\nc 0.00 0.50 0.5\n",
    ],
)
def test_a_file_may_have_ids_along_its_edges(text):
    Path("site").mkdir()
    Path("site/w.csv").write_text(text)
    Path("site/graph.txt").write_text("a b\nb c\n")
    file = cli.scenario("site/s.toml", network={"topology": "graph.txt"}, test={"weights": "w.csv"})
    assert prepare(load(file)).wiring.mixing().tolist() == [
        [0.75, 0.25, 0],
        [0.25, 0.25, 0.5],
        [0, 0.5, 0.5],
    ]


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("0.5 0.5\n0.5 0.5\n", "it has 2 rows, but the graph has 3 nodes"),
        ("0.5 0.5 0\n0.5 0\n0 0.5 0.5\n", "row 2 has 2 entries"),
        ("0.5 0.25 0.25\n0.25 0.5 0.25\n0.25 0.25 0.5\n", "row '0' and column '2' is 0.25"),
        ("0.5 0.5 0\n0.5 0 0.5\n0 0.5 0.4\n", "the row of node '2' sums to 0.9"),
        ("0.5 0.5 0\n0.25 0.5 0.25\n0 0.5 0.5\n", "the column of node '1' sums to 1.5"),
        ("1 0 0\n0 0.5 0.5\n0 0.5 0.5\n", "sigma2, is 1. It must be below 1"),
        ("0 1 0\n1 -1 1\n0 1 0\n", "sigma2, is 2"),
        ("0.5 0.5 0\n0.5 nan 0.5\n0 0.5 0.5\n", "row 2 holds 'nan'"),
        ("0 1 x\n0.5 0.5 0\n0.5 0 0.5\n0 0.5 0.5\n", "'x' is no node of the graph"),
        ("0 1 1\n0.5 0.5 0\n0.5 0 0.5\n0 0.5 0.5\n", "node '2' is missing"),
        ("", "it has 0 rows"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused_with_the_entry_or_condition(text, part):
    Path("w.txt").write_text(text)
    with pytest.raises(dsprt.InputError) as caught:
        prepare(load({"network": {"topology": "line:3"}, "test": {"weights": "w.txt"}}))
    assert "w.txt" in str(caught.value)
    assert part in str(caught.value)


def test_a_misspelt_method_is_not_taken_for_a_file():
    with pytest.raises(dsprt.InputError, match="Did you mean 'metropolis'"):
        prepare(load({"test": {"weights": "metroplis"}}))
