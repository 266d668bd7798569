"""Error rates of schemes whose statistic is a plain sum of LLRs.

Such a statistic is the log-likelihood ratio of exactly the samples that the node has counted. So
paths simulated under h1 and weighted by exp(-statistic) at the crossing give the rate under h0
(Siegmund 1976), for all nodes at once and under any fault but a crash.
"""

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint
from dsprt.experiment.preparation import Experiment
from dsprt.faults.planned import leaving_for_good
from dsprt.simulation.setup import block_size, start_network, start_sampler
from dsprt.thresholds.curve import Curves
from dsprt.trials.rules import H1


def false_alarm_curves(
    experiment: Experiment, a: Floats, top: Floats, paths: int, seed: int
) -> Curves:
    """Each node's rate of reaching any b up to `top` before it reaches -a."""
    curves, size = Curves(top), block_size(experiment)
    for first in range(0, paths, size):
        _add_paths(experiment, a, top, np.arange(first, min(first + size, paths)), seed, curves)
    curves.paths = paths
    return curves


def _add_paths(
    experiment: Experiment, a: Floats, top: Floats, trials: Ints, seed: int, curves: Curves
) -> None:
    weights = np.array([[model.weight] for model in experiment.models])
    sampler = start_sampler(experiment.unweighted(), seed, trials)
    # With model.weight the node's statistic is no longer the likelihood ratio: follow both.
    networks = [start_network(experiment, seed, trials) for _ in range(1 + (weights < 1).any())]
    highest = np.zeros((len(weights), len(trials)))
    max_slots = experiment.scenario.test.max_slots
    for slot in range(1, max_slots + 1):
        checkpoint()
        llrs = sampler.llrs(slot, H1)
        statistics = ratios = networks[0].step(llrs, slot)
        if len(networks) > 1:
            statistics = networks[1].step(weights * llrs, slot)
        highest[leaving_for_good(experiment.faults, slot, max_slots)] = np.inf
        record = statistics > highest
        weight = np.exp(-ratios[record].clip(min=-50))
        curves.add(np.nonzero(record)[0], highest[record], statistics[record], weight)
        stopped = (statistics >= top[:, None]) | (statistics <= -a[:, None] * (1 - 1e-12))
        highest = np.where(stopped, np.inf, np.maximum(highest, statistics))
        kept = np.flatnonzero(np.isfinite(highest).any(axis=0))
        if not len(kept):
            return
        if len(kept) < 0.8 * highest.shape[1]:
            highest = highest[:, kept]
            sampler.keep(kept)
            for network in networks:
                network.keep(kept)
