"""Stopping times to expect from sensors that behave as their models say."""

import math
from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_fields

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.common.streams import PREDICTING, derived_seed
from dsprt.experiment.preparation import Experiment
from dsprt.network import Graph
from dsprt.pipeline.rules import H1, UNDECIDED
from dsprt.pipeline.schemes import Wiring
from dsprt.pipeline.schemes.baselines import CENTRAL
from dsprt.simulation.block import BlockRunner, TrialBlock
from dsprt.simulation.probing import llr_scale
from dsprt.simulation.setup import blocks_of, start_network, start_sampler

QUICK, THOROUGH = 3e6, 4e7
"""Budgets of work, in samples."""
_FEW_TRIALS, _MIN_TRIALS, _MAX_TRIALS = 8, 50, 60_000
_LONGEST = 1000
"""Trials run to this many times their asymptote, whatever test.max_slots says."""
_PILOT_TRIALS, _PILOT_MARGIN = 3000, 1.2


def asymptotic_times(experiment: Experiment, threshold: Floats, hypothesis: int) -> Floats:
    """The paper's formula, without the overshoot: (threshold + sum of lag D) / sum of D."""
    drifts = np.array([model.weight * model.divergence(hypothesis) for model in experiment.models])
    if not experiment.scheme.lags:
        return threshold / float(drifts.sum())
    lags = experiment.lags
    counted = np.isfinite(lags)
    if tolerate := experiment.tolerate:  # In the long run, the totals rank as their drifts do.
        false_llrs = 0.0 if experiment.false_llrs is None else experiment.false_llrs
        rates = np.where(counted, drifts + (1 if hypothesis == H1 else -1) * false_llrs, np.inf)
        ranks = rates.argsort(axis=1).argsort(axis=1)
        counted = (ranks >= tolerate) & (ranks < counted.sum(axis=1, keepdims=True) - tolerate)
    with np.errstate(divide="ignore"):
        times: Floats = (threshold + np.where(counted, lags, 0) @ drifts) / (counted @ drifts)
    return times


def usual_times(experiment: Experiment, threshold: Floats, hypothesis: int) -> Floats:
    """The same for a statistic on any scale. It tries a plug-in out, to find that."""
    return asymptotic_times(experiment, threshold / llr_scale(experiment), hypothesis)


def stopping_times(
    experiment: Experiment, thresholds: tuple[Floats, Floats], hypothesis: int, budget: float
) -> Floats:
    """Each node's mean stopping time by simulation, or NaN if the budget does not reach."""
    size = len(experiment.graph)
    slots = usual_times(experiment, thresholds[hypothesis == H1], hypothesis).max() + 3
    limit = _LONGEST * slots
    # A fault or a plug-in may keep a node waiting, even for ever.
    if experiment.is_interpreted or not experiment.has_only_loss:
        limit = min(limit, max(experiment.scenario.test.max_slots, _LONGEST))
        slots = max(slots, trial_length(experiment, thresholds, hypothesis, math.ceil(limit)))
    trials = int(min(_MAX_TRIALS, budget / float(slots * experiment.slot_cost)))
    if slots > budget / 2000 or 4 * trials < _MIN_TRIALS:
        return np.full(size, np.nan)
    arguments = experiment, thresholds, hypothesis, max(trials, _MIN_TRIALS), math.ceil(limit)
    if _has_known_drift(experiment):
        return _controlled_times(*arguments)
    decided, slot_sums = _decisions(*arguments)
    return np.where(decided > 0, slot_sums / decided.clip(min=1), np.nan)


def _has_known_drift(experiment: Experiment) -> bool:
    """Whether each node stops on a sum of independent LLRs, each of which has a fixed lag."""
    is_plain = experiment.scenario.test.rule == "sprt" and not experiment.tolerate
    return bool(is_plain and experiment.laws and experiment.scheme.lags and not experiment.faults)


