"""Error rates of schemes whose statistic is a plain sum of LLRs.

Such a statistic is the log-likelihood ratio of exactly the samples that the node has counted. So
paths simulated under h1 and weighted by exp(-statistic) at the crossing give the rate under h0
(Siegmund 1976), for all nodes at once and under any fault but a crash.
"""

from collections.abc import Iterator

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.experiment.preparation import Experiment
from dsprt.simulation.setup import start_network, start_sampler
from dsprt.thresholds.rises import Bounds, Rises, Weigh, follow
from dsprt.trials.rules import H1


def sum_rises(experiment: Experiment, bounds: Bounds, seed: int, trials: Ints) -> Iterator[Rises]:
    weights = np.array([[model.weight] for model in experiment.models])
    sampler = start_sampler(experiment.unweighted(), seed, trials)
    # With model.weight the node's statistic is no longer the likelihood ratio: follow both.
    networks = [start_network(experiment, seed, trials) for _ in range(1 + (weights < 1).any())]

    def step(slot: int, _: Ints) -> tuple[Floats, Weigh]:
        llrs = sampler.llrs(slot, H1)
        statistics = ratios = networks[0].step(llrs, slot)
        if len(networks) > 1:
            statistics = networks[1].step(weights * llrs, slot)
        return statistics, lambda nodes, columns: np.exp(-ratios[nodes, columns].clip(min=-50))

    return follow(experiment, bounds, len(trials), step, [sampler, *networks])
