"""Thresholds and their error rates, against closed forms, quadrature and plain counting."""

import math
from functools import cache, partial

import networkx as nx
import numpy as np
import pytest
from scipy import optimize, stats

from dsprt import InputError, simulate
from dsprt.experiment.preparation import prepare
from dsprt.scenario import load
from dsprt.simulation.faulty import FaultyNetwork
from dsprt.simulation.prediction import THOROUGH, stopping_times
from dsprt.thresholds.calibration import Estimates, calibrate, error_rates
from dsprt.thresholds.choice import check_method, choose_thresholds
from dsprt.thresholds.curve import Curves, Estimate
from dsprt.thresholds.cut_off import rates_of_decisions
from dsprt.thresholds.faulty import FaultyPaths
from dsprt.thresholds.llr_bound import llr_bound
from dsprt.thresholds.martingale import sum_rises
from dsprt.thresholds.mixture import Mixture
from dsprt.thresholds.paper import log_c_alpha
from dsprt.thresholds.patterns import Patterns
from dsprt.thresholds.rises import Bounds, curves_from
from dsprt.thresholds.run_length import RunLengths
from dsprt.thresholds.simulated import calibrate_by_simulation, simulated_error_rates
from dsprt.thresholds.symmetry import class_means, equivalent_nodes, is_symmetric

SHIFT = 1.2
"""Of each sensor's mean. Its LLR is Gaussian with this sd, and a mean of half its square."""
LINE = np.eye(3) - 0.5 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
"""The paper's W on a line of three."""
POISSON = {"family": "poisson", "h0": {"rate": 1.0}, "h1": {"rate": 2.5}}
CRASH = {"kind": "crash", "nodes": ["1"], "slots": [3, 3]}
LOSS = {"kind": "loss", "rate": 0.3}


def experiment_of(topology, settings=None, **test):
    tables = {"network": {"topology": topology}, "test": test}
    if "model" not in (settings := settings or {}):
        tables["model"] = {"h1": {"mean": SHIFT}}
    return prepare(load(tables, settings))


def walk(low, high, sd):
    """For a sum of Gaussian LLRs under h0: cells between two thresholds, and the law of a step."""
    edges = np.linspace(low, high, 121)
    starts = np.append((edges[1:] + edges[:-1]) / 2, 0.0)
    below = stats.norm.cdf(edges, starts[:, None] - sd**2 / 2, sd)
    return np.pad(np.diff(below), [(0, 0), (0, 1)]), below[:, 0], 1 - below[:, -1]


@cache
def exact_alpha(a, b, sd):
    """By Wald's integral equation."""
    moves, _, up = walk(-a, b, sd)
    return np.linalg.solve(np.eye(len(up)) - moves, up)[-1]


@cache
def exact_run_length(b, sd):
    """By Page's integral equation."""
    moves, down, _ = walk(0, b, sd)
    moves[:, -1] = down
    return np.linalg.solve(np.eye(len(down)) - moves, np.ones(len(down)))[-1]


def about(rate, paths, b):
    """Four standard errors, if no path has a weight above exp(-b). Counting has b = 0."""
    return pytest.approx(rate, abs=4 * math.sqrt(rate * (math.exp(-b) - rate) / paths))


def test_a_curve_is_the_mean_weight_of_the_paths_that_cross():
    rng, curves = np.random.default_rng(0), Curves(np.array([4.0, 8.0]))
    nodes, weights = rng.integers(2, size=200), rng.random(200)
    low, high = np.sort(rng.uniform(-1, 9, (2, 200)), axis=0)
    assert not curves.has_crossings(1)
    curves.add(nodes, low, high, weights)
    curves.paths = 200
    assert curves.has_crossings(1)
    for node, b in [(0, 0.002), (0, 1.0), (0, 4.0), (1, 3.0), (1, 8.0)]:
        terms = weights * (nodes == node) * (low < b) * (b <= high)
        error = stats.sem(terms, ddof=0) / terms.mean()
        assert curves.rate(node, b) == pytest.approx((terms.mean(), error))
    curves.add_shared(np.full(25, 3.0))
    assert curves.rate(1, 8.0)[1] == pytest.approx(math.hypot(error, 1 / 5))


