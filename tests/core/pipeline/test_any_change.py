"""model.change = "any": sensors may change by any amount, in either direction."""

import math

import numpy as np
import pytest

import dsprt
from dsprt.common import streams
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt.pipeline.sensing.rows import RowConverter
from dsprt.pipeline.sensing.sampler import SyntheticSource
from dsprt.planning.thresholds.choice import choose_thresholds
from support import cli

FAMILIES = {
    "gaussian": ({"mean": 20, "sd": 2}, {"mean": 17}),
    "laplace": ({"mean": 0}, {"scale": 4}),
    "bernoulli": ({"p": 0.05}, {"p": 0.6}),
    "poisson": ({"rate": 9}, {"rate": 4}),
    "exponential": ({"rate": 1}, {"rate": 0.2}),
    "histogram": ({"edges": [0, 1, 2], "p": [1, 6, 6, 1]}, {"p": [0.1, 1, 3, 9]}),
}


def monitor(topology="ring:12,2", model=None, **test):
    return {
        "network": {"topology": topology},
        "test": {"scheme": "sd", "rule": "cusum", "arl": 2000} | test,
        "model": {"change": "any", "h1": {"mean": 0}} | (model or {}),
    }


def shifted(sensors, by):
    return {"nodes": {str(node): {"model": {"h1": {"mean": by}}} for node in range(sensors)}}


def run_length(scenario, trials, slots):
    """With the count of independent false alarms that it rests on."""
    settings = {"truth": "h0", "trials": trials, "test.max_slots": slots}
    found = dsprt.simulate(scenario, settings)
    return found.cusum.mean_slots_between_false_alarms, found.cusum.false_alarms / found.nodes


def drawn_llrs(model, hypothesis, trials, slots):
    hypotheses = load(monitor(model=None) | {"model": {"change": "any"} | model}).model.build()
    source = SyntheticSource(hypotheses, streams.keys(5, 0, [0], np.arange(trials))[0])
    convert = Converter(Sensing(hypotheses)).many
    return np.array([convert(source.draw(slot, hypothesis))[0] for slot in range(1, slots + 1)])


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gives_a_likelihood_ratio_that_sees_a_change(family):
    model = dict(zip(("h0", "h1"), FAMILIES[family], strict=True), family=family)
    quiet = drawn_llrs(model, 0, 4000, 50)
    ratios = np.exp(quiet)
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / math.sqrt(ratios.size))
    assert -0.01 < quiet.mean() < 0
    assert drawn_llrs(model, 1, 100, 50).sum(axis=0).mean() > 15


def test_the_llr_is_the_log_ratio_of_the_hidden_state_model():
    """Worked out over all paths of the hidden state, for three readings."""
    x, laws = [0.3, 2.5, -1.0], [(0, 1), *((m * s, 1) for m in (0.5, 1, 2, 4) for s in (1, -1))]
    mean, sd = np.array([*laws, (0, 3)]).T
    moves = 0.99 * np.eye(10)
    moves[0, 1:], moves[1:, 0] = 0.01 / 9, 0.01
    r = [np.exp(reading**2 / 2 - ((reading - mean) / sd) ** 2 / 2) / sd for reading in x]
    exact = np.einsum("i,i,ij,j,jk,k", moves[0], r[0], moves, r[1], moves, r[2])
    convert = Converter(Sensing(load(monitor()).model.build())).one
    assert sum(convert(reading)[0] for reading in x) == pytest.approx(math.log(exact))


def test_a_mean_within_the_wander_is_no_change_and_a_spike_is_capped():
    near = {"h1": {"mean": 0.6}}
    assert drawn_llrs(near, 1, 50, 300).sum(axis=0).mean() > 30
    assert drawn_llrs(near | {"wander": 0.6}, 1, 50, 300).sum(axis=0).mean() < 0
    far = {"h1": {"mean": 50}}
    assert drawn_llrs(far, 1, 1, 1).item() > 400
    assert 3.9 < drawn_llrs(far | {"cap": 4}, 1, 1, 9).max() <= 4


def test_with_a_cap_a_jump_that_lasts_counts_for_more_than_a_spike():
    def evidence(readings):
        model = load(monitor(model={"ar": [1.0], "cap": 4})).model.build()
        convert = Converter(Sensing(model)).one
        return np.cumsum([convert(reading)[0] for reading in readings]).max()

    assert evidence([0] * 5 + [1e3] + [0] * 30) < 1
    assert 20 < evidence([0] * 5 + [1e3] * 31) < 40


@pytest.mark.parametrize("model", [{}, {"ar": [0.6, 0.3], "cap": 4, "wander": 0.2}])
def test_rows_converted_in_bulk_give_the_llrs_of_single_readings(model):
    rng = np.random.default_rng(6)
    readings = rng.standard_t(3, (3, 300)) + 9 * (np.arange(300) > 200)
    readings[rng.random(readings.shape) < 0.05], readings[:, 70] = np.nan, 1e38
    tables = [monitor(model=model), {"model": {"ar": [0.5, 0.1]}}, {}]
    sensors = [Sensing(load(table).model.build(), valid=(-5, 1e40)) for table in tables]
    bulk = RowConverter(sensors)
    parts = [bulk.convert(part) for part in np.array_split(readings, 7, axis=1)]
    for sensor, own, *found in zip(sensors, readings, *np.concatenate(parts, axis=2), strict=True):
        convert = Converter(sensor).one
        assert pytest.approx(np.array([convert(x) for x in own]), abs=1e-9) == np.array(found).T


