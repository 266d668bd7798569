"""The general calibration, against exact rates, the accelerators and plain counting."""

import math
import shlex
import shutil
import signal

import numpy as np
import pytest
from scipy import optimize, stats

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.thresholds.calibration import error_rates
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.planning.thresholds.rounds import measure_any
from dsprt.planning.thresholds.subset import Goal, sample_heights
from dsprt.simulation.paths import Side
from support import cli
from support.exact import LOSS, POISSON, exact_run_length, experiment_of

ARRAY, slow, long = "mine:ArrayAveraging", pytest.mark.slow, pytest.mark.long
SMALL = {"network.topology": "ring:4", "model.h1.mean": 1.0}


@pytest.fixture(autouse=True)
def _plugins(_in_a_folder_of_its_own):
    shutil.copy(cli.ROOT / "tests/support/plugins.py", "mine.py")


def chosen(settings, scheme, rate, **params):
    test = {"scheme": scheme, "alpha": rate, "beta": rate, "params": params}
    return choose_thresholds(prepare(load({"test": test}, settings)))


def counted(settings, thresholds, truth, trials):
    given = {"test.thresholds": [thresholds.a, thresholds.b], "truth": truth, "trials": trials}
    found = dsprt.simulate(None, settings | given | {"seed": 99})
    return np.array([node.errors for node in found.by_node]) / trials


@pytest.mark.parametrize(
    ("topology", "mean", "rate", "scale"),
    [
        ("ring:4", 1.0, 1e-3, 1000),
        ("star:4", 1.0, 1e-6, 0.001),
        pytest.param("ring:4", 1.0, 1e-9, 1, marks=slow),
        *(
            pytest.param(topology, 0.3, rate, scale, marks=[slow, long])
            for topology in ("ring:12,2", "star:7", "grid:3,3")
            for rate, scale in [(1e-3, 0.001), (1e-4, 1000), (1e-6, 0.001), (1e-6, 1000)]
        ),
    ],
)
def test_consensus_as_a_plug_in_gets_the_thresholds_of_ca(topology, mean, rate, scale):
    settings = {"network.topology": topology, "model.h1.mean": mean}
    own, built_in = chosen(settings, ARRAY, rate, scale=scale), chosen(settings, "ca", rate)
    print("off by", np.abs(own.b / scale / built_in.b - 1).max())
    assert np.array([own.a, own.b]) / scale == pytest.approx(np.array(built_in[1:3]), rel=0.02)
    assert own.notes == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {"faults": [LOSS]},
        {"model.ar": [0.6], "faults": [{"kind": "cut", "nodes": [0], "slots": [3, 5]}]},
        *(
            pytest.param(
                keys | {"network.topology": "ring:12,2", "model.h1.mean": 0.3}, marks=[slow, long]
            )
            for keys in ({}, {"faults": [LOSS]}, {"model.ar": [0.6]})
        ),
    ],
)
def test_counting_confirms_the_rate(more):
    found = chosen(SMALL | more, ARRAY, 1e-3)
    rates = counted(SMALL | more | {"test.scheme": ARRAY}, found, "h0", 600_000)
    print("ratios", rates.min() / 1e-3, rates.mean() / 1e-3, rates.max() / 1e-3)
    assert rates.mean() == pytest.approx(1e-3, rel=0.15)
    assert rates.max() < 1e-3 * (1.15 + 3 / math.sqrt(600))


@pytest.mark.parametrize(
    ("scheme", "settings"),
    [
        ("ca", {"nodes.0.model": POISSON}),
        ("ca", {"model": {"family": "laplace", "h1": {"mean": 1.2}}}),
        ("sd", {"faults": [LOSS], "model.weight": 0.8}),
    ],
)
def test_an_accelerator_gives_the_rates_of_the_general_method(scheme, settings):
    """At rates near 1e-4, the general method checks to 9%, and an accelerator to 2%."""
    experiment, thresholds = experiment_of("line:3", settings, scheme=scheme), np.full((2, 3), 8.0)
    general = measure_any(experiment, thresholds, np.ones(3, dtype=bool))
    assert general.rates == pytest.approx(error_rates(experiment, *thresholds).rates, rel=4 * 0.09)


