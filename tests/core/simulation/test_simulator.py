import csv
import signal
from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.network.faults.fault import Fault
from dsprt.network.faults.links import LinkFaults
from dsprt.outputs.results.intervals import Ratio
from support import cli


def test_results_do_not_depend_on_the_workers():
    scenario = {"trials": 20_000, "test": {"scheme": "sd"}}
    assert dsprt.simulate(scenario, workers=1) == dsprt.simulate(scenario, workers=3)


def test_a_trial_does_not_depend_on_how_many_follow():
    for trials in (7, 6000):
        cli.dsprt("simulate", "--trials", trials, "--out", trials, "--json")
    assert cli.records("6000")[: 7 * 12] == cli.records("7")


def test_the_complete_graph_is_as_good_as_a_centre():
    settings = {"network.topology": "complete:5", "test.thresholds": "paper"}
    ca, central = (dsprt.simulate({"test": {"scheme": s}}, settings) for s in ("ca", "central"))
    assert ca.by_node == central.by_node


def test_a_trial_that_runs_out_of_slots_is_undecided_and_announced():
    found = dsprt.simulate({"test": {"max_slots": 3}})
    assert found.decisions["undecided"] > 1000
    assert "max_slots" in found.warnings[0]


def test_cusum_separates_false_alarms_from_delay():
    test = {"rule": "cusum", "scheme": "sd", "arl": 20, "change_at": 50}
    cli.dsprt("simulate", cli.scenario(test=test, trials=200), "--out", "run")
    slots = np.array([record[3] for record in cli.records("run")])
    cusum = dsprt.simulate("scenario.toml").cusum
    assert 0 < cusum.false_alarms == (slots < 50).sum()
    assert cusum.mean_detection_delay == pytest.approx((slots[slots >= 50] - 49).mean())


@pytest.mark.slow
def test_ctrl_c_keeps_what_was_simulated():
    simulation = cli.start("simulate", "--trials", 5_000_000, "--out", "run", "--json")
    cli.wait_for_trial("run", 1)
    simulation.send_signal(signal.SIGINT)
    summary = simulation.result(130)
    assert summary["status"] == "interrupted"
    assert len(cli.records("run")) == 12 * summary["trials"] > 0


def test_bursts_have_their_rate_and_length_and_can_be_joined_at_any_slot():
    def faults():
        arcs = np.array([0]), np.array([1])
        return LinkFaults([(0, Fault("loss", rate=0.2, burst=5))], 0, 1, arcs, np.arange(2000))

    running = faults()
    dropped = np.array([running.effects(slot, 1).dropped[0] for slot in range(1, 301)])
    assert dropped.mean() == pytest.approx(0.2, abs=0.006)
    assert dropped[1:].sum() / (dropped[1:] & ~dropped[:-1]).sum() == pytest.approx(5, rel=0.03)
    assert (faults().effects(200, 1).dropped[0] == dropped[199]).all()


def test_intervals_cover_although_nodes_err_together():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(500):
        ratio = Ratio()
        ratio.add((rng.random(300) < 0.03) * rng.binomial(12, 0.8, 300), np.full(300, 12))
        low, high = ratio.rate_interval()
        covered += low <= 0.024 <= high
    assert 0.92 <= covered / 500 <= 0.995


@pytest.mark.slow
def test_design_prints_every_scheme_and_its_json_has_the_fixed_keys():
    text = cli.dsprt("design", "--topology", "line:4").stdout
    assert all(
        f"\n {name} " in text for name in ("optimum", "central", "sd", "tree", "ca", "local")
    )
    design = cli.result_of("design", "--topology", "line:4")
    ends, middle = design["nodes"][0], design["nodes"][1]
    assert ends.keys() >= {"id", "a", "b", "alpha", "beta", "t0", "t1", "log_c_alpha", "log_c_beta"}
    assert ends["b"] == design["nodes"][3]["b"] != middle["b"]


@pytest.mark.slow
@pytest.mark.long
def test_the_paper_command_writes_its_figures_and_numbers():
    cli.dsprt("paper", "--out", "paper")
    rows = list(csv.DictReader(Path("paper/paper.csv").read_text().splitlines()))
    assert len(list(Path("paper").glob("*.png"))) == 10
    assert {row["scheme"] for row in rows} == {"central", "local", "sd", "tree", "ca"}
    for row in rows:
        if row["scheme"] != "ca":
            assert float(row["error_rate"]) < float(row["approximate_error_rate"])
        if row["earlier_error_bound"]:
            assert float(row["stopping_time"]) < float(row["earlier_stopping_time_bound"])


@pytest.mark.parametrize("weight", [1, 0.5])
def test_design_says_that_it_cannot_speak_for_dependent_readings(weight):
    design = dsprt.design({"test": {"scheme": "sd"}, "model": {"weight": weight}})
    assert any("independent readings" in text for text in design.warnings) == (weight < 1)


def test_design_does_not_cut_its_times_at_max_slots():
    design = dsprt.design({"test": {"scheme": "sd", "max_slots": 5}})
    assert design.chosen.t1 == pytest.approx(15.0, abs=0.2)
    assert "max_slots" in design.warnings[0]
