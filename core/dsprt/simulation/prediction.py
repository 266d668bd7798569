"""Stopping times to expect from sensors that behave as their models say."""

import math
from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_fields

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.common.streams import PREDICTING, derived_seed
from dsprt.experiment.experiment import Experiment
from dsprt.network import Graph
from dsprt.pipeline.rules import H1, UNDECIDED
from dsprt.pipeline.schemes import Wiring
from dsprt.pipeline.schemes.baselines import CENTRAL
from dsprt.simulation.block import BlockRunner, TrialBlock
from dsprt.simulation.probing import llr_scale
from dsprt.simulation.setup import blocks_of, start_network, start_sampler

QUICK, THOROUGH = 3e6, 4e7
"""Budgets of work, in samples."""
OVERSHOOT_SLOTS = 3
"""Added to an asymptote, which leaves out the overshoot, for a guess at a trial's length."""
_MIN_TRIALS, _MAX_TRIALS = 50, 60_000
"""The trials of an estimate, however far its budget reaches."""
_MAX_OVERSPEND = 4
"""An estimate is given up if even the fewest trials would take so many times the budget."""
_SLOT_OVERHEAD = 2000
"""What a slot costs in Python, counted in samples, however few trials it has."""
_LONGEST = 1000
"""Trials run to this many times their asymptote, whatever test.max_slots says."""
_FEW_TRIALS = 8
"""For a rough length of a trial."""
_SCREENING_TRIALS = 500
"""If a node decides in all of so many trials, it is taken always to."""
_PILOT_TRIALS = 3000
_PILOT_MARGIN = 1.2
"""So many trials tell how many more a control variate needs. That is taken times this margin."""


def asymptotic_times(experiment: Experiment, threshold: Floats, hypothesis: int) -> Floats:
    """The paper's formula, without the overshoot: (threshold + sum of lag D) / sum of D."""
    drifts = _drifts(experiment, hypothesis)
    if not experiment.scheme.lags:
        return threshold / float(drifts.sum())
    lags = experiment.lags
    counted = np.isfinite(lags)
    tolerate = experiment.tolerate
    if tolerate:  # In the long run, the totals rank as their drifts do.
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
    threshold = thresholds[1] if hypothesis == H1 else thresholds[0]
    slots = usual_times(experiment, threshold, hypothesis).max() + OVERSHOOT_SLOTS
    limit = _LONGEST * slots
    # A fault or a plug-in may keep a node waiting, even for ever.
    if experiment.is_interpreted or not experiment.has_only_loss:
        limit = min(limit, max(experiment.scenario.test.max_slots, _LONGEST))
        slots = max(slots, _trial_length(experiment, thresholds, hypothesis, math.ceil(limit)))
    trials = int(min(_MAX_TRIALS, budget / float(slots * experiment.slot_cost)))
    if slots > budget / _SLOT_OVERHEAD or _MAX_OVERSPEND * trials < _MIN_TRIALS:
        return np.full(len(experiment.graph), np.nan)
    trials = max(trials, _MIN_TRIALS)
    if _has_known_drift(experiment):
        return _controlled_times(experiment, thresholds, hypothesis, trials, math.ceil(limit))
    decided, slot_sums = _decisions(experiment, thresholds, hypothesis, trials, math.ceil(limit))
    return np.where(decided > 0, slot_sums / decided.clip(min=1), np.nan)


def _drifts(experiment: Experiment, hypothesis: int) -> Floats:
    """Each sensor's mean LLR, counted towards the true hypothesis."""
    return np.array([model.weight * model.divergence(hypothesis) for model in experiment.models])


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
    drifts = sign * _drifts(experiment, hypothesis)
    lags = experiment.lags
    drift_at = {lag: (lags == lag) @ drifts for lag in np.unique(lags[np.isfinite(lags)])}

    def sample(numbers: Ints) -> Floats:
        block = _block(experiment, thresholds, hypothesis, limit, numbers)
        expected = sum(
            drift[:, None] * (block.slots - lag).clip(0) for lag, drift in drift_at.items()
        )
        return np.array([block.slots, block.statistics - expected])

    def corrected_times(samples: Floats) -> Floats:
        times, controls = samples - samples.mean(axis=2, keepdims=True)
        slopes = (times * controls).sum(axis=1) / (controls**2).sum(axis=1).clip(min=1e-300)
        found: Floats = samples[0] - slopes[:, None] * samples[1]
        return found

    pilot = min(trials, _PILOT_TRIALS)
    samples = [sample(numbers) for numbers in blocks_of(experiment, np.arange(pilot))]
    first = np.concatenate(samples, axis=2)
    variances = first[0].var(axis=1)
    needed = trials
    if variances.all():
        unexplained = corrected_times(first).var(axis=1) / variances
        needed = math.ceil(trials * min(1.0, _PILOT_MARGIN * unexplained.max()))
    if needed > pilot:
        samples += in_order(sample, blocks_of(experiment, np.arange(pilot, needed)))
    means: Floats = corrected_times(np.concatenate(samples, axis=2)).mean(axis=1)
    return means


def decided_shares(
    experiment: Experiment, thresholds: tuple[Floats, Floats], hypothesis: int
) -> Floats:
    """The share of trials in which each node decides within test.max_slots."""
    limit = experiment.scenario.test.max_slots
    work = _trial_length(experiment, thresholds, hypothesis, limit) * experiment.slot_cost
    trials = int(np.clip(QUICK / work, _MIN_TRIALS, _SCREENING_TRIALS))
    decided, _ = _decisions(experiment, thresholds, hypothesis, trials, limit)
    if decided.min() < trials:
        trials = int(np.clip(THOROUGH / work, trials, _MAX_TRIALS))
        decided, _ = _decisions(experiment, thresholds, hypothesis, trials, limit)
    return decided / trials


def _trial_length(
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
    network = start_network(experiment, seed, trials)
    runner = BlockRunner(experiment, thresholds, network, sampler, trials)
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
