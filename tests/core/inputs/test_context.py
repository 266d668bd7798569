"""A plug-in model that asks for the slot and the time gets the same ones wherever it runs."""

import time
from pathlib import Path

import pytest

import dsprt
from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_node.sources import open_source
from support import cli
from support.chaos import check_equals_simulation
from support.world import World

PLUG_IN = """
import numpy as np
import dsprt

class Daily(dsprt.Model):
    def llr(self, reading, context):
        return reading - 5 * np.sin(context.time / 600) - 0.5

    def draw(self, hypothesis, random, context):
        return 5 * np.sin(context.time / 600) + hypothesis + random.normal()

class Echo(dsprt.Model):
    def llr(self, reading, context):
        return 0 * reading + context.slot + context.time / 1e6
"""


@pytest.fixture(autouse=True)
def plug_in():
    Path("timed.py").write_text(PLUG_IN)


@pytest.mark.parametrize("stop", [("crash", [20, 23]), ("pause", [20, 1120])])
def test_a_model_of_the_time_of_day_raises_no_alarm_after_a_stop(stop):
    fault = {"kind": stop[0], "nodes": ["0"], "slots": stop[1]}
    test = {"scheme": "sd", "rule": "cusum", "thresholds": [20, 20], "max_slots": 1300}
    scenario = {"trials": 5, "truth": "h0", "test": test, "faults": [fault]}
    settings = {"network.topology": "line:2", "model.family": "timed:Daily", "clock.period": 60}
    assert set(dsprt.simulate(scenario, settings, records=True).records["decision"]) == {
        "undecided"
    }
    assert dsprt.simulate(scenario, settings | {"truth": "h1"}).mean_stopping_time > 9


def test_a_replay_gives_each_row_its_time_across_trials_crashes_and_pauses():
    Path("data.csv").write_text("0,1\n" + "1.5,2.5\n" * 40)
    faults = [
        {"kind": "crash", "nodes": ["0"], "slots": [2, 3]},
        {"kind": "pause", "nodes": ["1"], "slots": [5, 6]},
    ]
    scenario = {
        "trials": 3,
        "network": {"topology": "line:2"},
        "test": {"scheme": "sd", "thresholds": [999, 999], "max_slots": 9},
        "model": {"family": "timed:Echo"},
        "source": {"kind": "replay", "path": "data.csv", "rows": [3, 40], "paced": False},
        "clock": {"period": 60},
        "faults": faults,
    }
    plan = make_plan(prepare(load(scenario)), TRACE_ALL)
    world = World(plan, Path("live"), 0, 1e-3, lambda of: open_source(plan.scenario, str(of.name)))
    world.run(200)
    world.close()
    with StoredRun("live") as run:
        check_equals_simulation(run, Path("simulated"))
        samples = list(run.samples())
    assert len(samples) == 3 * (2 * 9 - 4)
    for sample in samples:
        rows_before = 2 + 9 * (sample.trial - 1) + sample.slot - 1
        assert sample.llr == pytest.approx(sample.slot + 60 * rows_before / 1e6, abs=1e-12)


def test_a_real_sensor_s_time_is_the_time_of_day():
    Path("v").write_text("1")
    file = cli.scenario(
        trials=1,
        network={"topology": "line:1"},
        test={"scheme": "sd", "thresholds": [1e6, 1e6], "max_slots": 30},
        model={"family": "timed:Echo"},
        source={"kind": "file", "path": "v"},
        clock={"period": "50ms"},
    )
    before = time.time()
    cli.dsprt("run", file, "--out", "run", "--trace")
    rows = [row for row in cli.export("run", "--trace") if float(row["llr"])]
    times = [(float(row["llr"]) - int(row["slot"])) * 1e6 for row in rows]
    assert before - 1 < times[0] < times[-1] < time.time() + 1