@pytest.mark.parametrize("paths", [400, 40_000])
def test_a_threshold_allows_for_the_error_of_its_curve(paths):
    """The paths' heights are spread evenly, so that the rate at b is 1 - b."""
    curves = Curves(np.array([1.0]))
    curves.add(0, np.zeros(paths), (np.arange(paths) + 0.5) / paths, np.ones(paths))
    curves.paths, step = paths, max(1 / paths, 1 / 2000)

    def where(sigmas, excess):
        def over(b):
            return (1 - b) * (1 - excess) + sigmas * math.sqrt(b * (1 - b) / paths) - 0.2

        return max(0.8, optimize.brentq(over, 0.5, 1))

    assert curves.rough_threshold(0, 0.2) == pytest.approx(0.8, abs=step)
    assert curves.threshold(0, 0.2, False) == pytest.approx(where(2, 0.08), abs=step)
    assert curves.threshold(0, 0.2, True) == pytest.approx(where(3, 0), abs=step)


def test_a_discrete_threshold_lies_just_above_a_height_that_is_reached_too_often():
    curves = Curves(np.array([2.0]))
    curves.add(0, np.zeros(2), np.array([1.0, 1.5]), np.array([0.5, 0.01]))
    curves.paths = 1
    assert 1 < curves.threshold(0, 0.1, True) == curves.rough_threshold(0, 0.1) < 1.0015
    assert 0 < curves.threshold(0, 0.9, True) == curves.rough_threshold(0, 0.9) < 0.0015
    assert curves.rate(0, 1.8) == (0, math.inf)


@pytest.mark.parametrize("t0", [None, 2])
@pytest.mark.parametrize("q", [1, 3])
def test_the_paper_s_constant_is_its_series(q, t0):
    experiment = experiment_of("line:3", {"nodes.0.model": POISSON}, q=q)
    thetas = np.array([3 * np.linalg.matrix_power(LINE, q * j) for j in range(1, (t0 or 60) + 1)])
    counts, shifts = thetas[..., 0], thetas[..., 1:]
    terms = 2.5**counts - 1 - 1.5 * counts + (SHIFT**2 / 2 * shifts * (shifts - 1)).sum(axis=2)
    assert log_c_alpha(experiment, t0) == pytest.approx(terms.sum(axis=0), abs=1e-7)


@pytest.mark.parametrize(
    ("topology", "settings", "marked"),
    [
        ("line:5", {}, []),
        ("small-world:7,1", {}, []),
        ("ring:6", {}, []),
        ("ring:6", {"nodes.2.model": POISSON}, [2]),
        ("ring:6", {"faults": [CRASH]}, [1]),
        ("ring:6", {"faults": [LOSS | {"links": [["2", "3"]]}]}, [2, 3]),
    ],
)
def test_nodes_are_equivalent_if_a_symmetry_swaps_them(topology, settings, marked):
    experiment = experiment_of(topology, settings)
    graph, size = nx.Graph(experiment.graph.edges), len(experiment.graph)
    symmetries = nx.isomorphism.GraphMatcher(graph, graph).isomorphisms_iter()
    symmetries = [of for of in symmetries if {of[node] for node in marked} == set(marked)]
    orbits = [sorted({of[node] for of in symmetries}) for node in range(size)]
    representatives, class_of = equivalent_nodes(experiment)
    assert representatives[class_of].tolist() == [orbit[0] for orbit in orbits]
    values = 2.0 ** np.arange(size)
    assert class_means(experiment, values) == pytest.approx([values[of].mean() for of in orbits])


def test_a_shift_is_symmetric_and_a_count_is_not():
    laws = experiment_of("line:2", {"nodes.1.model": POISSON}).laws
    assert [is_symmetric(of) for of in (laws[:1], laws, [])] == [True, False, False]


