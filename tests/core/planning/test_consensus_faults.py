"""With calibrated thresholds, `ca` keeps its error rates under faults, declared or not."""

import math
import signal
from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.experiment.plan import TRACE_ALL, TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.faults.fault import Fault
from dsprt.planning.make_plan import make_plan
from dsprt.planning.thresholds.choice import choose_thresholds, with_latency
from dsprt.simulation.run import Simulation
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from support import cli
from support.chaos import check_equals_simulation
from support.world import SINK, Conditions, World

ONE_PER_CENT = {"alpha": 0.01, "beta": 0.01}
IRREGULAR = "small-world:9,1"
FAULTS = {
    "late": {"kind": "delay", "time": "19ms"},
    "jitter": {"kind": "delay", "time": "15ms", "jitter": "10ms"},
    "bursts": {"kind": "loss", "rate": 0.3, "burst": 8},
    "cut": {"kind": "cut", "links": [["0", "1"]]},
    "cut off": {"kind": "partition", "nodes": ["0"]},
    "partition": {"kind": "partition", "nodes": ["0", "1", "2"], "slots": [3, 12]},
    "pause": {"kind": "pause", "nodes": ["1"], "slots": [2, 9]},
    "crash": {"kind": "crash", "nodes": ["0", "1"], "slots": [4, 6]},
    "down": {"kind": "crash", "nodes": ["2"], "slots": [7, 10**6]},
}
slow = pytest.mark.slow


def error_ratios(summary, target):
    """Each node's error rate over the target, and the standard error of that."""
    decided = np.array([node.decisions["h0"] + node.decisions["h1"] for node in summary.by_node])
    errors = np.array([node.errors for node in summary.by_node])
    return errors / decided / target, 1 / np.sqrt(decided * target)


def check_declared(topology, fault, target, errors, more=None):
    scenario = {"trials": round(errors / target), "seed": 7, "faults": [FAULTS[fault]]}
    scenario |= {"test": {"alpha": target, "beta": target}, "clock": {"period": "20ms"}}
    found = dsprt.simulate(scenario, {"network.topology": topology} | (more or {}))
    ratios, noise = error_ratios(found, target)
    assert (ratios <= 1.15 + 3 * noise).all(), ratios
    assert 0.6 <= ratios.mean() <= 1.15
    assert not any("sd" in text for text in found.warnings)
    return found


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("fault", FAULTS)
def test_each_node_keeps_its_rate_under_a_declared_fault(fault):
    check_declared("star:4", fault, 0.01, 300, {"model.h1.mean": 0.6})


@slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("topology", ["ring:12,2", IRREGULAR])
@pytest.mark.long
def test_each_node_keeps_its_rate_on_larger_graphs(topology, fault):
    check_declared(topology, fault, 0.01, 600)


@slow
@pytest.mark.parametrize(("fault", "family"), [("partition", "laplace"), ("crash", "gaussian")])
@pytest.mark.long
def test_a_rarer_rate_is_kept_too(fault, family):
    check_declared("line:4", fault, 2e-4, 300, {"model.h1.mean": 0.7, "model.family": family})


@pytest.mark.parametrize("jitter_s", [0, 0.002, 0.01])
def test_calibration_counts_as_many_messages_late_as_a_delay_and_live_latency_make(jitter_s):
    """At worst, a uniform law is 0.043 from the triangular one that has its variance."""
    random = np.random.default_rng(0)
    live_s = 0.015 + jitter_s * random.uniform(-1, 1, 10**5) + random.uniform(0, 0.004, 10**5)
    delay = with_latency(Fault("delay", time_s=0.015, jitter_s=jitter_s), period_s=0.02)
    deadlines_s = np.linspace(0, 0.03, 61)
    late = (live_s > deadlines_s[:, None]).mean(axis=1)
    assumed = ((delay.time_s + delay.jitter_s - deadlines_s) / (2 * delay.jitter_s)).clip(0, 1)
    assert assumed == pytest.approx(late, abs=0.043 + 4 * 0.5 / math.sqrt(len(live_s)))


def test_calibrated_sums_allow_for_the_smaller_overshoot_of_a_node_that_is_cut_off():
    check = {"model.h1.mean": 0.8, "test.scheme": "sd", "test.thresholds": "calibrated"}
    check_declared("complete:8", "cut off", 0.01, 300, check)


@pytest.mark.parametrize("rule", ["sprt", "cusum"])
@pytest.mark.parametrize("thresholds", ["auto", [99, 99]])
def test_live_nodes_treat_silence_and_restarts_as_the_simulator_does(rule, thresholds):
    faults = [{"kind": "loss", "rate": 0.3}, {"kind": "cut", "nodes": ["3"], "slots": [2, 9]}]
    faults += [{"kind": "crash", "nodes": ["0", "1"], "slots": [4, 6]}]
    faults += [{"kind": "crash", "nodes": ["0", "1", "2", "3"], "slots": [14, 15]}]
    test = {"rule": rule, "thresholds": thresholds, "max_slots": 40, "arl": 20}
    tables = {"trials": 3, "truth": "h0", "test": test, "model": {"h1": {"mean": 1.0}}}
    plan = make_plan(prepare(load(tables, {"network.topology": "line:4"})), TRACE_ALL)
    plan.faults.extend(prepare(load({"faults": faults}, {"network.topology": "line:4"})).faults)
    plan.b[:], plan.a[:] = [99.0] * 4, [a and 99.0 for a in plan.a]
    plan.lone_weights[:] = [1.0] * len(plan.lone_weights)
    world = World(plan, Path("live"), seed=0)
    world.run(600)
    world.close()
    with StoredRun("live") as run:
        check_equals_simulation(run, Path("simulated"))