def _controlled_times(
    experiment: Experiment,
    thresholds: tuple[Floats, Floats],
    hypothesis: int,
    trials: int,
    limit: int,
) -> Floats:
    """As accurate as the plain mean of that many trials, but from far fewer.

    By Wald's identity, the statistic at the stopping time T, less the sum over sensors of their
    drift times (T - lag), has a mean of 0. It explains most of T's variance, so it serves as a
    control variate.
    """
    sign = 1 if hypothesis == H1 else -1
    drifts = sign * np.array([of.weight * of.divergence(hypothesis) for of in experiment.models])
    lags = experiment.lags
    drift_at = {lag: (lags == lag) @ drifts for lag in np.unique(lags[np.isfinite(lags)])}

    def sample(numbers: Ints) -> Floats:
        block = _block(experiment, thresholds, hypothesis, limit, numbers)
        expected = sum(of[:, None] * (block.slots - lag).clip(0) for lag, of in drift_at.items())
        return np.array([block.slots, block.statistics - expected])

    def corrected_times(samples: Floats) -> Floats:
        times, controls = samples - samples.mean(axis=2, keepdims=True)
        slopes = (times * controls).sum(axis=1) / (controls**2).sum(axis=1).clip(min=1e-300)
        found: Floats = samples[0] - slopes[:, None] * samples[1]
        return found

    pilot = min(trials, _PILOT_TRIALS)
    samples = [*map(sample, blocks_of(experiment, np.arange(pilot)))]
    first = np.concatenate(samples, axis=2)
    variances = first[0].var(axis=1)
    left = corrected_times(first).var(axis=1) / np.where(variances > 0, variances, np.inf)
    needed = math.ceil(trials * min(1.0, _PILOT_MARGIN * left.max() if variances.all() else 1.0))
    if needed > pilot:
        samples += in_order(sample, blocks_of(experiment, np.arange(pilot, needed)))
    means: Floats = corrected_times(np.concatenate(samples, axis=2)).mean(axis=1)
    return means


def decided_shares(
    experiment: Experiment, thresholds: tuple[Floats, Floats], hypothesis: int
) -> Floats:
    """The share of trials in which each node decides within test.max_slots."""
    limit = experiment.scenario.test.max_slots
    work = trial_length(experiment, thresholds, hypothesis, limit) * experiment.slot_cost
    trials = int(np.clip(QUICK / work, _MIN_TRIALS, 500))
    decided, _ = _decisions(experiment, thresholds, hypothesis, trials, limit)
    if decided.min() < trials:
        trials = int(np.clip(THOROUGH / work, trials, _MAX_TRIALS))
        decided, _ = _decisions(experiment, thresholds, hypothesis, trials, limit)
    return decided / trials


def trial_length(
    experiment: Experiment, thresholds: tuple[Floats, Floats], hypothesis: int, limit: int
) -> float:
    """Roughly, from a few trials."""
    block = _block(experiment, thresholds, hypothesis, limit, np.arange(_FEW_TRIALS))
    return float(block.slots.max(axis=0).mean()) + 1


def _decisions(
    experiment: Experiment,
    thresholds: tuple[Floats, Floats],
    hypothesis: int,
    trials: int,
    limit: int,
) -> tuple[Floats, Floats]:
    """For each node: in how many trials it decides, and the sum of those stopping times."""

    def sums(numbers: Ints) -> Ints:
        block = _block(experiment, thresholds, hypothesis, limit, numbers)
        decided = block.decisions != UNDECIDED
        return np.array([decided.sum(axis=1), (block.slots * decided).sum(axis=1)])

    blocks = blocks_of(experiment, np.arange(trials))
    by_block = list(in_order(sums, blocks, is_interpreted=experiment.is_interpreted))
    decided, slot_sums = np.sum(by_block, axis=0, dtype=float)
    return decided, slot_sums


def _block(
    experiment: Experiment,
    thresholds: tuple[Floats, Floats],
    hypothesis: int,
    limit: int,
    trials: Ints,
) -> TrialBlock:
    if experiment.faults:
        experiment = experiment.with_thresholds(*thresholds)
    seed = derived_seed(experiment.scenario.seed, PREDICTING, hypothesis)
    sampler = start_sampler(experiment, seed, trials)
    runner = BlockRunner(
        experiment, thresholds, start_network(experiment, seed, trials), sampler, trials
    )
    while not runner.finished:
        checkpoint()
        runner.step(hypothesis, limit)
    return runner.block


def centralized(experiment: Experiment) -> Experiment:
    """The same sensors at a fusion centre without faults, with calibrated thresholds."""
    test = replace_fields(
        experiment.scenario.test, scheme="central", thresholds="calibrated", tolerate=0
    )
    scenario = replace_fields(experiment.scenario, test=test, faults=[])
    unlinked = Wiring(Graph(experiment.graph.ids, []), np.zeros(0), test.q)
    return replace(experiment, scenario=scenario, scheme=CENTRAL, wiring=unlinked, faults=[])