def test_given_thresholds_and_wald_s_and_the_paper_s():
    def chosen(**test):
        method, a, b, notes = choose_thresholds(experiment_of("line:3", alpha=0.01, **test))
        assert notes == []
        return method, pytest.approx(a), pytest.approx(b)

    ones, powers = np.ones(3), np.array([np.linalg.matrix_power(LINE, j) for j in range(1, 60)])
    log_c = SHIFT**2 / 2 * ((3 * powers - 1) ** 2).sum(axis=(0, 2))
    a, b = math.log(1000) * ones, math.log(100) * ones
    assert chosen(thresholds=[2, 3]) == ("given", 2 * ones, 3 * ones)
    assert chosen(scheme="sd") == ("wald", a, b)
    assert chosen(scheme="tree", thresholds="paper") == ("wald", a, b)
    assert chosen(scheme="sd", rule="cusum", arl=100) == ("wald", np.inf * ones, b)
    assert chosen(thresholds="paper") == ("paper", a + log_c, b + log_c)


@pytest.mark.parametrize(
    ("test", "settings", "part"),
    [
        ({"thresholds": "paper", "rule": "cusum"}, {}, "none for cusum"),
        ({"alpha": 1e-16}, {}, "at least the limit"),
        ({"alpha": 0.25, "beta": 0.75}, {}, "less than 1"),
        ({"scheme": "sd", "thresholds": "calibrated", "beta": 1e-16}, {}, "at least the limit"),
        ({"alpha": 1e-15, "beta": 0.9}, {}, None),
        ({"alpha": 1e-16, "thresholds": "paper"}, {}, None),
        ({"alpha": 1e-16, "rule": "cusum"}, {}, None),
        ({"alpha": 1e-16, "scheme": "sd"}, {}, None),
    ],
)
def test_a_method_that_cannot_serve_is_refused(test, settings, part):
    experiment = experiment_of("line:2", settings, **test)
    if part:
        with pytest.raises(InputError, match=part):
            check_method(experiment)
    else:
        assert check_method(experiment) is None


@pytest.mark.parametrize(
    ("test", "fault", "part"),
    [
        ({"scheme": "sd"}, CRASH, "twice the target"),
        ({"scheme": "sd"}, LOSS, None),
        ({"scheme": "sd", "rule": "cusum"}, CRASH, None),
        ({"scheme": "sd", "thresholds": [3, 3]}, CRASH, None),
        ({"thresholds": "paper"}, LOSS, "do not allow for the planned loss"),
    ],
)
def test_faults_that_thresholds_do_not_cover_are_named(test, fault, part):
    notes = choose_thresholds(experiment_of("line:3", {"faults": [fault]}, **test)).notes
    assert [part in note for note in notes] == [True] * bool(part)


def test_estimates_that_are_rough_or_only_bounds_say_so():
    def warnings(rate, error):
        return Estimates([(Estimate(3, 0.1, 0.01), Estimate(4, rate, error))]).warnings()

    assert warnings(0.1, 0.05) == warnings(0, math.inf) == []
    assert ["within 30%" in text for text in warnings(0.1, 0.3)] == [True]
    assert ["Chernoff" in text for text in warnings(0.1, math.nan)] == [True]


def test_a_consensus_monitor_s_llrs_are_bounded_so_that_it_settles_in_40_slots():
    """What an LLR at the bound leaves between the nodes is half of b and one slot's drift."""
    b, settings = np.full(8, 9.0), {"trials": 0, "source": {"kind": "file", "path": "sensor"}}
    experiment = experiment_of("line:8", settings, rule="cusum", q=2)
    left = np.abs(8 * np.linalg.matrix_power(experiment.wiring.mixing(), 80) - 1).max()
    assert llr_bound(experiment, np.inf * b, b) * left == pytest.approx((9 + 4 * SHIFT**2) / 2)


@pytest.mark.parametrize(("shift", "bound"), [(1.0, 1e4), (20.0, 100 * 3 * 20**2 / 2)])
def test_other_llrs_are_bounded_far_above_the_network_s_drift(shift, bound):
    experiment = experiment_of("line:3", {"model.h1.mean": shift})
    assert llr_bound(experiment, np.ones(3), np.ones(3)) == pytest.approx(bound)


FAULTS = [LOSS, CRASH, {"kind": "pause", "nodes": ["2"], "slots": [5, 6]}]
TURNING = [[0.5, 0.4, 0.1], [0.1, 0.5, 0.4], [0.4, 0.1, 0.5]]