@pytest.fixture(scope="module")
def calibrated():
    return choose_thresholds(prepare(load(monitor(thresholds="calibrated")))).b


@pytest.mark.slow
def test_calibration_delivers_its_run_length(calibrated):
    b = calibrated.mean()
    length, alarms = run_length(monitor(thresholds=[b, b]), 750, 2000)
    assert alarms > 400  # So the sampling error is below 5%.
    assert 1700 < length < 2600


@pytest.mark.parametrize(
    ("sensors", "by", "fusion_centre"),
    [(1, 1, 22.9), (1, 3, 3.2), (2, 1, 13.5), (4, 1, 7.4), (12, 1, 3.2), (4, -0.5, 26.0)],
)
def test_it_is_nearly_as_quick_as_a_fusion_centre(calibrated, sensors, by, fusion_centre):
    """The centre runs the mixture rule of Xie and Siegmund (arXiv:1207.2386), with p0 = 0.3."""
    b = calibrated.mean()
    scenario = monitor(thresholds=[b, b], change_at=101) | shifted(sensors, by) | {"trials": 400}
    assert dsprt.simulate(scenario).cusum.mean_detection_delay <= 1.25 * fusion_centre + 2


@pytest.mark.parametrize(
    "changes",
    [
        {"faults": [{"kind": "loss", "rate": 0.3}]},
        {"faults": [{"kind": "dropout", "rate": 0.5}], "model": {"change": "any", "ar": [0.9]}},
    ],
)
def test_walds_threshold_keeps_the_run_length(changes):
    length, alarms = run_length(monitor("ring:5", arl=20) | changes, 200, 500)
    assert alarms > 30
    assert length >= 20


@pytest.mark.parametrize("scheme", ["ca", "tree", "local", "central"])
def test_every_scheme_sees_one_sensor_fall(scheme):
    scenario = monitor("ring:3", scheme=scheme, arl=100, change_at=20) | shifted(1, -2)
    assert dsprt.simulate(scenario | {"trials": 200}).cusum.mean_detection_delay < 12


def test_tolerate_outvotes_a_stuck_sensor_and_sees_a_change_in_two():
    stuck = {"faults": [{"kind": "stuck", "value": 50, "nodes": ["4"]}], "trials": 50}
    scenario = monitor("ring:5", tolerate=1, change_at=200) | shifted(2, 2) | stuck
    found = dsprt.simulate(scenario).cusum
    assert found.false_alarms <= 25  # One trial in ten, as arl allows.
    assert found.mean_detection_delay < 10


@pytest.mark.slow
@pytest.mark.long
def test_design_gives_the_run_length_even_without_an_h1():
    found = dsprt.design(monitor("ring:3", arl=50))
    assert (found.chosen.t1, found.chosen.t0 > 50) == (None, True)
    assert any("For a delay" in warning for warning in found.warnings)
    assert any("never change" in warning for warning in found.warnings)
    assert 2 < dsprt.design(monitor("ring:3", arl=50) | shifted(1, 2)).chosen.t1 < 9


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sd", "ca"])
def test_live_nodes_raise_the_simulators_alarms(scheme):
    faults = [
        {"kind": "dropout", "rate": 0.2},
        {"kind": "loss", "rate": 0.2},
        {"kind": "crash", "nodes": ["1"], "slots": [5, 6]},
        {"kind": "pause", "nodes": ["2"], "slots": [8, 14]},
    ]
    tables = monitor("ring:4", {"ar": [0.7]}, scheme=scheme, thresholds=[6, 6], change_at=12)
    file = cli.scenario(trials=2, faults=faults, **tables, **shifted(2, 1))
    for command in ("run", "simulate"):
        cli.dsprt(command, file, "--out", command)
    assert cli.records("run") == cli.records("simulate")
    assert "Mean LLR" in cli.dsprt("probe", file, "--id", "0", "--count", 30).stdout


def test_a_node_of_another_family_inherits_it_if_it_can():
    nodes = {"0": {"model": {"family": "poisson", "h0": {"rate": 2}}}}
    nodes["1"] = {"model": {"family": "llr"}, "source": {"kind": "file", "path": "v"}}
    scenario = load(monitor() | {"nodes": nodes})
    assert [bool(scenario.sensor(name).model.change) for name in "012"] == [True, False, True]


@pytest.mark.parametrize(
    ("settings", "part"),
    [
        ({"test.rule": "sprt"}, 'Set test.rule = "cusum"'),
        ({"model.change": "up"}, 'one of "any"'),
        ({"model.family": "llr"}, "no built-in law"),
    ],
)
def test_a_mistake_is_named(settings, part):
    with pytest.raises(dsprt.InputError, match=part):
        load(monitor(), settings)


def test_after_a_gap_the_llr_does_not_depend_on_the_sensor_s_level():
    """A level of 50 with a weight of 0.8 is a residual's mean of 10."""
    readings = np.random.default_rng(0).normal(size=60)
    readings[[20, 31, 32]] = np.nan

    def llrs(level):
        model = {"h0": {"mean": 0.2 * level}, "ar": [0.8]}
        convert = Converter(Sensing(load(monitor(model=model)).model.build())).one
        return [convert(reading + level)[0] for reading in readings]

    assert llrs(50)[5:] == pytest.approx(llrs(0)[5:], abs=1e-3)
