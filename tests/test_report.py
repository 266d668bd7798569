"""What is said of a finished run: its report, its table and its CSV."""

import html
from contextlib import closing
from pathlib import Path

import pytest

from dsprt.experiment import prepare
from dsprt.faults import Fault
from dsprt.plan import TRACE_FIRST, TRACE_NONE
from dsprt.planning import make_plan
from dsprt.scenario import load
from dsprt_coordinator.orders import Order
from dsprt_coordinator.reader import StoredRun
from dsprt_coordinator.store import Store
from dsprt_lab.figures.run import fault_spans
from dsprt_lab.simulating import simulate_plan
from dsprt_lab.verdict import verdict
from support import cli
from support.hostile import HOSTILE, hostile_scenario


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
        ({"test.max_slots": 1}, "No node decided, so there is nothing to tell from."),
        ({"truth": "h0", "test.rule": "cusum", "test.arl": 50}, "The run met arl = 50."),
    ],
)
def test_the_verdict(settings, headline):
    scenario = load({"test": {"scheme": "sd", "alpha": 0.01, "beta": 0.01}}, settings)
    plan = make_plan(prepare(scenario), TRACE_NONE)
    assert verdict(simulate_plan(plan), plan).headline == headline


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
