"""Symmetries that let one calibration serve several nodes, or both hypotheses."""

from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.inputs.scenario.values import WEIGHT_METHODS
from dsprt.pipeline.models import TwoLaws, groups_of_equal

_SEVEN_DIGITS = 1e7
_THETAS = np.array([0.1, 0.25, 0.4])
"""Where a log-MGF is compared with its mirror image about 1/2."""


def equivalent_nodes(experiment: Experiment) -> tuple[Ints, Ints]:
    """One node of each class of nodes that see the same network, and each node's class.

    The network is made a resistor circuit, with a random leak for each kind of sensor and each
    fault that stops nodes, and a random conductance for each other fault. Nodes are alike if a
    current fed in at either gives the same set of voltages, which for unlike nodes would be a
    coincidence of seven digits at every node.
    """
    rng = np.random.default_rng(0)
    links = experiment.wiring.links
    is_measured = any(fault.trace for fault in experiment.faults)
    if experiment.wiring.skews is not None or links.one_way or is_measured:
        return np.arange(len(links)), np.arange(len(links))
    conductance = np.ones(len(links.edges))
    if experiment.scenario.test.weights not in WEIGHT_METHODS:  # Those follow from the graph alone.
        conductance += np.abs(experiment.wiring.weights + 1)
    for fault in experiment.faults:
        conductance += rng.random() * fault.covers(*links.arcs)[: len(links.edges)]
    leak = np.zeros(len(links))
    for _, nodes in groups_of_equal(experiment.models):
        leak[nodes] = (1 + rng.random()) / len(links)
    for fault in experiment.faults:
        if fault.stops_nodes:
            leak[fault.nodes] += (1 + rng.random()) / len(links)
    voltages = np.linalg.inv(links.laplacian(conductance) + np.diag(leak))
    leaked_shares = voltages * leak / (voltages @ leak)[:, None]
    marks = np.column_stack((np.round(np.sort(leaked_shares, axis=1) * _SEVEN_DIGITS), leak))
    _, representatives, class_of = np.unique(marks, axis=0, return_index=True, return_inverse=True)
    return representatives, class_of.ravel()


def class_means(experiment: Experiment, by_node: Floats) -> Floats:
    """Each node gets the mean over the nodes that are equivalent to it.

    Only consensus is known to treat such nodes alike, so for other schemes nothing changes.
    """
    if not experiment.scheme.is_consensus:
        return by_node
    _, class_of = equivalent_nodes(experiment)
    means: Floats = (np.bincount(class_of, by_node) / np.bincount(class_of))[class_of]
    return means


def is_symmetric(models: Sequence[TwoLaws]) -> bool:
    """Whether each LLR under h1 is known to have the law of its negative under h0."""
    return bool(models) and all(
        np.allclose(model.log_mgf(_THETAS), model.log_mgf(1 - _THETAS), rtol=1e-9, atol=0)
        for model in set(models)
    )


def is_even(experiment: Experiment, a: Floats, b: Floats) -> bool:
    """Whether neither the thresholds nor the models favour one hypothesis."""
    return np.array_equal(a, b) and is_symmetric(experiment.laws)


def has_mirrored_trials(experiment: Experiment, a: Floats, b: Floats) -> bool:
    """Whether trials under h0 mirror those under h1. A plug-in's scheme may favour one side."""
    return is_even(experiment, a, b) and not experiment.is_interpreted
