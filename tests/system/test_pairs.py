"""Each pair of features agrees live, simulated and written out plainly, or is refused.

A new feature gets a line in FEATURES. If it cannot go with another, it gets one in REFUSED too.
"""

import shutil
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from dsprt.errors import InputError
from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_lab.running.replay import plan_replay
from dsprt_node.sources import open_source
from support import cli, oracle, plain
from support.chaos import check_equals_simulation
from support.devices import Noise
from support.world import COORDINATOR, SINK, World

SIZE, MEAN, AR, B = 5, 0.5, 0.6, 9.0
BASE = {
    "trials": 3,
    "network.topology": f"ring:{SIZE}",
    "model.h1": {"mean": MEAN},
    "test.scheme": "sd",
    "test.thresholds": [B, B],
    "test.max_slots": 40,
}
REPLAY = {"source": {"kind": "replay", "path": "data.csv"}}
TIMED = {"kind": "replay", "path": "long.csv", "time": "t", "sensor_column": "id"}
LEARNED = {"model.family": "learned", "model.learn": 50, "test.arl": 20, "test.thresholds": [1, 1]}
ONE_WAY = {
    "links": [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0], [1, 0], [2, 1], [3, 2], [4, 3], [1, 3]]
}
PLUG_IN, SILENT = "quantised:Quantised", "triggered:Triggered"
DAILY = """
import dsprt

class Daily(dsprt.Model):
    def llr(self, reading, context):
        return (reading - 0.25) * (0.5 + context.slot % 3 / 8 + context.time % 2 / 8)

    def draw(self, hypothesis, random, context):
        return hypothesis / 2 + context.time % 2 / 64 + random.normal()
"""


def fault(kind, **keys):
    return {"faults": [{"kind": kind, **keys}]}


FEATURES = {
    **{name: {"test.scheme": name} for name in ("ca", "tree", "local", "central")},
    "plug-in": {"test.scheme": PLUG_IN},
    "silent plug-in": {"test.scheme": SILENT},
    "sprt": {"test.rule": "sprt"},
    "cusum": {"test.rule": "cusum"},
    "monitor": {"test.rule": "cusum", "trials": 0, "test.hold": 4} | REPLAY,
    "ar": {"model.ar": [AR]},
    "any change": {"model.change": "any", "model.h1": {"mean": 1.5}},
    "tolerate": {"test.tolerate": 1},
    "tolerating monitor": {"test.tolerate": 1, "test.rule": "cusum", "trials": 0} | REPLAY,
    "loss": fault("loss", rate=0.3, burst=2),
    "delay": fault("delay", time=0.65, nodes=[0]) | {"clock.period": 0.5},
    "duplicate": fault("duplicate", rate=0.5),
    "cut": fault("cut", nodes=[0], slots=[2, 6]),
    "partition": fault("partition", nodes=[0, 1], slots=[3, 7]),
    "crash": fault("crash", nodes=[1], slots=[5, 7]),
    "pause": fault("pause", nodes=[2], slots=[4, 6]),
    "corrupt": fault("corrupt", nodes=[0, 3], value=-0.2, sd=0.3, slots=[2, 12]),
    "trace": {"network.trace": "links.csv", "clock.unpaced_period": 0.5},
    "one way": {"network.directed": True, "network.topology": ONE_WAY},
    "moving": {"network.topology": f"geometric:{SIZE},0.5", "network.speed": 0.1},
    "stuck": fault("stuck", nodes=[1], value=-3, slots=[2, 9]),
    "bias": fault("bias", nodes=[2], value=1, slots=[3, 30]),
    "drift": fault("drift", nodes=[3], value=0.1, slots=[2, 20]),
    "spike": fault("spike", nodes=[1], value=9, rate=0.2),
    "dropout": fault("dropout", nodes=[2], rate=0.4),
    "restart": {"restarts": [SINK, COORDINATOR]},
    "replay": REPLAY,
    "times": {"source": TIMED, "clock.period": 0.5},
    "max_age": {"source": TIMED | {"max_age": 1.1}, "clock.period": 0.5},
    "real sensor": {"nodes.3.source": {"kind": "file", "path": "unread"}, "clock.period": 0.5},
    "learned": LEARNED | {"test.rule": "cusum", "trials": 0} | REPLAY,
    "limits": {"model.limits": [-9, 0.6], "test.rule": "cusum", "trials": 0} | REPLAY,
    "context": {"model.family": "timed:Daily", "model.h1": {}},
}
REFUSED = {
    **{
        (scheme, tolerating): "needs each sensor's own total"
        for scheme in ("ca", "tree", "plug-in", "silent plug-in")
        for tolerating in ("tolerate", "tolerating monitor")
    },
    ("tree", "moving"): "cannot follow a graph that changes",
    ("sprt", "any change"): "has no h1 to decide for",
    ("ar", "learned"): "is for the gaussian family",
    ("any change", "learned"): "has no built-in law",
    ("ar", "context"): "is for the gaussian family",
    ("any change", "context"): "has no built-in law",
}
EXCLUSIVE = ("test.scheme", "test.rule", "model.family")
NETWORKS = {"trace", "one way", "moving"}
MONITORS = [
    ("tolerating monitor", "learned"),
    ("tolerating monitor", "limits"),
    ("learned", "limits"),
]
PAIRS = [
    (one, other)
    for one, other in combinations(FEATURES, 2)
    if not any(key in FEATURES[one] and key in FEATURES[other] for key in EXCLUSIVE)
    or (one, other) in MONITORS
    if not {one, other} <= NETWORKS
]