def undeclared(scenario, *faults):
    """Thresholds are chosen for the scenario, and then the faults strike."""
    experiment = prepare(load(scenario))
    _, a, b, _ = choose_thresholds(experiment)
    return Simulation(experiment.with_faults(faults), (a, b)).summarise()


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize(
    ("topology", "shift", "slots"),
    [
        ("ring:12,2", 0.3, (1, 10**6)),
        ("ring:12,2", 0.3, (6, 10**6)),
        (IRREGULAR, 0.3, (2, 12)),
        ("complete:12", 1.0, (1, 10**6)),
    ],
)
def test_a_node_that_is_cut_off_unplanned_errs_at_most_twice_as_often(topology, shift, slots):
    scenario = {"trials": 10_000, "network": {"topology": topology}, "test": ONE_PER_CENT}
    scenario["model"] = {"h1": {"mean": shift}}
    found = undeclared(scenario, Fault("partition", *slots, nodes=[0]))
    assert found.decisions["undecided"] == 0
    assert found.by_node[0].errors <= 0.02 * 10_000


@slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("topology", ["ring:12,2", IRREGULAR])
@pytest.mark.long
def test_a_live_node_that_is_cut_off_from_the_page_keeps_its_rate(topology):
    flags = ["--topology", topology, "--alpha", 0.01, "--beta", 0.01, "--trials", 1000]
    run = cli.start("run", *flags, "--web", f"{cli.own_host()}:7780", "--out", "live", "--json")
    order = cli.orders_to(run)
    for link, ends in enumerate(prepare(load(None, {"network.topology": topology})).graph.edges):
        if 0 in ends:
            order({"kind": "cut", "link": link})
    assert run.wait(800) == 0
    found = run.result()
    print(found["by_node"][0])
    assert found["by_node"][0]["mean_stopping_time"] > 80
    assert found["by_node"][0]["errors"] <= 0.02 * 1000
    assert any("lost or late" in text and '"sd"' in text for text in found["warnings"])


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.parametrize("shift", [0.5, 3.0])
def test_a_monitoring_node_that_is_cut_off_keeps_its_run_length(is_declared, shift):
    test = {"rule": "cusum", "arl": 300, "max_slots": 300}
    scenario = {"trials": 400, "truth": "h0", "network": {"topology": "ring:6,2"}, "test": test}
    scenario["model"] = {"h1": {"mean": shift}}
    if is_declared:
        found = dsprt.simulate(scenario | {"faults": [FAULTS["cut off"]]})
    else:
        found = undeclared(scenario, Fault("partition", nodes=[0]))
    most = 400 * (1 - math.exp(-1))
    errors = [node.errors or 0 for node in found.by_node[: 6 if is_declared else 1]]
    assert max(errors) <= most + 3 * math.sqrt(most * math.exp(-1))


def false_alarms_after(slot, faults, **test):
    """On a line under h0, where nearly none are expected. The faults are not declared."""
    test |= {"rule": "cusum", "arl": 1e7, "max_slots": slot + 400}
    scenario = {"trials": 5, "truth": "h0", "network": {"topology": "line:5"}, "test": test}
    return undeclared(scenario | {"model": {"h1": {"mean": 0.5}}}, *faults).cusum.false_alarms


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize("thresholds", ["auto", [30, 30]])
@pytest.mark.parametrize("nodes", [[0], [0, 1], [0, 1, 2, 3], [0, 1, 2, 3, 4]])
def test_neighbours_that_restart_together_raise_no_false_alarm(nodes, thresholds):
    crash = Fault("crash", 2000, 2010, nodes=nodes)
    assert false_alarms_after(2000, [crash], thresholds=thresholds) == 0


@pytest.mark.parametrize("fault", [Fault("pause", nodes=[4]), Fault("partition", nodes=[0])])
def test_a_node_that_comes_back_after_a_long_time_raises_no_false_alarm(fault):
    assert false_alarms_after(1500, [Fault(fault.kind, 10, 1500, nodes=fault.nodes)]) == 0


def test_a_monitor_s_thresholds_allow_for_two_parts_that_meet_again():
    test = {"rule": "cusum", "arl": 2000, "max_slots": 400}
    faults = [{"kind": "partition", "nodes": ["0", "1"], "slots": [5, 350]}]
    scenario = {"trials": 1000, "truth": "h0", "test": test, "faults": faults}
    found = dsprt.simulate(scenario, {"network.topology": "ring:5", "model.h1.mean": 0.5})
    most = 1000 * (1 - math.exp(-400 / 2000))
    assert max(node.errors for node in found.by_node) <= 1.15 * most + 3 * math.sqrt(most)


