"""Users' own schemes and models: live, simulated and deployed, and when they fail."""

import html
import math
import os
import re
import shutil
from pathlib import Path

import pytest

import dsprt
from dsprt.common import progress
from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from support import cli
from support.chaos import check_equals_simulation
from support.world import World

DRIFT = {"family": "mine:Drift", "h1": {"mean": 0.8}}
STRONG = DRIFT | {"h1": {"mean": 1.5}}
LINE = {"topology": "line:3"}


@pytest.fixture(autouse=True)
def _plugins_beside_the_scenario(_in_a_folder_of_its_own):
    shutil.copy(cli.ROOT / "tests/support/plugins.py", "mine.py")


def own(**params):
    return {"scheme": "mine:Own", "thresholds": [3, 3], "params": params}


FAULTS = {
    "links": [
        {"kind": "loss", "rate": 0.3},
        {"kind": "duplicate", "rate": 0.3},
        {"kind": "partition", "nodes": ["0"], "slots": [3, 6]},
    ],
    "delay": [{"kind": "delay", "time": 0.11, "jitter": 0.1, "nodes": ["1"]}],
    "nodes": [
        {"kind": "pause", "nodes": ["3"], "slots": [2, 7]},
        {"kind": "crash", "nodes": ["2"], "slots": [4, 5]},
        {"kind": "crash", "nodes": ["0"], "slots": [8, 11]},
    ],
}


@pytest.mark.mostly_slow(7)
@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("faults", FAULTS)
@pytest.mark.parametrize("scheme", ["mine:Gossip", "mine:ArrayGossip"])
def test_a_scheme_and_a_model_with_memory_run_alike_live_and_simulated(scheme, faults, q):
    test = {"scheme": scheme, "q": q, "thresholds": [999, 999], "max_slots": 16}
    tables = {"trials": 3, "test": test | {"params": {"start": 0.5}}, "faults": FAULTS[faults]}
    tables |= {"model": DRIFT, "source": {"valid": [-1, 3]}, "network": {"topology": "ring:4"}}
    scenario = load(tables, {"clock.period": 0.1 * (faults == "delay"), "test.change_at": 5})
    world = World(make_plan(prepare(scenario), TRACE_ALL), Path("live"), seed=0, latency_s=1e-5)
    world.run(200)
    world.close()
    with StoredRun("live") as run:
        check_equals_simulation(run, Path("simulated"))


def test_a_model_s_memory_lasts_for_one_trial_of_a_recording():
    readings = [2.0, 3.0, math.nan, 1.0, 2.0, 4.0]
    Path("data.csv").write_text("x\n" + "".join(f"{value}\n" for value in readings))
    source = {"kind": "replay", "path": "data.csv", "column": "x"}
    test = {"scheme": "sd", "thresholds": [99, 99], "max_slots": 4}
    file = cli.scenario(network={"topology": "line:1"}, model=DRIFT, source=source, test=test)
    expected = [0.8 * (noise - 0.4) if noise else 0 for noise in (2, 2, None, 0.25, 2, 3)]
    for how in ("run", "simulate"):
        cli.dsprt(how, file, "--out", how, "--trace")
        assert [float(row["llr"]) for row in cli.export(how, "--trace")] == pytest.approx(expected)
    shown = [float(line.split()[2]) for line in cli.dsprt("probe", file).stdout.splitlines()[1:4]]
    assert shown == pytest.approx([*expected[:2], expected[3]])


