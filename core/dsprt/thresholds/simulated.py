"""Error rates and thresholds by simulation, for schemes and models of which nothing else is known.

Half of the trials run under each hypothesis. Where the LLRs are those of built-in families, every
trial serves both error rates: with S the sum of all LLRs up to a decision, a decision for h1 counts
2 / (1 + exp(S)) towards alpha, whichever hypothesis was true. That holds for any scheme, and is
never less sharp than plain counting. A plug-in's LLRs are not trusted that far.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from itertools import count

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.common.streams import derived_seed
from dsprt.errors import InputError, listing
from dsprt.experiment.preparation import Experiment
from dsprt.faults.planned import leaving_for_good
from dsprt.limits import MAX_SIMULATED_WORK
from dsprt.simulation.prediction import trial_length
from dsprt.simulation.setup import block_size, start_network, start_sampler
from dsprt.thresholds.curve import Curves, Estimate
from dsprt.trials.rules import H0, H1

_FEWEST_ERRORS = 50
"""A rate is too rare to see if the most trials that can be run would give fewer errors."""
_PILOT_ERRORS = 8
_WANTED_ERROR, _CHECKING_ERROR = 0.05, 0.1
_HEADROOM = 1.35
_MAX_PILOTS = 12
_CALIBRATING, _CHECKING = 4, 5
_SIGNS = np.array([-1.0, 1.0])[:, None, None]
"""Side 0 is the lower threshold and beta. Side 1 is the upper threshold and alpha."""

Records = tuple[Ints, Floats, Floats, Floats]
"""Each new extreme of a statistic: the node, the old and the new height, and the path's weight."""


def calibrate_by_simulation(
    experiment: Experiment, alpha: float, beta: float
) -> list[tuple[Estimate, Estimate]]:
    """For each node, the estimates for a and b. Raises InputError."""
    size, targets = len(experiment.graph), (beta, alpha)
    is_discrete = any(model.is_discrete for model in experiment.models)
    thresholds = np.array([np.full(size, -math.log(target)) for target in targets])
    is_aimed = False
    for attempt in range(_MAX_PILOTS):
        tops, most = _HEADROOM * thresholds, _most_trials(experiment, _HEADROOM * thresholds)
        _refuse_if_too_rare(experiment, min(targets), most)
        trials = most if is_aimed else math.ceil(2 * _PILOT_ERRORS / min(targets))
        what = "Calibrating, trials" if is_aimed else "Aiming the calibration, trials"
        seed = derived_seed(experiment.scenario.seed, _CALIBRATING, attempt)
        curves = _sample(experiment, thresholds, tops, targets, trials, seed, what)
        found = np.array(
            [
                [
                    of.threshold(k, target, is_discrete)
                    if is_aimed
                    else of.rough_threshold(k, target)
                    for k in range(size)
                ]
                for of, target in zip(curves, targets, strict=True)
            ]
        )
        is_seen = np.array([[of.has_crossings(k) for k in range(size)] for of in curves])
        found = np.where(is_seen, found, thresholds)
        is_too_low = found >= 0.999 * tops
        if is_aimed and not is_too_low.any():
            return _estimates(curves, found)
        is_aimed = bool(is_too_low.mean() < 0.25 and np.median(found / thresholds) > 0.6)
        thresholds = np.where(is_too_low, 1.3 * tops, np.maximum(found, thresholds / 4))
    raise InputError(
        f"No thresholds were found at which {experiment.scenario.test.scheme} keeps test.alpha and "
        "test.beta: its statistic goes the wrong way too often. Try `dsprt check`."
    )


def simulated_error_rates(
    experiment: Experiment, a: Floats, b: Floats
) -> list[tuple[Estimate, Estimate]]:
    """For each node, beta at a and alpha at b. A rate that is too rare to see is NaN."""
    thresholds = np.array([a, b])
    trials = math.ceil(_most_trials(experiment, thresholds) / 10)
    seed, what = derived_seed(experiment.scenario.seed, _CHECKING), "Measuring error rates, trials"
    curves = _sample(experiment, thresholds, thresholds, None, trials, seed, what)
    return [(_if_seen(lower), _if_seen(upper)) for lower, upper in _estimates(curves, thresholds)]


def _if_seen(estimate: Estimate) -> Estimate:
    return estimate if estimate.error < 0.5 else Estimate(estimate.threshold, np.nan, 0)


def _estimates(curves: list[Curves], thresholds: Floats) -> list[tuple[Estimate, Estimate]]:
    return [
        (Estimate(a, *curves[0].rate(node, a)), Estimate(b, *curves[1].rate(node, b)))
        for node, (a, b) in enumerate(thresholds.T.tolist())
    ]


