"""dsprt from a script or a notebook."""

import io
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dsprt
import dsprt_lab
from support import cli

SD = {"network": {"topology": "line:3"}, "test": {"scheme": "sd", "max_slots": 30}}


def exported(folder, *flags):
    text = io.StringIO(cli.dsprt("export", folder, *flags).stdout)
    table = pd.read_csv(
        text, dtype={"node": str, "reason": str}, converters={"statistic": float, "llr": float}
    )
    return table.fillna({"reason": ""})


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("kind", ["synthetic", "replay", "monitor"])
def test_records_and_traces_are_what_export_prints(kind):
    np.savetxt(
        "data.csv", np.random.default_rng(0).normal(0.5, 1, (99, 3)), header="0 1 2", comments=""
    )
    settings = {} if kind == "synthetic" else {"source.kind": "replay", "source.path": "data.csv"}
    settings |= {"trials": 0, "test.rule": "cusum"} if kind == "monitor" else {"trials": 20}
    flags = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    cli.dsprt("simulate", cli.scenario(**SD), *flags, "--trace", "--out", "run")
    for found in (dsprt.simulate(SD, settings, records=True, trace=True), dsprt_lab.load("run")):
        for columns, expected in (
            (found.records, exported("run")),
            (found.trace, exported("run", "--trace")),
        ):
            assert all(isinstance(column, np.ndarray) for column in columns.values())
            assert len(expected) > 5
            pd.testing.assert_frame_equal(pd.DataFrame(columns), expected, check_exact=True)
        assert "records" not in found.to_dict()


def test_a_live_run_and_a_released_one_load():
    summary = dsprt_lab.run(SD, {"trials": 4}, out="live")
    loaded = dsprt_lab.load(summary.out)
    assert loaded.to_dict() == summary.to_dict()
    assert loaded.records["trial"].tolist() == sorted([1, 2, 3, 4] * 3)
    old = cli.ROOT / "tests/stored/format-1"
    stops = pd.read_csv(old / "decisions.csv")["stopping_time"]
    assert dsprt_lab.load(old).records["stopping_time"].tolist() == stops.tolist()


def test_records_that_were_not_asked_for_or_are_too_many_are_explained():
    with pytest.raises(AttributeError, match="records=True"):
        dsprt.simulate(SD).records  # noqa: B018
    with pytest.raises(dsprt.InputError, match="above the limit"):
        dsprt.simulate(SD, {"trials": 10**8}, records=True)


def test_numpy_values_are_taken_as_plain_ones():
    fault = {"kind": "cut", "nodes": np.arange(1), "slots": (np.int32(2), np.int64(4))}
    numpy = {
        "test.alpha": np.float64(0.01),
        "test.beta": np.float32(0.01),
        "trials": np.int64(50),
        "test.scheme": np.str_("tree"),
        "nodes": {np.int64(1): {"model": {"h1": {"mean": np.array(0.5)}}}},
        "faults": [fault],
    }
    plain = {"test.alpha": 0.01, "test.beta": 0.01, "trials": 50, "test.scheme": "tree"}
    plain |= {"nodes.1.model.h1.mean": 0.5, "faults": [fault | {"nodes": [0], "slots": [2, 4]}]}
    assert dsprt.simulate(SD, numpy, workers=np.int64(2)) == dsprt.simulate(SD, plain)


@pytest.mark.slow
def test_a_networkx_graph_and_an_array_of_weights_run_and_are_stored():
    graph = nx.Graph([("hall", (0, 1)), ((0, 1), 7), (7, "hall"), (7, "roof")])
    weights = np.eye(4) - 0.2 * (np.diag([2, 2, 3, 1]) - nx.to_numpy_array(graph))
    settings = {"network.topology": graph, "test.weights": weights, "trials": 5}
    simulated = dsprt.simulate(settings=settings)
    assert [node.id for node in simulated.by_node] == ["hall", "(0, 1)", "7", "roof"]
    assert dsprt_lab.run(settings=settings, out="live").by_node == simulated.by_node
    assert dsprt.design(settings=settings).sigma2 == pytest.approx(np.linalg.svd(weights)[1][1])
    assert "the given graph" in Path(cli.dsprt("report", "live").stdout.strip()).read_text()


def test_a_networkx_graph_is_checked_as_a_file_is():
    with pytest.raises(dsprt.InputError, match="disconnected"):
        dsprt.simulate(SD, {"network.topology": nx.empty_graph(2)})
    with pytest.raises(dsprt.InputError, match="both written '1'"):
        dsprt.simulate(SD, {"network.topology": nx.Graph([(1, "1")])})
    found = dsprt.simulate(SD, {"network.topology": nx.DiGraph([(1, 2)])})
    assert "one direction only" in found.warnings[0]