@pytest.mark.parametrize(
    "tables",
    [
        {"test": {"scheme": "mine:Own", "params": {"gain": 7.0}}, "model": {"h1": {"mean": 1.5}}},
        {"test": {"scheme": "mine:Own", "params": {"gain": 0.3}}, "model": STRONG},
        {"test": {"scheme": "ca"}, "model": DRIFT, "faults": [{"kind": "loss", "rate": 0.3}]},
    ],
)
@pytest.mark.slow
@pytest.mark.long
def test_thresholds_from_simulation_keep_both_rates(tables):
    targets, steps = {"test.alpha": 0.1, "test.beta": 0.05, "network.topology": "line:2"}, []
    token = progress.watcher.set(lambda *step: steps.append(step))
    design = dsprt.design(tables, targets)
    progress.watcher.reset(token)
    assert any(what.startswith("Calibrating") and done == total for what, done, total in steps)
    for truth, target, predicted in (("h0", 0.1, "alpha"), ("h1", 0.05, "beta")):
        found = dsprt.simulate(tables, targets | {"truth": truth, "trials": round(400 / target)})
        assert found.error_rate == pytest.approx(target, rel=0.25)
        assert getattr(design.chosen, predicted) == pytest.approx(target, rel=0.35)


@pytest.mark.slow
def test_a_plug_in_monitor_keeps_its_run_length():
    test = {"scheme": "mine:Own", "rule": "cusum", "arl": 50, "params": {"gain": 3.0}}
    scenario = {"trials": 2000, "truth": "h0", "network": {"topology": "line:1"}, "test": test}
    assert dsprt.simulate(scenario).mean_stopping_time == pytest.approx(55, rel=0.2)


def test_a_scheme_that_says_that_wald_s_bound_holds_gets_his_thresholds():
    test = {"scheme": "mine:OwnWithBound", "alpha": 1e-9}
    plan = make_plan(prepare(load({"network": LINE, "test": test})), TRACE_ALL)
    assert (plan.method, plan.b) == ("wald", [-math.log(1e-9)] * 3)


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_processes():
    scenario = {"trials": 4000, "network": LINE, "test": own(), "model": {"h1": {"mean": 2.0}}}
    assert dsprt.simulate(scenario, workers=1) == dsprt.simulate(scenario, workers=3)


@pytest.mark.parametrize(
    ("tables", "parts"),
    [
        ({"test": {"scheme": "gone:Own"}}, ["gone:Own", "no file gone.py"]),
        ({"test": {"scheme": "mine:Onw"}}, ["mine:Onw", "Did you mean 'Own'"]),
        ({"test": {"scheme": "mine:Drift"}}, ["derives from dsprt.Scheme"]),
        ({"test": {"scheme": "mine:Unfinished"}}, ["mine:Unfinished lacks the method message"]),
        ({"test": {"scheme": "broken:X"}}, ["broken:X raised SyntaxError", "line 1"]),
        (
            {"test": {"scheme": "needy:X"}},
            ["needy:X raised ModuleNotFoundError", "needy.py, line 1"],
        ),
        ({"test": {"scheme": "tre"}}, ["Did you mean 'tree'"]),
        ({"test": own(bits=4)}, ["mine:Own raised TypeError", "'bits'"]),
        ({"test": own(fail="start")}, ["mine:Own raised KeyError: 'gone', in __init__ (mine.py"]),
        ({"test": own(fail="add")}, ["mine:Own raised ZeroDivisionError", "in add"]),
        ({"test": own(fail="exit")}, ["mine:Own raised SystemExit"]),
        ({"test": own(fail="nan")}, ["mine:Own returned NaN from statistic"]),
        ({"test": own(fail="none")}, ["mine:Own returned None from statistic"]),
        ({"test": own(fail="nan message")}, ["mine:Own returned a message that holds NaN"]),
        ({"test": own(fail="object")}, ["mine:Own returned a message that cannot be sent"]),
        ({"test": own(fail="long")}, ["mine:Own returned a message of", "above the limit"]),
        ({"test": own() | {"thresholds": "paper"}}, ["none for plug-ins"]),
        ({"model": {"family": "mine:Drift"}}, ["mine:Drift raised KeyError: 'mean'"]),
        ({"model": {"family": "mine:Root"}}, ["mine:Root lacks the method draw"]),
        ({"model": DRIFT | {"family": "mine:Scalar"}}, ["mine:Scalar", "one for each trial"]),
        ({"model": DRIFT | {"h1": {"mean": 1, "gain": -1}}}, ["mine:Drift", "must be negative"]),
    ],
)
def test_a_plug_in_that_fails_is_named(tables, parts):
    Path("broken.py").write_text("def (")
    Path("needy.py").write_text("import no_such_package")
    with pytest.raises(dsprt.InputError) as caught:
        dsprt.simulate({"network": LINE} | tables)
    assert [part for part in parts if part not in str(caught.value)] == [], caught.value