@pytest.mark.parametrize("test", [{"thresholds": [9, 9], "q": 2}, {"weights": TURNING}])
def test_a_pattern_s_coefficients_give_the_statistic_of_the_network(test):
    experiment = experiment_of("ring:3", {"faults": FAULTS}, **test)
    experiment = experiment.with_thresholds(np.array([2.0, 3, 4]), np.full(3, 9.0))
    lengths, rng = np.repeat([9, 8, 7, 4, 2], 6), np.random.default_rng(0)
    llrs, paths = rng.normal(size=(9, 3, 30)), np.arange(30)
    network, patterns = FaultyNetwork(experiment, 5, paths), Patterns(experiment, lengths, 5)
    history = np.array([network.step(drawn, slot) for slot, drawn in enumerate(llrs, 1)])
    alive = [drawn[:, lengths >= slot] for slot, drawn in enumerate(llrs, 1)]
    for node in range(3):
        terms = zip(patterns.coefficients(node), alive, strict=True)
        total = sum(np.pad((c * s).sum(axis=0), (0, 30 - s.shape[1])) for c, s in terms)
        assert total == pytest.approx(history[lengths - 1, node, paths])
    for found, expected in zip(patterns.statistics(0, paths, iter(alive)), history, strict=True):
        assert found == pytest.approx(expected[0, : len(found)])


def test_the_safe_threshold_is_where_chernoff_s_bounds_add_up_to_the_target():
    """Slots that hardly matter, and the grid of tilts, each cost less than 1% of the threshold."""
    rows = np.array([3 * np.linalg.matrix_power(LINE, j)[2] for j in range(1, 200)])
    fall, variance = SHIFT**2 * np.cumsum([rows.sum(axis=1) / 2, (rows**2).sum(axis=1)], axis=1)
    b = optimize.brentq(lambda b: np.exp(-((b + fall) ** 2) / 2 / variance).sum() - 1e-4, 1, 99)
    assert Mixture(experiment_of("line:3"), 2).bound(1e-4) == pytest.approx(b, rel=0.01)


@cache
def counted_alpha(is_poisson, has_faults):
    """Of node 2 on a line of three, at thresholds of 2 and 3, in 60,000 plain trials."""
    rng, is_open, alarms = np.random.default_rng(1), np.ones(60_000, dtype=bool), 0
    network = FaultyNetwork(sampled_line(is_poisson, has_faults), 1, np.arange(60_000))
    for slot in range(1, 200):
        shape = (3, len(is_open))
        llrs = rng.normal(-(SHIFT**2) / 2, SHIFT, shape)
        if is_poisson:
            llrs[0] = rng.poisson(1.0, shape[1]) * math.log(2.5) - 1.5
        statistic = network.step(0.8 * llrs, slot)[2]
        alarms += (statistic >= 3).sum()
        if not (is_open := (statistic > -2) & (statistic < 3)).any():
            break
        network.keep(np.flatnonzero(is_open))
        is_open = is_open[is_open]
    return alarms / 60_000


def sampled_line(is_poisson, has_faults):
    settings = {"model.weight": 0.8, "faults": [LOSS, CRASH] if has_faults else []}
    if is_poisson:
        settings["nodes.0.model"] = POISSON | {"weight": 0.8}
    return experiment_of("line:3", settings, thresholds=[2, 3])


@pytest.mark.parametrize("has_faults", [False, True])
@pytest.mark.parametrize("is_poisson", [False, True])
def test_importance_sampling_of_consensus_agrees_with_counting(is_poisson, has_faults):
    """It must be at least as sharp as counting its own paths would be."""
    sampler = (FaultyPaths if has_faults else Mixture)(sampled_line(is_poisson, has_faults), 2)
    curves = Curves(np.array([6.0]))
    sampler.sample(2.0, 3.0, 12_000, np.random.default_rng(0), curves)
    assert curves.rate(0, 3.0)[0] == about(counted_alpha(is_poisson, has_faults), 10_000, b=0)


