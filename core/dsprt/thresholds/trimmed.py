"""False alarms of the trimmed sum, whatever f of a node's K sensors report.

The trimmed sum is largest if the faulty sensors are at infinity. It then leaves out the f smallest
of the K - f honest totals, so it is the largest of C(K - f, f) sums of honest LLRs. Wald's bound
holds for each of those, which gives the proved threshold.

The rate itself is found by importance sampling. In each path, each sensor follows h1 with
probability p = (K - 2f) / (K - f), and otherwise h0. With T for a sensor's total, the path's
likelihood ratio is the product of p exp(T) + 1 - p over the honest sensors.
"""

import math

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint
from dsprt.experiment.preparation import Experiment
from dsprt.faults.planned import leaving_for_good
from dsprt.simulation.setup import block_size, start_network, start_sampler
from dsprt.thresholds.curve import Curves
from dsprt.trials.rules import H0, H1
from dsprt.trials.trimming import trimmed_sum


def margins(experiment: Experiment) -> Floats:
    """What test.tolerate adds to each node's Wald thresholds: ln C(K - f, f)."""
    if not (tolerate := experiment.tolerate):
        return np.zeros(len(experiment.graph))
    counted = np.isfinite(experiment.lags).sum(axis=1).tolist()
    return np.array([math.log(math.comb(size - tolerate, tolerate)) for size in counted])


def trimmed_false_alarm_curves(
    case: Experiment, a: Floats, top: Floats, paths: int, seed: int
) -> Curves:
    """In one of the `worst_cases` for h1: each node's rate of reaching any b up to `top` first."""
    curves, size = Curves(top), block_size(case)
    for first in range(0, paths, size):
        _add_paths(case, a, top, np.arange(first, min(first + size, paths)), seed, curves)
    curves.paths = paths
    return curves


def _add_paths(
    case: Experiment, a: Floats, top: Floats, trials: Ints, seed: int, curves: Curves
) -> None:
    assert case.false_llrs is not None
    size, tolerate, limit = len(case.graph), case.tolerate, case.scenario.test.max_slots
    counted = np.isfinite(case.lags)
    is_honest = counted & (case.false_llrs == 0)
    share = 1 - tolerate / is_honest.sum(axis=1).mean()
    follows_h1 = np.random.default_rng([seed, trials[0]]).random((size, len(trials))) < share
    weights = np.array([model.weight for model in case.models])
    sampler = start_sampler(case.unweighted(), seed, trials)
    network = start_network(case, seed, trials)
    highest = np.zeros((size, len(trials)))
    for slot in range(1, limit + 1):
        checkpoint()
        highest[leaving_for_good(case.faults, slot, limit)] = np.inf
        llrs = np.where(follows_h1, sampler.llrs(slot, H1), sampler.llrs(slot, H0))
        totals = network.step(llrs, slot)
        statistics = trimmed_sum(totals * weights, tolerate)
        nodes, _ = record = np.nonzero(statistics > highest)
        terms = np.logaddexp(math.log(share) + np.nan_to_num(totals[record]), math.log1p(-share))
        log_ratios = np.where(is_honest[nodes], terms, 0.0).sum(axis=1)
        curves.add(nodes, highest[record], statistics[record], np.exp(-log_ratios.clip(min=-50)))
        stopped = (statistics >= top[:, None]) | (statistics <= -a[:, None] * (1 - 1e-12))
        highest = np.where(stopped, np.inf, np.maximum(highest, statistics))
        if not len(kept := np.flatnonzero(np.isfinite(highest).any(axis=0))):
            return
        if len(kept) < 0.8 * highest.shape[1]:
            highest, follows_h1 = highest[:, kept], follows_h1[:, kept]
            sampler.keep(kept)
            network.keep(kept)