def test_a_plug_in_that_ends_its_process_does_not_hang_a_simulation():
    file = cli.scenario(network=LINE, test=own(fail="die"))
    assert "has died" in cli.dsprt("simulate", file, "--workers", 2, status=1).stderr


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("period", [0, "20ms"])
@pytest.mark.parametrize(("fail", "part"), [("nan", "returned NaN"), ("start", "raised KeyError")])
def test_a_failure_in_a_live_node_ends_the_run_and_keeps_what_was_decided(fail, part, period):
    tables = {"network": LINE, "model": {"h1": {"mean": 2.0}}, "clock": {"period": period}}
    file = cli.scenario(test=own(fail=fail, at=[3, 1]), **tables)
    done = cli.dsprt("run", file, "--out", "live", status=1)
    assert f"Error: Node 1: Plug-in mine:Own {part}" in done.stderr
    assert "undecided" not in [record[2] for record in cli.records("live")[:6]]


def test_a_model_that_returns_nan_for_a_real_reading_ends_the_run():
    Path("data.csv").write_text("x\n1\n1\n-4\n1\n")
    source = {"kind": "replay", "path": "data.csv", "column": "x"}
    file = cli.scenario(
        network={"topology": "line:1"},
        test={"scheme": "sd"},
        model={"family": "mine:Root"},
        source=source,
    )
    for how, status in (("run", 1), ("simulate", 2), ("probe", 2)):
        told = cli.dsprt(how, file, status=status).stderr
        assert "mine:Root returned NaN from llr, for the reading -4" in told


def test_llrs_that_do_not_match_the_draws_are_a_warning():
    for gain, is_doubted in ((1, False), (1.5, True), (0.6, True)):
        tables = {"test": {"scheme": "sd"}, "model": DRIFT | {"h1": {"mean": 0.3, "gain": gain}}}
        assert any("do not match" in text for text in dsprt.simulate(tables).warnings) == is_doubted


def test_the_wire_never_makes_a_node_load_code_and_versions_must_match():
    host, file = cli.own_host(), cli.scenario(network={"topology": "line:1"}, test=own())
    coordinator = cli.start("coordinator", file, "--listen", host, "--wait", 15)
    cli.wait_for(lambda: "Listening" in coordinator.log)
    Path("other").mkdir()
    shutil.copy(file, "other")
    Path("other/mine.py").write_text(Path("mine.py").read_text() + "open('loaded', 'w').close()\n")
    node = ["node", "--id", 0, "--coordinator", host]
    stranger = cli.start(*node, cwd="other")
    stranger.finish(2)
    assert "uses plug-in mine:Own, which node 0 has not loaded" in stranger.log
    assert not Path("other/loaded").exists()
    assert "mine:Own differs between" in cli.dsprt(*node, f"other/{file}", status=2).stderr
    Path("other/mine.py").write_bytes(Path("mine.py").read_bytes().replace(b"\n", b"\r\n"))
    cli.start(*node, f"other/{file}")
    cli.wait_for(lambda: "Node 0 joined" in coordinator.log)


@pytest.mark.slow
def test_a_stored_run_opens_without_its_plug_ins_and_never_runs_them():
    file = cli.scenario(trials=5, network=LINE, test=own(), model=DRIFT)
    cli.dsprt("run", file, "--out", "live")
    Path("mine.py").write_text("open('loaded', 'w').close()")
    assert len(cli.export("live")) == 15
    assert "mine:Own" in html.unescape(Path(cli.dsprt("report", "live").stdout.strip()).read_text())
    assert not Path("loaded").exists()