@pytest.mark.slow
def test_a_rate_that_one_reading_decides_is_exact_and_its_interval_holds_it():
    """Drawing that reading anew would hardly ever pass a level. Only a small change does."""
    experiment = experiment_of("line:1", {"model.h1.mean": 6.0}, scheme="sd", max_slots=1)
    side, tops = Side(experiment, 0, np.ones(1), np.ones(1, dtype=bool)), np.full(1, 18.0)
    found = [sample_heights(side, Goal(0, tops), 3000, seed).rate([0], tops) for seed in range(40)]
    rates, errors = np.array(found).T
    assert rates.mean() == pytest.approx(stats.norm.sf(6), abs=4 * stats.sem(rates))
    assert errors.mean() == pytest.approx(rates.std() / rates.mean(), rel=4 / math.sqrt(2 * 40))


@pytest.mark.parametrize("scheme", ["Noisy", pytest.param("PlainNoisy", marks=slow)])
def test_a_scheme_s_own_random_numbers_are_changed_too(scheme):
    """In one slot, the statistic is an LLR with a mean of -2 and an sd of 2, and as much noise."""
    experiment = experiment_of(
        "line:1", {"model.h1.mean": 2.0}, scheme=f"mine:{scheme}", max_slots=1
    )
    side, tops = Side(experiment, 0, np.ones(1), np.ones(1, dtype=bool)), np.full(1, 8.0)
    rates = [sample_heights(side, Goal(0, tops), 500, n).rate([0], tops)[0] for n in range(12)]
    assert np.mean(rates) == pytest.approx(stats.norm.sf(10 / 8**0.5), abs=4 * stats.sem(rates))
    assert stats.sem(rates) < 0.15 * np.mean(rates)


@pytest.mark.slow
def test_nodes_and_hypotheses_that_a_plug_in_tells_apart_are_not_pooled():
    b = chosen(SMALL, "ca", 1e-3).b
    assert chosen(SMALL, "mine:Unfair", 1e-3).b == pytest.approx(b * [1, 1.1, 1, 1], rel=0.02)
    found = chosen(SMALL, "mine:Lopsided", 1e-3)
    assert (found.a, found.b) == (pytest.approx(2 * b - 4, rel=0.03), pytest.approx(b, rel=0.02))


def test_a_plug_in_with_discrete_readings_stays_below_its_target():
    model = {"family": "bernoulli", "h0": {"p": 0.2}, "h1": {"p": 0.8}}
    found = chosen({"network.topology": "line:1", "model": model}, ARRAY, 2e-6)
    assert 9 < found.b[0] / math.log(4) <= 10  # A walk reaches n steps in 1 of 4^n trials.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "params", "reason"),
    [("Bounded", {}, "does not get that far"), ("ArrayAveraging", {"scale": -1}, "does not fall")],
)
def test_a_scheme_that_cannot_work_is_refused_with_the_reason(scheme, params, reason):
    with pytest.raises(dsprt.InputError, match=reason):
        chosen(
            {"network.topology": "line:1", "model.h1.mean": 1.0}, f"mine:{scheme}", 1e-4, **params
        )


def test_a_statistic_that_forgets_on_a_small_scale_keeps_its_rate():
    settings = {"network.topology": "ring:6", "model.h1.mean": 0.7, "test.scheme": ARRAY}
    settings["test.params"] = params = {"memory": 0.95, "scale": 0.05 / 6}
    rates = counted(settings, chosen(settings, ARRAY, 0.05, **params), "h1", 40_000)
    assert rates.mean() == pytest.approx(0.05, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("arl", [1500, pytest.param(10_000, marks=[slow, long])])
def test_a_statistic_that_forgets_keeps_its_run_length(arl):
    test = {"scheme": ARRAY, "rule": "cusum", "arl": arl, "max_slots": 10**6}
    settings = {"network.topology": "ring:6" if arl > 1500 else "line:2", "model.h1.mean": 0.7}
    settings |= {"trials": 1500, "truth": "h0", "test.params.memory": 0.95}
    found = dsprt.simulate({"test": test}, settings)
    print("run length", found.mean_stopping_time)
    assert found.mean_stopping_time == pytest.approx(arl, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "scale"), [("ArrayAveraging", 0.001), ("Cubed", 1)])
