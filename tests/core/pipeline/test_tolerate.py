"""test.tolerate keeps its promises, by plain counting and by a plain implementation."""

import math

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.simulation.setup import start_network
from support import cli

LLR_MODEL = {"h0": {"mean": -0.5}, "h1": {"mean": 0.5}}


def scenario(topology="ring:5", faults=(), model=LLR_MODEL, **test):
    test = {"scheme": "sd", "tolerate": 1, "alpha": 0.02, "beta": 0.02} | test
    return {"network": {"topology": topology}, "model": model, "test": test, "faults": list(faults)}


def stuck(value, node=0, **keys):
    return {"kind": "stuck", "value": value, "nodes": [node], **keys}


def thresholds(tables):
    return choose_thresholds(prepare(load(tables)))


@pytest.mark.parametrize("rule", ["sprt", "cusum"])
def test_the_statistic_is_the_trimmed_sum(rule):
    tables = scenario("ring:7", [stuck(3, slots=[5, 9])], tolerate=2, rule=rule, max_slots=60)
    settings = {"test.thresholds": [1e6, 1e6], "trials": 1, "test.change_at": 30}
    trace = dsprt.simulate(tables, settings, trace=True).trace
    llrs, found = (trace[name].reshape(60, 7) for name in ("llr", "statistic"))
    lags, at_zero = [0, 0, 1, 2, 2, 1, 0], np.zeros(7)
    for slot in range(1, 61):
        totals = np.array([llrs[: max(0, slot - lag), k].sum() for k, lag in enumerate(lags)])
        expected = sum(sorted(totals - at_zero)[2:-2])
        if rule == "cusum" and expected <= 0:
            expected, at_zero = 0, totals
        assert found[slot - 1, 0] == pytest.approx(expected)
    assert found[-1, 0] > 5


@pytest.mark.parametrize("scheme", ["sd", "local", "central"])
@pytest.mark.parametrize("has_faults", [False, True])
def test_the_totals_add_up_to_the_untrimmed_statistic_in_every_form(scheme, has_faults):
    faults = [{"kind": "crash", "nodes": [0, 1], "slots": [s, s + 1]} for s in (4, 9, 14, 28)]
    faults = [*faults, {"kind": "loss", "rate": 0.3}] * has_faults
    fast = prepare(load(scenario("small-world:9,2", faults, scheme=scheme)))
    whole = start_network(fast.without_tolerance(), 1, np.arange(3))
    split, rng = start_network(fast, 1, np.arange(3)), np.random.default_rng(0)
    for slot in range(1, 40):
        llrs = rng.normal(size=(9, 3))
        totals = split.step(llrs, slot)
        assert np.nansum(totals, axis=-1) == pytest.approx(whole.step(llrs, slot))
        assert np.allclose((split.inherited + np.zeros(totals.shape)).sum(-1), whole.inherited)


def test_auto_is_the_proved_bound():
    assert thresholds(scenario("ring:12,2", tolerate=2)).b == pytest.approx(
        [math.log(45 / 0.02)] * 12
    )
    found = thresholds(scenario("ring:12,2", scheme="local", rule="cusum", arl=100))
    assert found.b == pytest.approx([math.log(4 * 100)] * 12)


@pytest.mark.parametrize(
    ("truth", "scheme", "faults"),
    [("h0", "sd", []), ("h1", "central", []), ("h0", "sd", [{"kind": "loss", "rate": 0.4}])],
)
def test_calibrated_thresholds_give_the_target_with_a_sensor_at_its_worst(truth, scheme, faults):
    fault = stuck(900 if truth == "h0" else -900)
    tables = scenario(faults=[fault, *faults], scheme=scheme, thresholds="calibrated")
    result = dsprt.simulate(tables, {"truth": truth, "trials": 20_000})
    assert result.by_node[0].errors == pytest.approx(400, abs=4 * math.sqrt(400))
    assert result.error_rate < 0.02 + 4 * math.sqrt(0.02 / 20_000)


def test_calibration_allows_for_the_worst_of_unlike_sensors():
    tables = scenario("complete:4", thresholds="calibrated")
    tables["nodes"] = {"0": {"model": {"h0": {"mean": -1.5}, "h1": {"mean": 1.5}}}}
    b = float(thresholds(tables).b[0])
    settings = {"truth": "h0", "trials": 40_000, "test.thresholds": [b, b]}
    rates = [
        dsprt.simulate(tables | {"faults": [stuck(900, k)]}, settings).error_rate for k in (0, 1)
    ]
    assert max(rates) == pytest.approx(0.02, abs=4 * math.sqrt(0.02 / 40_000))


