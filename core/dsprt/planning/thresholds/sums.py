"""An accelerator for schemes whose statistic is a plain sum of LLRs.

Such a statistic is the log-likelihood ratio of exactly the samples that the node has counted. So
paths simulated under h1 and weighted by exp(-statistic) at the crossing give the rate under h0
(Siegmund 1976), for all nodes and thresholds at once. That holds only while a node keeps its
memory, so a crash is taken as a pause, which is what it looks like to the others.
"""

from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.common.streams import CALIBRATING, CHECKING, derived_seed
from dsprt.experiment.experiment import Experiment
from dsprt.limits import MAX_SIMULATED_WORK
from dsprt.network.faults.fault import leaving_for_good
from dsprt.pipeline.rules import H1, REACHED
from dsprt.planning.thresholds.curve import Curves
from dsprt.planning.thresholds.estimates import ALPHA, BETA, BOTH_SIDES, Estimate, Estimates
from dsprt.simulation.prediction import asymptotic_times
from dsprt.simulation.setup import blocks_of, start_network, start_sampler

_SAMPLES = 1e8
"""A budget of work. It counts samples, not seconds, so that results are the same everywhere."""
_FEWEST_PATHS, _MOST_PATHS = 200, 20_000
"""The paths that are followed, however far that budget reaches."""
_SMALL_RATE = 0.01
_PASSES = 3
"""One threshold changes the other's error rate by a share of about its own. So unless both rates
are small, and the LLRs lie on no lattice, the two are found in turn so many times."""
_EXTRA_SLOTS = 5
"""Added to a path's asymptotic length, which leaves out the overshoot."""
_CHECKED_FROM = 0.999
"""A check notes only the rises above this share of the threshold, which saves most of the work."""
_LEAST_LOG_RATIO = -50
"""A lower one is taken as this, so that a path's weight and its square stay finite."""
_KEEP_BELOW = 0.8
"""Ended paths are removed from the arrays once less than this share is still open."""


def calibrate_sums(experiment: Experiment, alpha: float, beta: float, symmetric: bool) -> Estimates:
    """Wald's thresholds hold, but ignore the overshoot. Lower them until the rates are met."""
    discrete = any(model.is_discrete for model in experiment.models)
    cases = experiment.mirrored(), experiment
    targets = beta, alpha
    tops = [np.full(len(experiment.graph), -np.log(target)) for target in targets]
    thresholds = list(tops)
    found: list[list[Estimate]] = [[], []]
    passes = 1 if max(targets) <= _SMALL_RATE and not discrete else _PASSES
    for _ in range(passes):
        for side in (ALPHA,) if symmetric else BOTH_SIDES:
            curves = sum_curves(cases[side], thresholds[1 - side], tops[side], CALIBRATING)
            lowered = [
                curves.threshold(k, targets[side], discrete) if curves.has_crossings(k) else top
                for k, top in enumerate(tops[side])
            ]
            thresholds[side] = np.array(lowered)
            found[side] = _estimates(curves, thresholds[side])
        if symmetric:
            thresholds[BETA] = thresholds[ALPHA]
            found[BETA] = found[ALPHA]
    return Estimates(list(zip(*found, strict=True)))


def sum_rates(
    experiment: Experiment, a: Floats, b: Floats, sides: Sequence[int], effort: float = 1.0
) -> Estimates:
    """A lone side stands for both. Rates that are too costly to find are NaN."""
    if _FEWEST_PATHS * _work(experiment, np.maximum(a, b)) > MAX_SIMULATED_WORK:
        return Estimates.unknown(np.array([a, b]))
    found = []
    for side in sides:
        case = experiment if side == ALPHA else experiment.mirrored()
        own, other = (b, a) if side == ALPHA else (a, b)
        found.append(_estimates(sum_curves(case, other, own, CHECKING, effort), own))
    return Estimates(list(zip(found[0], found[-1], strict=True)))


def _estimates(curves: Curves, thresholds: Floats) -> list[Estimate]:
    return [Estimate(x, *curves.rate(node, x)) for node, x in enumerate(thresholds)]


def _work(experiment: Experiment, top: Floats) -> float:
    slots = min(asymptotic_times(experiment, top, H1).max(), experiment.scenario.test.max_slots)
    return float(slots + _EXTRA_SLOTS) * experiment.slot_cost


def sum_curves(
    experiment: Experiment, a: Floats, top: Floats, purpose: int, effort: float = 1.0
) -> Curves:
    """Each node's rate of reaching any b up to `top` before -a. A check needs only the top."""
    experiment = experiment.with_faults(fault.as_pause() for fault in experiment.faults)
    paths = max(_FEWEST_PATHS, int(effort * min(_SAMPLES / _work(experiment, top), _MOST_PATHS)))
    seed = derived_seed(experiment.scenario.seed, purpose)
    least = top * (_CHECKED_FROM if purpose == CHECKING else 0)

    def block(trials: Ints) -> Curves:
        return _follow(experiment, seed, trials, np.array([-a, least, top])[..., None])

    curves = Curves(top)
    for part in in_order(block, blocks_of(experiment, np.arange(paths))):
        curves.merge(part)
    return curves


def _follow(experiment: Experiment, seed: int, trials: Ints, bounds: Floats) -> Curves:
    """Add each rise of a path above its highest point so far. It ends at the bottom or the top."""
    bottom, least, top = bounds
    weights = np.array([[model.weight] for model in experiment.models])
    sampler = start_sampler(experiment.unweighted(), seed, trials)
    networks = [start_network(experiment, seed, trials)]
    if (weights < 1).any():  # Then the statistic is no longer the likelihood ratio: follow both.
        networks.append(start_network(experiment, seed, trials))
    limit = experiment.scenario.test.max_slots
    curves = Curves(top[:, 0])
    curves.paths = len(trials)
    highest = np.tile(least, len(trials))  # It is infinite for a path that has ended.
    for slot in range(1, limit + 1):
        checkpoint()
        highest[leaving_for_good(experiment.faults, slot, limit)] = np.inf
        llrs = sampler.llrs(slot, H1)
        heights = ratios = networks[0].step(llrs, slot)
        if len(networks) > 1:
            heights = networks[1].step(weights * llrs, slot)
        cells = np.flatnonzero(heights > highest)
        nodes = cells // highest.shape[1]
        high = heights.take(cells)
        path_weights = np.exp(-ratios.take(cells).clip(min=_LEAST_LOG_RATIO))
        curves.add(nodes, highest.take(cells), high, path_weights)
        highest.put(cells, np.where(high >= top[nodes, 0], np.inf, high))
        np.putmask(highest, heights <= bottom * REACHED, np.inf)
        kept = np.flatnonzero(highest.min(axis=0) < np.inf)
        if not len(kept):
            break
        if len(kept) < _KEEP_BELOW * highest.shape[1]:
            highest = highest.take(kept, axis=1)
            sampler.keep(kept)
            for network in networks:
                network.keep(kept)
    return curves