@pytest.mark.parametrize("weight", [1, 0.5])
def test_the_rates_of_a_sum_solve_wald_s_equation(weight):
    experiment = experiment_of("line:2", {"model.weight": weight}, scheme="sd")
    a, top = np.array([1.0, 2.0]), np.array([4.0, 3.0])
    bounds = Bounds(-weight * a, weight * top, 0 * top)
    curves = curves_from(experiment, bounds.top, 5000, partial(sum_rises, experiment, bounds, 0))
    for node, b in [(0, 1.0), (0, 4.0), (1, 3.0)]:
        expected = exact_alpha(a[node], b, SHIFT * 2**0.5)
        assert curves.rate(node, weight * b)[0] == about(expected, 5000, b)


def exact_rates(thresholds):
    """Beta and alpha on two nodes, where every scheme has the sum of all LLRs."""
    a, b = thresholds
    return np.array([exact_alpha(b, a, SHIFT * 2**0.5), exact_alpha(a, b, SHIFT * 2**0.5)])


@pytest.mark.parametrize("thresholds", [(2.0, 5.0), (3.0, 3.0)])
@pytest.mark.parametrize(("scheme", "error"), [("sd", 0.015), ("ca", 0.015), ("any", 0.1)])
def test_error_rates_solve_wald_s_equation(scheme, error, thresholds):
    """`error` is the standard error that each method is to reach."""
    a, b = np.outer(thresholds, np.ones(2))
    if scheme == "any":
        found = Estimates(simulated_error_rates(experiment_of("line:2", scheme="sd"), a, b))
    else:
        found = error_rates(experiment_of("line:2", scheme=scheme), a, b)
    assert (found.thresholds == [a, b]).all()
    for rates in found.rates.T:
        assert rates == pytest.approx(exact_rates(thresholds), rel=3 * error)


@pytest.mark.parametrize("targets", [(0.1, 0.004), (0.01, 0.01)])
@pytest.mark.parametrize(("scheme", "error"), [("sd", 0.015), ("ca", 0.015), ("any", 0.05)])
def test_calibrated_thresholds_give_the_targets_exact_rates(scheme, error, targets):
    beta, alpha = targets
    if scheme == "any":
        found = Estimates(
            calibrate_by_simulation(experiment_of("line:2", scheme="sd"), alpha, beta)
        )
    else:
        found = calibrate(experiment_of("line:2", scheme=scheme), alpha, beta)
    for thresholds in found.thresholds.T:
        assert exact_rates(thresholds) == pytest.approx(targets, rel=4 * error)


def test_where_trials_are_cut_off_the_rate_is_a_share_of_the_decisions():
    """After one slot, only an LLR beyond a threshold has decided."""
    experiment = experiment_of("line:1", scheme="sd", max_slots=1)
    found = rates_of_decisions(experiment, np.array([0.5]), np.array([1.0])).rates[:, 0]
    llr = stats.norm(-(SHIFT**2) / 2, SHIFT)
    expected = [llr.sf(x) / (llr.sf(x) + llr.cdf(-y)) for x, y in [(0.5, 1.0), (1.0, 0.5)]]
    assert found == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("truth", [0, 1])
@pytest.mark.parametrize("weight", [1, 0.5])
def test_stopping_times_with_a_control_variate_solve_wald_s_equation(truth, weight):
    """They must be as accurate as the mean of 60,000 trials, whose times have an sd below 3.5."""
    a, b = np.full(2, 3.0), np.full(2, 5.0)
    experiment = experiment_of("line:2", {"model.weight": weight}, scheme="sd")
    moves, _, _ = walk(*((-5, 3) if truth else (-3, 5)), SHIFT * 2**0.5)
    exact = np.linalg.solve(np.eye(len(moves)) - moves, np.ones(len(moves)))[-1]
    found = stopping_times(experiment, (weight * a, weight * b), truth, THOROUGH)
    assert found == pytest.approx([exact] * 2, abs=4 * 3.5 / 60_000**0.5)


