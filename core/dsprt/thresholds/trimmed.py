"""False alarms of the trimmed sum, whatever f of a node's K sensors report.

The trimmed sum is largest if the faulty sensors are at infinity. It then leaves out the f smallest
of the K - f honest totals, so it is the largest of C(K - f, f) sums of honest LLRs. Wald's bound
holds for each of those, which gives the proved threshold.

The rate itself is found by importance sampling. In each path, each sensor follows h1 with
probability p = (K - 2f) / (K - f), and otherwise h0. With T for a sensor's total, the path's
likelihood ratio is the product of p exp(T) + 1 - p over the honest sensors.
"""

import math
from collections.abc import Iterator

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.experiment.preparation import Experiment
from dsprt.simulation.setup import start_network, start_sampler
from dsprt.thresholds.rises import Bounds, Rises, Weigh, follow
from dsprt.trials.rules import H0, H1
from dsprt.trials.trimming import trimmed_sum


def margins(experiment: Experiment) -> Floats:
    """What test.tolerate adds to each node's Wald thresholds: ln C(K - f, f)."""
    if not (tolerate := experiment.tolerate):
        return np.zeros(len(experiment.graph))
    counted = np.isfinite(experiment.lags).sum(axis=1).tolist()
    return np.array([math.log(math.comb(size - tolerate, tolerate)) for size in counted])


def trimmed_rises(case: Experiment, bounds: Bounds, seed: int, trials: Ints) -> Iterator[Rises]:
    """In one of the `worst_cases` for h1."""
    assert case.false_llrs is not None
    is_honest = np.isfinite(case.lags) & (case.false_llrs == 0)
    share = 1 - case.tolerate / is_honest.sum(axis=1).mean()
    shape = len(case.graph), len(trials)
    follows_h1 = np.random.default_rng([seed, trials[0]]).random(shape) < share
    weights = np.array([model.weight for model in case.models])
    sampler = start_sampler(case.unweighted(), seed, trials)
    network = start_network(case, seed, trials)

    def step(slot: int, places: Ints) -> tuple[Floats, Weigh]:
        llrs = np.where(follows_h1[:, places], sampler.llrs(slot, H1), sampler.llrs(slot, H0))
        totals = network.step(llrs, slot)

        def weigh(nodes: Ints, columns: Ints) -> Floats:
            known = np.nan_to_num(totals[nodes, columns])
            terms = np.logaddexp(math.log(share) + known, math.log1p(-share))
            log_ratios: Floats = np.where(is_honest[nodes], terms, 0.0).sum(axis=1)
            return np.exp(-np.maximum(log_ratios, -50.0))

        return trimmed_sum(totals * weights, case.tolerate), weigh

    return follow(case, bounds, len(trials), step, [sampler, network])
