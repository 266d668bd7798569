"""Each family against SciPy, and against its own definitions."""

import math

import numpy as np
import pytest
from scipy import stats

from dsprt.common import streams
from dsprt.inputs.scenario import ModelSpec, load
from dsprt.pipeline.sensing.conversion import MISSING, USUAL, WILD, Converter, Sensing
from dsprt.pipeline.sensing.sampler import SyntheticSource

CASES = {
    "shift": ("gaussian", {"mean": 1.0, "sd": 2.0}, {"mean": 2.0, "sd": 2.0}),
    "spread": ("gaussian", {"mean": 0.0}, {"mean": 0.3, "sd": 1.2}),
    "laplace": ("laplace", {"mean": 0.0}, {"mean": 0.7}),
    "laplace downwards": ("laplace", {"mean": 1.0, "scale": 2.0}, {"mean": 0.0, "scale": 2.0}),
    "laplace spread": ("laplace", {"mean": 0.0}, {"mean": -0.4, "scale": 1.2}),
    "bernoulli": ("bernoulli", {"p": 0.2}, {"p": 0.4}),
    "poisson": ("poisson", {"rate": 3.0}, {"rate": 4.0}),
    "exponential": ("exponential", {"rate": 1.0}, {"rate": 1.3}),
    "histogram": ("histogram", {"edges": [0, 1], "p": [5, 3, 2]}, {"p": [2, 3, 5]}),
}
LOG_DENSITIES = {
    "gaussian": lambda x, law: stats.norm.logpdf(x, law.mean, law.sd),
    "laplace": lambda x, law: stats.laplace.logpdf(x, law.mean, law.scale),
    "bernoulli": lambda x, law: stats.bernoulli.logpmf(x, law.p),
    "poisson": lambda x, law: stats.poisson.logpmf(x, law.rate),
    "exponential": lambda x, law: stats.expon.logpdf(x, scale=1 / law.rate),
    "histogram": lambda x, law: np.log(np.array(law.p)[np.digitize(x, law.edges)] / 10),
}
BITS = streams.bits(streams.keys(7, 0, [0], [1]), np.arange(200_000))[0]


@pytest.fixture(params=CASES)
def spec(request):
    family, h0, h1 = CASES[request.param]
    return ModelSpec(family=family, h0=h0, h1=h1)


def llrs_of(model, readings):
    return Converter(Sensing(model)).many(readings)[0]


def assert_mean(values, expected):
    assert values.mean() == pytest.approx(expected, abs=4 * values.std() / math.sqrt(len(values)))


def test_llr_is_the_log_of_the_density_ratio(spec):
    model, log_density = spec.build(), LOG_DENSITIES[spec.family]
    readings = model.h1.draw(BITS[:500])
    expected = log_density(readings, model.h1) - log_density(readings, model.h0)
    assert llrs_of(model, readings) == pytest.approx(expected, abs=1e-12)
    one_by_one = [Converter(Sensing(model)).one(reading) for reading in readings.tolist()]
    assert one_by_one == [(llr, USUAL) for llr in llrs_of(model, readings).tolist()]


def test_draws_have_the_stated_divergence_and_mgf(spec):
    model = spec.build()
    assert_mean(llrs_of(model, model.h1.draw(BITS)), model.divergence(1))
    llrs = llrs_of(model, model.h0.draw(BITS))
    assert_mean(-llrs, model.divergence(0))
    for theta in (-0.3, 0.5, 1.0):
        assert_mean(np.exp(theta * llrs), math.exp(model.log_mgf(np.array([theta]))[0]))


@pytest.mark.parametrize("theta", [-0.4, 0.5, 1.6])
def test_tilted_llrs_have_the_slope_of_the_log_mgf_for_their_mean(spec, theta):
    model, which = spec.build(), np.ones(100_000, dtype=np.int64)
    llrs = model.tilted_llrs(np.array([[0.0, theta]]), which, np.random.default_rng(0))[0]
    assert_mean(llrs, np.diff(model.log_mgf(np.array([theta - 1e-5, theta + 1e-5])))[0] / 2e-5)


@pytest.mark.parametrize("reading", [math.nan, math.inf, -math.inf])
def test_what_is_not_finite_is_missing(spec, reading):
    assert Converter(Sensing(spec.build())).one(reading) == (0, MISSING)


@pytest.mark.parametrize("reading", [4294967295, 3.4e38, -3.4e38, 1e300, -1.7e308])
def test_a_reading_of_any_finite_size_is_bounded_and_keeps_its_side(spec, reading):
    model = spec.build()
    llr, kind = Converter(Sensing(model)).one(reading)
    assert kind == (WILD if model.h0.allows(reading) else MISSING)
    if kind == WILD:
        moderate = llrs_of(model, np.array([math.copysign(100, reading)]))[0]
        assert 1 - 1e-12 <= llr / moderate <= 1e4 / abs(moderate)


def test_valid_readings_include_both_ends():
    converter = Converter(Sensing(ModelSpec().build(), valid=(-2, 3)))
    kinds = [converter.one(reading)[1] for reading in (-2.01, -2.0, 3.0, 3.01, 1e30)]
    assert kinds == [MISSING, USUAL, USUAL, MISSING, MISSING]


@pytest.mark.parametrize(
    ("case", "reading"), [("bernoulli", 2), ("poisson", 0.5), ("exponential", -1)]
)
def test_what_is_outside_the_support_is_missing(case, reading):
    family, h0, h1 = CASES[case]
    assert Converter(Sensing(ModelSpec(family=family, h0=h0, h1=h1).build())).one(reading) == (
        0,
        MISSING,
    )


def test_gaussian_draws_are_gaussian():
    assert stats.kstest(ModelSpec().build().h0.draw(BITS), "norm").pvalue > 0.01


@pytest.mark.parametrize(
    "model",
    [
        {"h0": {"mean": 20, "sd": 2}},
        {"family": "laplace", "h0": {"mean": -3, "scale": 2}},
        {"family": "exponential", "h0": {"rate": 4}, "h1": {"rate": 1}},
        {"h0": {"mean": 2}, "ar": [0.9]},
        {"h0": {"mean": 2}, "ar": [1.2, -0.5], "change": "any"},
    ],
)
def test_the_normal_range_holds_the_share_of_readings_that_it_says(model):
    hypotheses, count = load({"model": model, "test": {"rule": "cusum"}}).model.build(), 40_000
    source = SyntheticSource(hypotheses, streams.keys(1, 0, [0], np.arange(count))[0])
    for slot in range(1, 101):
        readings = source.draw(slot, 0)
    low, high = hypotheses.normal_range()
    outside = np.count_nonzero((readings < low) | (readings > high))
    assert outside == pytest.approx(0.0027 * count, abs=4 * (0.0027 * count) ** 0.5)


def test_a_random_walk_has_no_normal_range():
    assert load({"model": {"ar": [1.0]}}).model.build().normal_range() is None