def test_with_too_many_kinds_of_sensor_the_proved_bound_stands_in():
    tables = scenario("ring:13", thresholds="calibrated")
    tables["nodes"] = {str(k): {"model": {"h1": {"mean": 0.5 + k / 10}}} for k in range(13)}
    found = thresholds(tables)
    assert (found.method, found.b[0]) == ("wald", pytest.approx(math.log(12 / 0.02)))
    assert "so many different models" in found.notes[0]


@pytest.mark.slow
def test_a_monitor_keeps_its_run_length_with_a_sensor_stuck_high():
    tables = scenario(faults=[stuck(900)], rule="cusum", arl=200, thresholds="calibrated")
    result = dsprt.simulate(tables, {"truth": "h0", "trials": 2000})
    assert 200 * (1 - 4 / math.sqrt(2000)) < result.mean_stopping_time < 240


def test_a_monitor_detects_with_one_stuck_low_after_another_has_recovered():
    def delay(*faults, tolerate=1):
        tables = scenario(faults=faults, rule="cusum", change_at=300, max_slots=500, arl=1e6)
        cusum = dsprt.simulate(tables, {"trials": 300, "test.tolerate": tolerate}).cusum
        return cusum.mean_detection_delay if cusum.detections > 0.99 * 5 * 300 else math.inf

    low = stuck(-50, slots=[200, 500])
    assert delay(low, tolerate=0) == math.inf
    assert delay(low) < 30
    for value in (-900, 900):
        assert delay(low, stuck(value, 1, slots=[20, 150])) == pytest.approx(delay(low), rel=0.1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"scheme": "ca"}, 'scheme ca mixes them. Use test.scheme = "sd"'),
        ({"scheme": "tree"}, "scheme tree mixes them"),
        (
            {"tolerate": 3},
            "at least 7 sensors, but there are only 5. Add sensors, or lower it to 2",
        ),
        ({"scheme": "local", "topology": "line:5"}, "under local, node 0 counts only 2"),
    ],
)
def test_what_cannot_be_tolerated_is_refused_with_the_mend(keys, words):
    with pytest.raises(dsprt.InputError, match=words):
        prepare(load(scenario(**keys)))


@pytest.mark.slow
def test_design_shows_the_cost_healthy_and_at_worst():
    tables = scenario()
    design = dsprt.design(tables)
    for faults, predicted in (([], design.nodes[0].t1), ([stuck(-900)], design.nodes[0].t1_worst)):
        result = dsprt.simulate(tables | {"faults": faults}, {"trials": 20_000})
        assert predicted == pytest.approx(result.by_node[0].mean_stopping_time, rel=0.025)
    assert design.without_tolerance.t1 < design.chosen.t1 < design.chosen.t1_worst
    printed = cli.dsprt("design", cli.scenario(**tables)).stdout
    assert "sd, tolerate 0" in printed
    assert "1 sensor stuck on the wrong side" in " ".join(printed.split())


@pytest.mark.slow
@pytest.mark.parametrize(("tolerate", "healthy", "worst"), [(1, 19.8, 25.1), (2, 26.8, 39.8)])
@pytest.mark.long
def test_on_the_first_network_of_the_paper(tolerate, healthy, worst):
    """The stopping times are those of an independent simulation, as node 0 sees them."""
    tables = {"test": {"scheme": "sd", "tolerate": tolerate, "thresholds": "calibrated"}}
    b, trials = float(thresholds(tables).b.mean()), 500_000
    settings = {"truth": "h0", "test.thresholds": [b, b]}
    found = dsprt.simulate(tables, settings | {"trials": 20_000})
    assert found.mean_stopping_time == pytest.approx(healthy, rel=0.05)
    tables["faults"] = [stuck(900, node) for node in range(tolerate)]
    found = dsprt.simulate(tables, settings | {"trials": trials})
    assert found.mean_stopping_time == pytest.approx(worst, rel=0.05)
    assert found.error_rate == pytest.approx(1e-3, abs=3.3 * math.sqrt(1e-3 / trials))
