"""Subset simulation (Au and Beck, 2001): how high each node's statistic gets, far into the tail.

It begins with plain trials. Each node gets a level that equally many of them pass, such that a
fifth of the trials pass some level. Those are the start of Markov chains, which change a trial a
little and keep the change if a level is still passed. So the chains are five times as many trials
that pass, each with a fifth of the weight. That repeats with higher levels.

Levels are ranks, so the statistic's scale does not matter, and no node crowds out another.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.errors import InputError
from dsprt.planning.thresholds.heights import SAME, Heights
from dsprt.simulation.paths import PathRunner, Paths, Side

CHAIN_LENGTH = 5
"""The trials in a chain, and so the factor by which each level is rarer than the last."""
_FIRST_SHARE = 0.3
"""The size of the first changes: the share of a trial's random numbers that is new."""
_ACCEPTED = 0.5
"""That size is tuned so that this share of the changes is kept."""
_TUNING_GAIN = 3
"""After each step, ln(size) moves by so many times the amount by which that share was missed."""
_MAX_UNDECIDED = 0.9
"""If more of the nodes than this share never decide, no thresholds will do."""
_RAREST = 1e-17
"""No node is followed further. It lies below any rate that can be asked for."""
_MAX_REPEATS = 2
"""A node that has passed no higher level in so many more rounds has reached its highest value."""


class Goal(NamedTuple):
    """A node is followed until its level is this rare or this high, or the work is used up."""

    rate: float
    tops: Floats
    most_slots: float = np.inf


def sample_heights(side: Side, goal: Goal, chains: int, seed: int) -> Heights:
    """Raises InputError if the goal is a rate, but the nodes hardly ever decide."""
    rate, tops, most_slots = goal
    runner = PathRunner(side, seed)
    count = chains * CHAIN_LENGTH
    steps = [runner.fresh(chains) for _ in range(CHAIN_LENGTH)]
    if rate and runner.undecided > _MAX_UNDECIDED:
        raise InputError(
            f"No thresholds exist at which {side.experiment.scenario.test.scheme} keeps an error "
            f"rate of {rate:g} and still decides: its statistic does not get that far within "
            f"{side.experiment.scenario.test.max_slots:,} slots. Raise test.alpha and test.beta."
        )
    families = np.arange(count)
    weight = 1.0
    share = _FIRST_SHARE
    levels = np.where(side.wanted, -np.inf, np.inf)  # Infinite for a node that is done.
    repeats = np.zeros(len(tops))
    found: list[tuple[Floats, Floats, Ints]] = []
    while True:
        heights = np.hstack([step.heights for step in steps])
        before = levels
        levels = _next_levels(heights, before, chains)
        rates = weight * (heights > levels[:, None]).mean(axis=1)
        repeats = np.where(levels == before, repeats + 1, 0)
        is_done = (rates <= max(rate, _RAREST)) | (levels >= tops) | (repeats > _MAX_REPEATS)
        levels[is_done | (runner.slots > most_slots)] = np.inf
        passes = (heights > levels[:, None]).any(axis=0)
        weights = np.full(count - passes.sum(), weight)
        found.append((heights[:, ~passes], weights, families[~passes]))
        if not passes.any():
            all_heights, weights, all_families = map(np.hstack, zip(*found, strict=True))
            return Heights(all_heights, weights, all_families, count, runner.slots)
        # There are rarely just as many as chains, so they are picked at even steps.
        places = (np.arange(chains) + runner.rng.random()) * passes.sum() / chains
        starts = np.flatnonzero(passes)[places.astype(int)]
        families = np.tile(families[starts], CHAIN_LENGTH)
        weight *= passes.mean()
        in_step, in_chain = np.divmod(starts, chains)
        by_step = [step.take(in_chain[in_step == number]) for number, step in enumerate(steps)]
        steps, share = _chains(runner, runner.joined(by_step), levels, share)


def _next_levels(heights: Floats, before: Floats, count: int) -> Floats:
    """Levels that equally many trials pass at each node, and `count` of them at some node."""
    ordered = -np.sort(-heights, axis=1)
    ordered[np.isinf(ordered)] = -np.finfo(float).max / 2  # The node never had a statistic.
    just_above = ordered + SAME * np.abs(ordered)
    just_below_top = ordered[:, 0] - SAME * np.abs(ordered[:, 0])

    def levels_at(rank: int) -> Floats:
        """Where more trials than that share the highest value, they all pass."""
        return np.maximum(before, np.minimum(just_above[:, rank], just_below_top))

    def passing(rank: int) -> int:
        return int(np.count_nonzero((heights > levels_at(rank)[:, None]).any(axis=0)))

    least = math.ceil(count / np.count_nonzero(before < np.inf))
    return levels_at(bisect_left(range(count), count, lo=least, key=passing))


def _chains(
    runner: PathRunner, starts: Paths, levels: Floats, share: float
) -> tuple[list[Paths], float]:
    """The chains' states, step by step, and the share of new random numbers to go on with.

    The first step changes only what comes after the level, and finds the slot that passes it.
    """
    starts.passed = starts.lengths
    count = len(starts.numbers)
    steps = [starts]
    for step in range(1, CHAIN_LENGTH):
        tried = runner.changed(steps[-1], levels, share if step > 1 else 0.0)
        is_kept = tried.passed > 0
        old_and_new = runner.joined([steps[-1], tried])
        steps.append(old_and_new.take(np.arange(count) + np.where(is_kept, count, 0)))
        if step > 1:
            share = min(1.0, share * np.exp(_TUNING_GAIN * (is_kept.mean() - _ACCEPTED)))
    return steps, float(share)