def settings_of(pair):
    one, other = (FEATURES[name] for name in pair)
    settings = BASE | one | other | {"faults": one.get("faults", []) + other.get("faults", [])}
    return {"test.rule": "cusum" if "model.change" in settings else "sprt"} | settings


def run_live(plan, restarts):
    def source(process):
        if plan.scenario.sensor(str(process.name)).source.is_real:
            return Noise(MEAN)
        return open_source(plan.scenario, str(process.name))

    world = World(plan, Path("live"), 0, 1e-3 if plan.scenario.clock.period else 0.02, source)
    for number, name in enumerate(restarts):
        world.at(0.9 + 0.2 * number, world.kill, name, 0.3)
    world.run(600)
    world.close()
    assert world.has_ended
    assert len([line for line in world.transcript if "(was killed)" in line]) == len(restarts)


def traced(run, trial):
    """The LLRs and the levels, with NaN where a node was away."""
    samples = [sample for sample in run.samples() if sample.trial == trial]
    table = np.full((2, samples[-1].slot, SIZE), np.nan)
    for sample in samples:
        table[:, sample.slot - 1, sample.node] = sample.llr, sample.statistic
    return table


def check_llrs(llrs, readings, settings):
    """Random faults, times, gaps in a model's memory and other models have tests of their own."""
    kinds, ar = {fault["kind"] for fault in settings["faults"]}, settings.get("model.ar")
    has_gaps = ar and kinds & set(plain.STOPS)
    if {"model.family", "nodes.3.source"} & settings.keys() or "time" in settings["source"]:
        return
    if "model.change" in settings or kinds & {"spike", "dropout"} or has_gaps:
        return
    expected = plain.shift_llrs(plain.altered(readings, settings["faults"]), MEAN, ar and ar[0])
    assert llrs[~np.isnan(llrs)] == pytest.approx(expected[~np.isnan(llrs)])


def check_levels(llrs, levels, links, settings):
    scheme, faults = settings["test.scheme"], settings["faults"]
    kinds = {fault["kind"] for fault in faults}
    is_split = kinds & {"cut", "partition", *plain.STOPS}
    is_random = kinds & {"loss", "delay", "corrupt"} or {"network.trace", "network.speed"} & {
        *settings
    }
    if ":" in scheme or is_random or (scheme in ("ca", "tree") and is_split):
        return
    if scheme == "ca":
        totals = oracle.ca(links, llrs, 1)[..., None]
        inherited = np.zeros(totals.shape)
    else:
        totals, inherited = plain.sensor_totals(links, llrs, scheme in ("sd", "tree"), faults)
    b = settings["test.thresholds"][1]
    rule = settings["test.rule"] if settings["trials"] else "monitor"
    expected = plain.levels(totals, inherited, rule, settings.get("test.tolerate", 0), b, faults)
    assert levels == pytest.approx(expected, abs=1e-9, nan_ok=True)


@pytest.mark.mostly_slow(23)
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_of_features(pair):
    readings = np.random.default_rng(0).normal(MEAN, 1, (70, SIZE)).round(3)
    np.savetxt("data.csv", readings, "%.3f", ",", header="0,1,2,3,4", comments="")
    lines = (
        f"{0.43 * row},{node},{of}" for (row, node), of in np.ndenumerate(readings) if of > -0.3
    )
    Path("long.csv").write_text("\n".join(["t,id,value", *lines]))
    rows = (
        f"{one},{other},{time},{(one + 2 * other + time) % 4 / 3:.2f}"
        for one, other in ONE_WAY["links"]
        for time in range(0, 30, 3)
    )
    Path("links.csv").write_text("\n".join(["src,dst,time,pdr", *rows]))
    Path("timed.py").write_text(DAILY)
    for example in ("quantised", "triggered"):
        shutil.copy(cli.ROOT / f"examples/{example}/{example}.py", ".")
    settings = settings_of(pair)
    restarts = settings.pop("restarts", [])
    if reason := REFUSED.get(pair):
        with pytest.raises(InputError, match=reason):
            prepare(load(None, settings))
        return
    plan = make_plan(prepare(load(None, settings)), TRACE_ALL)
    links = oracle.adjacency(SIZE, plan.links.edges)
    if "one way" in pair and settings["test.scheme"] in ("sd", "local"):
        links[0, 4] = links[3, 1] = 0
    run_live(plan, restarts)
    with StoredRun("live") as run:
        # Those models multiply matrices, whose rounding depends on their shape.
        llr_error, again = 1e-12 if {"any change", "learned"} & set(pair) else 0, None
        if "real sensor" in pair:
            again = plan_replay(run, {}, Path("read.csv"), lambda of: make_plan(of, TRACE_ALL))
        check_equals_simulation(run, Path("simulated"), llr_error, again)
        for first, *_ in run.trials():
            llrs, levels = traced(run, first.trial)
            if "source" in settings:
                check_llrs(llrs, readings[first.offset :][: len(llrs)], settings)
            check_levels(llrs, levels, links, settings)