def _most_trials(experiment: Experiment, thresholds: Floats) -> int:
    pair, limit = (thresholds[0], thresholds[1]), experiment.scenario.test.max_slots
    slots = max(trial_length(experiment, pair, truth, limit) for truth in (H0, H1))
    return int(MAX_SIMULATED_WORK / (slots * experiment.slot_cost))


def _refuse_if_too_rare(experiment: Experiment, rate: float, trials: int) -> None:
    if rate < (rarest := 2 * _FEWEST_ERRORS / max(1, trials)):
        names = listing(experiment.plugins.digests) or "these values of model.ar"
        slots = MAX_SIMULATED_WORK / max(1, trials) / experiment.slot_cost
        raise InputError(
            f"An error rate of {rate:g} is too rare to see. With {names}, thresholds come from "
            f"plain simulation. Trials last about {slots:,.0f} slots here, so it can see rates "
            f"down to about {min(1.0, rarest):.1g}. Raise test.alpha and test.beta, or give "
            "test.thresholds = [a, b]."
        )


def _sample(
    experiment: Experiment,
    thresholds: Floats,
    tops: Floats,
    targets: tuple[float, float] | None,
    most_trials: int,
    seed: int,
    what: str,
) -> list[Curves]:
    """Each side's rates for any threshold up to `tops`, while the other stays at `thresholds`.

    It goes on until the rates are sharp where they meet their `targets`, or else at the tops.
    """
    wanted_error = _WANTED_ERROR if targets else _CHECKING_ERROR
    size = min(block_size(experiment), math.ceil(most_trials / 4))
    curves, nodes = [Curves(top) for top in tops], range(len(experiment.graph))

    def block(number: int) -> list[Records]:
        trials = np.arange(number * size, (number + 1) * size)
        return _records(experiment, thresholds, tops, number % 2, seed, trials)

    blocks = in_order(block, count(), is_interpreted=experiment.is_interpreted)
    with closing(blocks):
        for number, found in enumerate(blocks, 1):
            for side, records in zip(curves, found, strict=True):
                side.add(*records)
                side.paths += size
            if number % 4:
                continue
            errors = [
                of.rate(k, of.rough_threshold(k, targets[side]) if targets else tops[side, k])[1]
                for side, of in enumerate(curves)
                for k in nodes
                if of.has_crossings(k)
            ]
            error, done = float(np.minimum(errors or 1.0, 1.0).mean()), number * size
            needed = int(min(most_trials, done * (error / wanted_error) ** 2))
            progress.report(what, done, max(done, needed))
            if done >= needed:
                break
    return curves


def _records(
    experiment: Experiment, thresholds: Floats, tops: Floats, truth: int, seed: int, trials: Ints
) -> list[Records]:
    """For each side, from one block of trials under one hypothesis."""
    found: list[list[Records]] = [[], []]
    is_shared = bool(experiment.laws)
    for heights, highest, total in _new_extremes(experiment, thresholds, tops, truth, seed, trials):
        for side in (0, 1):
            weights = 1 - np.tanh(_SIGNS[side, 0] * total / 2) if is_shared else total * 0 + 2
            nodes, columns = where = np.nonzero(heights[side] > highest[side])
            found[side].append(
                (nodes, highest[side][where], heights[side][where], weights[columns])
            )
    return [_joined(records) for records in found]


def _joined(records: list[Records]) -> Records:
    nodes, low, high, weights = map(np.concatenate, zip(*records, strict=True))
    return nodes, low, high, weights


def _new_extremes(
    experiment: Experiment, thresholds: Floats, tops: Floats, truth: int, seed: int, trials: Ints
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """In each slot: the heights and the highest ones before, as [side, node, trial], and S."""
    sampler, network = (
        start_sampler(experiment, seed, trials),
        start_network(experiment, seed, trials),
    )
    size, limit = len(experiment.graph), experiment.scenario.test.max_slots
    weights = np.array([model.weight for model in experiment.models])
    highest, total = np.zeros((2, size, len(trials))), np.zeros(len(trials))
    if not experiment.laws:  # These trials tell only of the wrong side.
        highest[truth] = np.inf
    for slot in range(1, limit + 1):
        checkpoint()
        highest[:, leaving_for_good(experiment.faults, slot, limit)] = np.inf
        total = total + (1 / weights) @ (llrs := sampler.llrs(slot, truth))
        heights = _SIGNS * network.step(llrs, slot)
        yield heights, highest, total
        is_over = (heights >= tops[..., None]) | (heights >= thresholds[..., None])[::-1]
        highest = np.where(is_over, np.inf, np.maximum(highest, heights))
        if not len(kept := np.flatnonzero(np.isfinite(highest).any(axis=(0, 1)))):
            return
        if len(kept) < (0.95 if experiment.is_interpreted else 0.8) * len(total):
            highest, total = highest[..., kept], total[kept]
            sampler.keep(kept)
            network.keep(kept)
