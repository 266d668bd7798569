"""Symmetries that let one calibration serve several nodes, or both hypotheses."""

from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.experiment.preparation import Experiment
from dsprt.inputs.scenario.values import WEIGHT_METHODS
from dsprt.pipeline.models import TwoLaws, groups_of_equal


def equivalent_nodes(experiment: Experiment) -> tuple[Ints, Ints]:
    """One node of each class of nodes that see the same network, and each node's class.

    The network is made a resistor circuit, with a random leak for each kind of sensor and
    each fault that stops nodes, and a random conductance for each other fault.
    Nodes are alike if a current fed in at either gives the same
    set of voltages, which for unlike nodes would be a coincidence of seven digits at every node.
    """
    rng, links = np.random.default_rng(0), experiment.wiring.links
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
    for fault in (fault for fault in experiment.faults if fault.stops_nodes):
        leak[fault.nodes] += (1 + rng.random()) / len(links)
    voltages = np.linalg.inv(links.laplacian(conductance) + np.diag(leak))
    marks = np.round(np.sort(voltages * leak / (voltages @ leak)[:, None], axis=1) * 1e7)
    marks = np.column_stack((marks, leak))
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
    theta = np.array([0.1, 0.25, 0.4])
    return bool(models) and all(
        np.allclose(model.log_mgf(theta), model.log_mgf(1 - theta), rtol=1e-9, atol=0)
        for model in set(models)
    )