def test_a_run_length_beyond_what_is_seen_is_on_the_safe_side_on_any_scale(
    scheme, scale, monkeypatch
):
    monkeypatch.setattr("dsprt.planning.thresholds.run_length._MAX_SLOTS", 2000)
    test = {"scheme": f"mine:{scheme}", "rule": "cusum", "arl": 1e5, "params": {"scale": scale}}
    found = choose_thresholds(experiment_of("line:1", **test))
    assert ["extrapolated" in note for note in found.notes] == [True]
    if scheme == "Cubed":  # Its rises grow with its fall, so no threshold near the seen ones holds.
        seen = choose_thresholds(experiment_of("line:1", **test | {"arl": 900}))
        assert found.b[0] > seen.b[0] * (1e5 / 900) ** 0.5
    else:
        exact = optimize.brentq(lambda b: exact_run_length(b, 1.2) - 1e5, 5, 15)
        assert exact * 0.98 < found.b[0] / scale < exact * 1.2


@pytest.mark.slow
def test_ca_with_memory_and_a_cut_is_calibrated_for_a_rare_rate():
    cut = {"model.ar": [0.6], "faults": [{"kind": "cut", "nodes": [0], "slots": [4, 6]}]}
    rare, common = (chosen(SMALL | cut, "ca", rate) for rate in (1e-6, 1e-2))
    assert (rare.b > common.b + 5).all()
    assert rare.notes == []


def test_the_printed_hint_repeats_the_run():
    test = {"scheme": ARRAY, "alpha": 0.05, "beta": 0.02, "params": {"scale": 0.001}}
    file = cli.scenario(network={"topology": "star:4"}, model={"h1": {"mean": 1.0}}, test=test)
    said = cli.dsprt("simulate", file, "--trials", 2000, "--out", "first").stdout
    hint = shlex.split(said.partition("next time, add ")[2].splitlines()[0])
    cli.dsprt("simulate", file, "--trials", 2000, *hint, "--out", "again")
    assert cli.records("first") == cli.records("again")
    with pytest.raises(dsprt.InputError, match=r"list of 2 number.*4 node"):
        dsprt.simulate(file, {"test.thresholds": [[1, 2], 3]})


@pytest.mark.slow
def test_design_gives_intervals_that_hold_the_target():
    node = dsprt.design({"test": {"scheme": ARRAY, "params": {"scale": 1000}}}, SMALL).nodes[0]
    assert node.alpha_ci[0] < node.alpha < node.alpha_ci[1] < 1.5 * node.alpha_ci[0]
    assert node.alpha == pytest.approx(1e-3, rel=4 * math.hypot(0.04, 0.07))
    assert node.t1 == pytest.approx(dsprt.design(None, SMALL).nodes[0].t1, rel=0.05)
    assert node.t1 / 2 < node.t1_asymptotic < 2 * node.t1


@slow
def test_a_long_calibration_shows_its_progress_and_can_be_interrupted():
    run = cli.start("simulate", "--scheme", "mine:Averaging", "--alpha", 1e-9, "--beta", 1e-9)
    cli.wait_for(lambda: "Calibrating" in run.log)
    run.send_signal(signal.SIGINT)
    run.finish(130)


@slow
@long
def test_a_plain_scheme_runs_the_default_scenario():
    found = dsprt.simulate(None, {"test.scheme": "mine:Averaging"})
    assert found.mean_stopping_time == pytest.approx(dsprt.simulate().mean_stopping_time, rel=0.03)


@slow
@pytest.mark.parametrize(("size", "tolerate"), [(200, 1), (2000, 0), (2000, 1)])
def test_the_design_of_a_large_network_says_what_it_left_out(size, tolerate):
    settings = {
        "network.topology": f"ring:{size},2",
        "test.scheme": "sd",
        "test.tolerate": tolerate,
    }
    assert any(
        "left out" in text or "Only the" in text for text in dsprt.design(None, settings).warnings
    )
