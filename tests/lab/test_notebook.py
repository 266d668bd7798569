"""Classes and DataFrames are passed as they are, and a sweep gives a table and a figure."""

import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jupyter_client.manager import start_new_kernel

import dsprt
import dsprt_lab
from dsprt.inputs.scenario.python_objects import frame_file
from support import cli
from support.exact import SHIFT, exact_alpha
from support.manual import DOCS, blocks
from support.plugins import ArrayAveraging, Drift

PAIR = {"network.topology": "line:2", "model.h1.mean": SHIFT, "trials": 200}


@pytest.fixture
def run_cell():
    manager, client = start_new_kernel(cwd=str(Path.cwd()))

    def run(code):
        """What the cell shows, by the kind of data."""
        messages = []
        reply = client.execute_interactive(code, timeout=900, output_hook=messages.append)
        assert reply["content"]["status"] == "ok", reply["content"]
        return {
            kind: data for of in messages for kind, data in of["content"].get("data", {}).items()
        }

    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


@pytest.mark.slow
def test_the_notebook_s_steps_in_a_real_kernel(run_cell):
    cells = blocks(DOCS / "reference/python.md", "python")
    shown = {}
    for cell in cells:
        shown |= run_cell(cell)
    assert shown["image/png"].startswith("iVBOR")
    assert "estimated_error_rate" in shown["text/html"]
    refusal = (
        "try: dsprt_lab.run(scenario)\nexcept dsprt.InputError as error: said = str(error)\nsaid"
    )
    assert "%%writefile mine.py" in run_cell(refusal)["text/plain"]
    host = cli.own_host()
    dask, flags = [sys.executable, "-m"], ["--host", host, "--no-dashboard"]
    cli.Background(
        [*dask, "distributed.cli.dask_scheduler", *flags, "--dashboard-address", f"{host}:0"]
    )
    cli.Background(
        [
            *dask,
            "distributed.cli.dask_worker",
            f"tcp://{host}:8786",
            *flags,
            "--dashboard-address",
            f"{host}:0",
        ]
    )
    run_cell("given, vary = replay | {'test.thresholds': [3, 3]}, {'q': [1, 2]}")
    sweep = "dsprt_lab.sweep(scenario, given, vary=vary%s).table"
    on_dask = sweep % f", scheduler='tcp://{host}:8786'"
    assert run_cell(f"{on_dask}.equals({sweep % ''})")["text/plain"] == "True"


@pytest.mark.slow
def test_a_sweep_over_the_rate_estimates_what_it_cannot_count():
    vary = {"scheme": ["sd", ArrayAveraging], "rate": np.array([1e-2, 1e-6])}
    table, figure = dsprt_lab.sweep(None, PAIR, vary=vary)
    exact = [exact_alpha(-np.log(rate), -np.log(rate), SHIFT * 2**0.5) for rate in (1e-2, 1e-6)]
    assert table["error_rate"][3] == 0
    assert table["estimated_error_rate"][:2].tolist() == pytest.approx(exact, rel=0.15)
    assert np.log(table["estimated_error_rate"][2:] / [1e-2, 1e-6]).abs().max() < 4 * np.hypot(
        0.08, 0.13
    )
    assert (table["estimated_error_rate_low"] < table["estimated_error_rate_high"]).all()
    assert table["messages"].tolist() == pytest.approx(table["mean_stopping_time"].tolist())
    assert [axes.get_xlabel() for axes in figure.axes] == [
        "real error rate",
        "messages per node",
        "bytes per node",
    ]
    assert [text.get_text() for text in figure.legends[0].texts] == ["sd", "ArrayAveraging"]
    drawn = figure.axes[0].containers[1].lines[0].get_xydata()
    assert (
        drawn.tolist()
        == table[["estimated_error_rate", "mean_stopping_time"]].to_numpy()[[3, 2]].tolist()
    )
    assert list(Path().iterdir()) == []


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize(
    "settings",
    [
        {"test.tolerate": 1, "network.topology": "ring:4", "test.thresholds": [2, 2]},
        {
            "faults": [{"kind": "crash", "nodes": [0], "slots": [3, 3]}],
            "truth": "h0",
            "test.beta": 0.2,
        },
        {"test.max_slots": 2},
    ],
)
def test_the_estimate_is_that_of_the_run_itself(settings):
    settings = PAIR | {"test.scheme": "sd", "test.alpha": 0.05, "test.beta": 0.05} | settings
    few = dsprt_lab.sweep(None, settings | {"trials": 1000}, vary={"q": [1]}).table
    many = dsprt.simulate(None, settings | {"trials": 200_000})
    assert few["estimated_error_rate"][0] != few["error_rate"][0]
    assert few["estimated_error_rate"][0] == pytest.approx(many.error_rate, rel=4 * 0.055)