def test_the_control_variate_allows_for_lags():
    scenario = {"network": {"topology": "line:6"}, "test": {"scheme": "sd", "thresholds": [5, 5]}}
    times = simulate(scenario, {"trials": 40_000}, records=True).records["stopping_time"]
    times, five = times.reshape(-1, 6), np.full(6, 5.0)
    found = stopping_times(prepare(load(scenario)), (five, five), 1, THOROUGH)
    error = times.std() * (1 / 40_000 + 1 / 60_000) ** 0.5
    assert found == pytest.approx(times.mean(axis=0), abs=4 * error)


def test_run_lengths_solve_page_s_equation():
    """There are 400 paths, and a measured run length rests on 200 alarms at the least."""
    lengths = RunLengths(experiment_of("line:1", scheme="sd", rule="cusum"), 60, 0, effort=0.0)
    for b in (1.0, 2.5):
        assert lengths.run_length(0, b) == pytest.approx(exact_run_length(b, SHIFT), rel=3 / 20)
    assert 60 * (1 - 2 / 20) < exact_run_length(lengths.threshold(0, 60), SHIFT) < 60 * (1 + 4 / 20)
    assert 600 < lengths.reach(0) < 1200
    assert 0.8e4 < exact_run_length(lengths.threshold(0, 1e4), SHIFT) < 3e4
    assert lengths.run_length(0, 7.0) == pytest.approx(exact_run_length(7.0, SHIFT), rel=0.4)


def test_given_thresholds_are_kept_as_they_are():
    _, a, b, _ = choose_thresholds(experiment_of("line:2", thresholds=[2.5, 3.25]))
    assert (a.tolist(), b.tolist()) == ([2.5] * 2, [3.25] * 2)


def test_chosen_thresholds_are_each_node_s_own():
    """With `local`, the ends of a line of three add two sensors, and its middle all three."""
    test = {"scheme": "local", "thresholds": "calibrated", "alpha": 0.01, "beta": 0.01}
    method, a, b, notes = choose_thresholds(experiment_of("line:3", **test))
    assert (method, notes) == ("calibrated", [])
    rates = [exact_alpha(a[k], b[k], SHIFT * sensors**0.5) for k, sensors in enumerate([2, 3, 2])]
    assert rates == pytest.approx([0.01] * 3, rel=4 * 0.015)


@pytest.mark.parametrize(
    "fault",
    [{"kind": "cut"}, {"kind": "delay", "time": "50ms", "jitter": "10ms"}],
    ids=lambda fault: fault["kind"],
)
def test_consensus_nodes_that_never_hear_each_other_get_wald_s_thresholds(fault):
    experiment = experiment_of("line:2", {"faults": [fault], "clock.period": "20ms"})
    found = calibrate(experiment, 0.01, 0.1).thresholds
    assert found == pytest.approx(np.log([[10, 10], [100, 100]]))


def test_only_a_consensus_monitor_has_its_bound_lowered():
    """Elsewhere it is 100 times the larger divergence of each sensor, or of the thresholds."""
    model, b = POISSON | {"h1": {"rate": 50.0}}, np.full(8, 500.0)
    experiment = experiment_of("line:8", {"model": model})
    assert llr_bound(experiment, b, b) == pytest.approx(100 * 8 * (50 * math.log(50) - 49))
    settings = {"model": {"family": "llr"}, "source": {"kind": "file", "path": "sensor"}}
    experiment = experiment_of("line:8", settings, scheme="sd")
    assert llr_bound(experiment, b / 2, b) == llr_bound(experiment, b, b / 2) == 100 * 500


def test_a_fault_that_passes_is_calibrated_for_its_share_of_the_run():
    """While cut off, a node has one sensor, and otherwise two. It takes the higher threshold.

    The cut lasts a tenth of the run length, which is too long for any allowance.
    """
    cut = {"kind": "cut", "slots": [4, 5]}
    test = {"scheme": "sd", "rule": "cusum", "arl": 20, "thresholds": "calibrated"}
    _, _, b, notes = choose_thresholds(experiment_of("line:2", {"faults": [cut]}, **test))
    shortest = [min(exact_run_length(x, SHIFT * n**0.5) for n in (1, 2)) for x in b]
    assert (shortest, notes) == (pytest.approx([20, 20], rel=0.04), [])
