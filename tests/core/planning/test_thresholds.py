"""Which thresholds a scenario gets, and what is said of them."""

import math

import networkx as nx
import numpy as np
import pytest

from dsprt import InputError
from dsprt.planning.thresholds.calibration import calibrate
from dsprt.planning.thresholds.choice import check_method, choose_thresholds
from dsprt.planning.thresholds.estimates import Estimate, Estimates
from dsprt.planning.thresholds.paper import log_c_alpha
from dsprt.planning.thresholds.symmetry import class_means, equivalent_nodes, is_symmetric
from support.exact import (
    CRASH,
    LINE,
    LOSS,
    POISSON,
    SHIFT,
    exact_alpha,
    exact_run_length,
    experiment_of,
)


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
    symmetries = [image for image in symmetries if {image[node] for node in marked} == set(marked)]
    orbits = [sorted({image[node] for image in symmetries}) for node in range(size)]
    representatives, class_of = equivalent_nodes(experiment)
    assert representatives[class_of].tolist() == [orbit[0] for orbit in orbits]
    values = 2.0 ** np.arange(size)
    assert class_means(experiment, values) == pytest.approx(
        [values[orbit].mean() for orbit in orbits]
    )


def test_a_shift_is_symmetric_and_a_count_is_not():
    laws = experiment_of("line:2", {"nodes.1.model": POISSON}).laws
    assert [is_symmetric(models) for models in (laws[:1], laws, [])] == [True, False, False]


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


def test_a_fault_that_passes_is_calibrated_for_its_share_of_the_run():
    """While cut off, a node has one sensor, and otherwise two. It takes the higher threshold.

    The cut lasts a tenth of the run length, which is too long for any allowance.
    """
    cut = {"kind": "cut", "slots": [4, 5]}
    test = {"scheme": "sd", "rule": "cusum", "arl": 20, "thresholds": "calibrated"}
    _, _, b, notes = choose_thresholds(experiment_of("line:2", {"faults": [cut]}, **test))
    shortest = [min(exact_run_length(x, SHIFT * n**0.5) for n in (1, 2)) for x in b]
    assert (shortest, notes) == (pytest.approx([20, 20], rel=0.04), [])