def test_nothing_is_estimated_for_sensors_that_do_not_follow_their_models():
    stuck = {"faults": [{"kind": "stuck", "nodes": [0], "value": 9}], "test.scheme": "sd"}
    table = dsprt_lab.sweep(None, PAIR | stuck, vary={"truth": ["h1", "h0"]}).table
    assert table["estimated_error_rate"].fillna(-1).tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("settings", "vary", "part"),
    [
        ({}, {"rate": [0.1], "alpha": [0.1]}, "twice"),
        ({"test.alpha": 0.01}, {"rate": [0.1]}, "do not give either"),
        ({"test.rule": "cusum"}, {"rate": [0.1]}, "Vary test.arl"),
        ({"test.thresholds": [3, 3]}, {"rate": [0.1]}, "change nothing"),
        ({}, {"scheme": "sd"}, "a list of values"),
        ({}, {}, "a list of values"),
        ({}, {"scheme": [dict]}, "must derive from dsprt.Scheme"),
    ],
)
def test_a_sweep_that_makes_no_sense_is_refused(settings, vary, part):
    with pytest.raises(dsprt.InputError, match=part):
        dsprt_lab.sweep(None, settings, vary=vary)


@pytest.mark.slow
def test_a_class_that_is_defined_again_is_a_new_one():
    def scaled(scale):
        return type("Mine", (ArrayAveraging,), {"statistic": lambda self: scale * self.x})

    settings = PAIR | {"test.thresholds": [3, 3], "model.family": Drift}
    table = dsprt_lab.sweep(None, settings, vary={"scheme": [scaled(1), scaled(3)]}).table
    assert table["mean_stopping_time"][0] > 1.5 * table["mean_stopping_time"][1]


def test_a_class_runs_live_if_it_has_a_file(monkeypatch):
    Path("elsewhere").mkdir()
    shutil.copy(cli.ROOT / "tests/support/plugins.py", "elsewhere/own_classes.py")
    monkeypatch.syspath_prepend("elsewhere")
    module = import_module("own_classes")
    settings = PAIR | {"test.thresholds": [3, 3], "trials": 5, "model.family": module.Drift}
    settings["test.scheme"] = module.ArrayAveraging
    live, simulated = dsprt_lab.run(None, settings), dsprt.simulate(None, settings)
    assert (live.by_node, live.traffic) == (simulated.by_node, simulated.traffic)
    with pytest.raises(dsprt.InputError, match=re.escape('"test.scheme": "mine:Local"')):
        dsprt_lab.run(None, settings | {"test.scheme": type("Local", (ArrayAveraging,), {})})


READINGS = np.random.default_rng(0).normal(0.6, 1, (40, 2))
READINGS[3] = np.nan
TIMES = pd.date_range("2026-03-29", periods=40, freq="5min", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (pd.DataFrame(READINGS), {}),
        (pd.DataFrame(READINGS, range(100, 140), ["0", "1"]).astype("Float64"), {}),
        (
            pd.DataFrame(READINGS, TIMES, ["0", "1"]),
            {"source.time": "time", "clock.period": "5min"},
        ),
        (
            pd.DataFrame(READINGS, columns=["a;b", 'c,"d']),
            {"nodes.0.source.column": "a;b", "nodes.1.source.column": 'c,"d'},
        ),
    ],
)
def test_a_data_frame_is_a_recording(frame, keys):
    settings = PAIR | {"source.kind": "replay", "source.path": frame, "trials": 1} | keys
    trace = dsprt.simulate(None, settings | {"test.thresholds": [999, 999]}, trace=True).trace
    assert trace["llr"] == pytest.approx(
        np.nan_to_num(SHIFT * (READINGS - SHIFT / 2)).ravel(), abs=1e-12
    )


def test_data_frames_that_are_loaded_in_several_threads_stay_apart():
    frames = [pd.DataFrame({"x": np.full(2000, number)}) for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        files = list(pool.map(frame_file, frames))
    assert all(pd.read_csv(file).equals(of) for file, of in zip(files, frames, strict=True))