def test_an_installed_package_offers_plug_ins_by_entry_point_or_by_module():
    Path("site/mine-1.dist-info").mkdir(parents=True)
    shutil.move("mine.py", "site")
    Path("site/mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    entries = "[dsprt.schemes]\nown = mine:Own\n[dsprt.models]\ndrift = mine:Drift\n"
    Path("site/mine-1.dist-info/entry_points.txt").write_text(entries)
    found, environment = [], os.environ | {"PYTHONPATH": str(Path("site").absolute())}
    for how, scheme, family in (("run", "own", "drift"), ("simulate", "mine:Own", "mine:Drift")):
        test, model = own() | {"scheme": scheme}, DRIFT | {"family": family}
        file = cli.scenario(trials=5, network=LINE, test=test, model=model)
        found.append(cli.start(how, file, "--json", env=environment).result()["by_node"])
    assert found[0] == found[1]


def test_each_host_s_folder_runs_its_plug_ins_without_the_original():
    file = cli.scenario(trials=5, network={"topology": "line:2"}, test=own(gain=2), model=DRIFT)
    hub, other = cli.own_host(), cli.own_host()
    cli.dsprt("simulate", file, "--out", "simulated", "--json")
    cli.dsprt(
        "deploy", "systemd", file, "--coordinator", hub, "--host", f"1={other}", "--out", "site"
    )
    Path("mine.py").unlink()
    daemons = []
    for unit in Path("site").rglob("*.service"):
        line = re.search(r"ExecStart=\S+ dsprt (.*)", unit.read_text())[1]
        daemons.append(
            cli.start(*line.replace("0.0.0.0", unit.parent.name).split(), cwd=unit.parent)
        )
    for daemon in daemons:
        daemon.finish()
    assert cli.records(next(Path("site", hub).glob("runs/*"))) == cli.records("simulated")


@pytest.mark.parametrize(
    ("tables", "part"),
    [
        ({"test": {"scheme": "mine:Shared"}}, "same statistics for one trial as for many"),
        ({"test": own(gain=-1)}, "rises under h1"),
        ({"test": own(gain=9) | {"scheme": "mine:OwnWithBound"}}, "wald_bound_holds = False"),
        ({"model": DRIFT | {"family": "mine:Forgetful"}}, "carries on after missing readings"),
        ({"model": DRIFT | {"h1": {"mean": 1, "gain": 2}}}, "Check llr against draw"),
        ({}, "nothing to check"),
    ],
)
def test_the_contract_check_finds_what_is_wrong(tables, part):
    with pytest.raises(dsprt.InputError, match=part):
        dsprt.check({"network": LINE} | tables)


def test_the_contract_check_passes_sound_plug_ins():
    file = cli.scenario(network=LINE, test={"scheme": "mine:OwnWithBound"}, model=DRIFT)
    assert cli.dsprt("check", file).stdout.count("Passed: mine:") == 12


@pytest.mark.parametrize(
    ("mistake", "hint"),
    [
        ("1 if np.zeros(2) else 0", "use np.where"),
        ("object().node", "super().__init__(node)"),
        ("{}[3]", "whose message was lost"),
        ("{}['mean']", "model.h0 and model.h1"),
    ],
)
def test_a_usual_mistake_gets_a_hint(mistake, hint):
    code = f"import numpy as np, dsprt\nclass Own(dsprt.Model):\n def llr(self, x): {mistake}\n"
    Path("own.py").write_text(code + " def __init__(self, h0, h1): pass\n")
    Path("data.csv").write_text("0\n1.5\n2.5\n")
    source = {"kind": "replay", "path": "data.csv", "header": 1}
    file = cli.scenario(model={"family": "own:Own"}, test={"scheme": "sd"}, source=source)
    with pytest.raises(dsprt.InputError, match=re.escape(hint)):
        dsprt.simulate(file, {"network.topology": "line:1"})
