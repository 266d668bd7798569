"""What is said of a finished run: its report, its table and its CSV."""

import html
import math
from contextlib import closing
from pathlib import Path

import pytest

from dsprt.experiment.plan import TRACE_FIRST, TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.faults.fault import Fault
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.orders import Order
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.store import Store
from dsprt_lab.figures.run import fault_spans
from dsprt_lab.results.assessment import assess
from dsprt_lab.results.findings import table_by_node
from dsprt_lab.results.theory import theory_of
from dsprt_lab.running.simulation import simulate_plan
from support import cli
from support.hostile import HOSTILE, hostile_scenario
from support.sampling import standard_error, stopping_times
from support.world import World


def test_names_stay_text_in_the_terminal_and_in_a_spreadsheet():
    text = cli.dsprt("simulate", hostile_scenario(), "--out", "run").stdout
    assert all(name in text for name in HOSTILE)
    assert [row["node"] for row in cli.export("run")[:4]] == [
        HOSTILE[0],
        f"'{HOSTILE[1]}",
        *HOSTILE[2:],
    ]


def test_the_scenario_in_a_report_repeats_the_run():
    faults = [{"kind": "partition", "nodes": [HOSTILE[0]], "slots": [2, 4]}]
    cli.dsprt("simulate", hostile_scenario(faults=faults, seed=5), "--out", "run", "--json")
    cli.dsprt("report", "run")
    page = Path("run/report.html").read_text()
    assert ">partition</text>" in page
    Path("again.toml").write_text(html.unescape(page.split("<pre>")[1].split("</pre>")[0]))
    assert load("again.toml") == load("scenario.toml")


def test_a_monitor_s_report_does_not_call_a_dead_node_s_sensor_well():
    test = {"scheme": "sd", "rule": "cusum"}
    scenario = {
        "trials": 0,
        "network": {"topology": "ring:3"},
        "test": test,
        "clock": {"period": 0.1},
    }
    world = World(make_plan(prepare(load(scenario)), TRACE_NONE), Path("run"), 0)
    world.at(5, world.kill, 1, 1000)
    world.run(20)
    world.finish()
    cli.dsprt("report", "run")
    assert Path("run/report.html").read_text().count("node not heard after slot") == 1


@pytest.mark.parametrize(
    ("settings", "headline"),
    [
        ({"trials": 5000}, "The run met beta."),
        ({"trials": 50}, "The run has too few trials to tell whether it met beta."),
        ({"truth": "h0", "source.params.mean": 0.15}, "The run missed alpha."),
        (
            {"test.thresholds": [2, 2]},
            "The thresholds were given, so the run had no target to meet.",
        ),
        ({"test.scheme": "ca", "trials": 50_000}, "The run met beta to within 15%."),
        (
            {"test.scheme": "ca", "trials": 50_000, "source.params.mean": 0.27},
            "The run missed beta.",
        ),
        (
            {
                "truth": "h0",
                "test.rule": "cusum",
                "test.arl": 1000,
                "trials": 1,
                "test.max_slots": 50,
            },
            "The run is too short to tell whether it met arl = 1,000.",
        ),
        ({"test.max_slots": 1}, "No node decided, so there is nothing to tell from."),
        ({"truth": "h0", "test.rule": "cusum", "test.arl": 50}, "The run met arl = 50."),
    ],
)
def test_the_verdict(settings, headline):
    scenario = load({"test": {"scheme": "sd", "alpha": 0.01, "beta": 0.01}}, settings)
    plan = make_plan(prepare(scenario), TRACE_NONE)
    found = assess(simulate_plan(plan), plan)
    if "too few" in headline or "given" in headline:  # These are no failures, so they come last.
        assert found.headline.startswith("The nodes decided after")
        assert found.reasons[-1] == headline
    else:
        assert found.headline == headline


@pytest.mark.mostly_slow(6)
@pytest.mark.parametrize(
    ("settings", "is_shown"),
    [
        ({"truth": "h0"}, True),
        ({"test.rule": "cusum"}, True),
        ({"faults": [{"kind": "loss", "rate": 0.3}, {"kind": "duplicate", "rate": 0.1}]}, True),
        ({"faults": [{"kind": "crash", "nodes": ["1"], "slots": [2, 9]}]}, False),
        ({"test.change_at": 20}, False),
        ({"test.rule": "cusum", "test.arl": 20, "truth": "h0"}, False),
    ],
)
def test_expected_slots_are_given_only_where_the_run_should_match_them(settings, is_shown):
    scenario = load({"trials": 4000, "test": {"scheme": "sd"}}, settings)
    plan = make_plan(prepare(scenario), TRACE_NONE)
    expected = theory_of(plan).expected.mean()
    assert math.isnan(expected) != is_shown
    if is_shown:
        summary = simulate_plan(plan, Path("run"))
        error = standard_error(stopping_times(cli.records("run")))
        assert summary.mean_stopping_time == pytest.approx(expected, abs=3.9 * error)


def test_a_monitor_s_table_counts_alarms():
    Path("data.csv").write_text("0,state\n" + "9,0\n" + "0,0\n" * 3 + "9,1\n" * 2)
    source = {"kind": "replay", "path": "data.csv", "label": "state"}
    test = {"rule": "cusum", "thresholds": [2, 2]}
    scenario = load({"trials": 0, "source": source, "test": test}, {"network.topology": "line:1"})
    plan = make_plan(prepare(scenario), TRACE_NONE)
    assert table_by_node(simulate_plan(plan), plan) == (
        ["node", "alarms", "false alarms", "slots between alarms"],
        [["0", "3", "1", "2.00"], ["all", "3", "1", "2.00"]],
    )


def test_an_order_is_shaded_in_every_trial_that_it_reaches():
    test = {"scheme": "sd", "thresholds": [999, 999], "max_slots": 10}
    simulate_plan(make_plan(prepare(load({"trials": 4, "test": test})), TRACE_FIRST), Path("run"))
    pause = Order(0, Fault("pause", last=15, nodes=[1]), from_trial=1, from_slot=7, from_s=0)
    cut = Order(1, Fault("cut"), 2, 4, 0, until_trial=3, until_slot=6, until_s=0)
    with closing(Store(Path("run"))) as store:
        store.commit([pause, cut])
    with StoredRun("run") as run:
        shaded = [[(f.kind, *ends) for f, *ends in fault_spans(run, n, 10)] for n in (1, 2, 3, 4)]
    assert shaded == [
        [("pause", 8, 10)],
        [("pause", 1, 10), ("cut", 5, 10)],
        [("pause", 1, 2), ("cut", 1, 6)],
        [],
    ]
