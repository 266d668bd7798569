"""Stopping times to expect from sensors that behave as their models say."""

import math
from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_fields

from dsprt.arrays import Floats
from dsprt.experiment import Experiment
from dsprt.graphs import Graph
from dsprt.parallel import checkpoint, in_order
from dsprt.rules import H1
from dsprt.schemes import Wiring
from dsprt.simulation.block import Runner
from dsprt.simulation.paths import Sampler, block_size, start_network
from dsprt.streams import derived_seed

QUICK, THOROUGH = 3e6, 4e7
"""Budgets of work, in samples."""
_MIN_TRIALS, _MAX_TRIALS = 50, 60_000
_LONGEST = 1000
"""Trials run to this many times their asymptote, whatever test.max_slots says."""
_PREDICTING = 2


def asymptotic_times(experiment: Experiment, threshold: Floats, hypothesis: int) -> Floats:
    """The paper's formula, without the overshoot: (threshold + sum of lag D) / sum of D."""
    drifts = np.array([model.weight * model.divergence(hypothesis) for model in experiment.models])
    if not experiment.scheme.lags:
        return threshold / float(drifts.sum())
    lags = experiment.scheme.lags(experiment.wiring)
    counted = np.isfinite(lags)
    with np.errstate(divide="ignore"):
        times: Floats = (threshold + np.where(counted, lags, 0) @ drifts) / (counted @ drifts)
    return times


def stopping_times(
    experiment: Experiment, thresholds: tuple[Floats, Floats], hypothesis: int, budget: float
) -> Floats:
    """Each node's mean stopping time by simulation, or NaN if the budget does not reach."""
    size = len(experiment.graph)
    slots = asymptotic_times(experiment, thresholds[hypothesis == H1], hypothesis).max() + 3
    cells = experiment.scheme.cells(experiment.wiring.links) if experiment.faults else size
    trials = int(min(_MAX_TRIALS, budget / float(slots * cells)))
    if slots > budget / 2000 or 4 * trials < _MIN_TRIALS:
        return np.full(size, np.nan)
    trials = max(trials, _MIN_TRIALS)
    seed = derived_seed(experiment.scenario.seed, _PREDICTING, hypothesis)
    limit = math.ceil(_LONGEST * slots)

    def block(numbers: np.ndarray) -> Floats:
        sampler = Sampler.faithful(experiment.models, seed, numbers)
        network = start_network(experiment, seed, numbers)
        runner = Runner(experiment, thresholds, network, sampler, numbers)
        while not runner.finished:
            checkpoint()
            runner.step(hypothesis, limit)
        share: Floats = runner.block.slots.sum(axis=1) / trials
        return share

    blocks = np.array_split(np.arange(trials), math.ceil(trials / block_size(experiment)))
    times: Floats = np.sum(list(in_order(block, blocks)), axis=0)
    return times


def centralized(experiment: Experiment) -> Experiment:
    """The same sensors at a flawless fusion centre, with calibrated thresholds."""
    test = replace_fields(experiment.scenario.test, scheme="central", thresholds="calibrated")
    scenario = replace_fields(experiment.scenario, test=test, faults=[])
    unlinked = Wiring(Graph(experiment.graph.ids, []), np.zeros(0), test.q)
    return replace(experiment, scenario=scenario, wiring=unlinked, faults=[])