def test_a_run_says_before_it_starts_that_no_threshold_allows_for_its_faults():
    faults = [{"kind": "partition", "nodes": ["0", "1"], "slots": [5, 10**8]}]
    test = {"rule": "cusum", "arl": 50}
    file = cli.scenario(trials=0, network={"topology": "ring:4"}, test=test, faults=faults)
    run = cli.start("run", file, "--out", "live", "--json")
    cli.pids("live")
    assert "No ca thresholds could be found that allow for the planned partition" in run.log
    assert 'Use test.scheme = "sd"' in run.log
    run.send_signal(signal.SIGINT)
    run.finish(130)


@pytest.mark.parametrize("thresholds", ["paper", [7, 7]])
def test_the_paper_s_method_can_still_be_watched_failing(thresholds):
    test = ONE_PER_CENT | {"thresholds": thresholds}
    found = dsprt.simulate({"trials": 1000, "test": test, "faults": [FAULTS["cut off"]]})
    assert found.by_node[0].errors > 200


def in_memory(trouble=None, **tables):
    tables = {"trials": 30, "network": {"topology": "ring:4"}, "clock": {"period": 0.02}} | tables
    plan = make_plan(prepare(load(tables, {"model.h1.mean": 1.0})), TRACE_NONE)
    world = World(plan, Path("live"), seed=0, latency_s=1e-4)
    if trouble:
        world.at(1, trouble, world)
    world.run(200)
    world.close()
    with StoredRun("live") as run:
        return summarise(run)


@pytest.mark.parametrize(("time", "links"), [("19ms", None), ("50ms", [["0", "1"]]), ("5ms", None)])
def test_a_run_says_what_share_of_its_messages_came_too_late(time, links):
    faults = [{"kind": "delay", "time": time} | ({"links": links} if links else {})]
    live = in_memory(faults=faults)
    simulated = dsprt.simulate(load_stored_scenario())
    share = {"19ms": 100, "50ms": 25, "5ms": None}[time]
    for warnings in (live.warnings, simulated.warnings):
        said = [float(text.split("%")[0]) for text in warnings if "came too late" in text]
        assert said == ([pytest.approx(share, abs=1)] if share else [])
        assert not any("may be above" in text for text in warnings)


def load_stored_scenario():
    with StoredRun("live") as run:
        return run.plan.scenario


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize(
    ("trouble", "declared", "part"),
    [
        (lambda world: setattr(world, "conditions", Conditions(loss=0.3)), 0.1, "lost or late"),
        (lambda world: world.processes[SINK].machine.inject(Fault("cut")), 0.1, "lost or late"),
        (lambda world: world.kill(1, 0.1), 0.1, "unplanned restarts"),
        (None, 0.3, None),
    ],
)
def test_ca_warns_of_trouble_that_was_not_declared(trouble, declared, part):
    warnings = in_memory(trouble, faults=[{"kind": "loss", "rate": declared}]).warnings
    doubts = [text for text in warnings if "may be above their targets" in text]
    assert any(part in text for text in doubts) if part else not doubts


@pytest.mark.parametrize("max_slots", [8, 4])
def test_a_low_max_slots_loosens_nothing_and_design_agrees_with_simulate(max_slots):
    scenario = {"network": {"topology": "ring:4"}, "test": {"alpha": 0.05, "beta": 0.05}}
    settings = {"test.max_slots": max_slots, "trials": 100_000, "truth": "h0"}
    node, found = dsprt.design(scenario, settings).nodes[0], dsprt.simulate(scenario, settings)
    assert node.b >= dsprt.design(scenario).nodes[0].b
    noise = 3 / math.sqrt(found.by_node[0].errors)
    assert found.error_rate <= 0.05 * 1.15
    assert node.alpha == pytest.approx(found.error_rate, rel=noise + 0.05)


def test_the_early_decisions_that_max_slots_leaves_are_as_reliable_as_asked():
    found = dsprt.simulate({"trials": 100_000, "test": ONE_PER_CENT | {"max_slots": 6}})
    assert 0.006 <= found.error_rate <= 0.0115


@pytest.mark.parametrize(
    ("fault", "why"),
    [
        ({"kind": "partition", "nodes": ["0", "1", "2"]}, "touches none of the links"),
        ({"kind": "cut", "slots": [11, 20]}, "no trial went past slot 10"),
        ({"kind": "crash", "nodes": ["0"], "slots": [500, 501]}, "no trial went past slot 10"),
        ({"kind": "pause", "nodes": ["0"], "slots": [5, 6]}, None),
    ],
)
def test_a_fault_that_is_never_applied_is_reported_live_and_simulated(fault, why):
    test = {"scheme": "sd", "thresholds": [99, 99], "max_slots": 10}
    live = in_memory(trials=3, network={"topology": "ring:3"}, test=test, faults=[fault])
    for summary in (live, dsprt.simulate(load_stored_scenario())):
        said = [text for text in summary.warnings if "applied 0 times" in text]
        assert [why in text for text in said] == [True] * bool(why)
        assert summary.faults[0].applied == (0 if why else 3)
