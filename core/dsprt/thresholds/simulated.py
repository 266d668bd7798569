"""Error rates and thresholds by simulation, for schemes and models of which nothing else is known.

Half of the trials run under each hypothesis. Where the LLRs are those of built-in families, every
trial serves both error rates: with S the sum of all LLRs up to a decision, a decision for h1 counts
2 / (1 + exp(S)) towards alpha, whichever hypothesis was true. That holds for any scheme, and is
never less sharp than plain counting. A plug-in's LLRs are not trusted that far.
"""

import math
from contextlib import closing
from itertools import count

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import in_order
from dsprt.common.streams import PLAIN_CALIBRATING, PLAIN_CHECKING, derived_seed
from dsprt.errors import InputError, listing
from dsprt.experiment.preparation import Experiment
from dsprt.limits import MAX_SIMULATED_WORK
from dsprt.simulation.prediction import trial_length
from dsprt.simulation.setup import block_size, start_network, start_sampler
from dsprt.thresholds.curve import Curves, Estimate
from dsprt.thresholds.rises import Bounds, Rises, Weigh, follow
from dsprt.trials.rules import H0, H1

_FEWEST_ERRORS = 50
"""A rate is too rare to see if the most trials that can be run would give fewer errors."""
_PILOT_ERRORS = 8
_WANTED_ERROR, _CHECKING_ERROR = 0.05, 0.1
_HEADROOM = 1.35
_MAX_PILOTS = 12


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
        seed = derived_seed(experiment.scenario.seed, PLAIN_CALIBRATING, attempt)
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
    seed, what = (
        derived_seed(experiment.scenario.seed, PLAIN_CHECKING),
        "Measuring error rates, trials",
    )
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

    Side 0 is the lower threshold and beta, and side 1 the upper threshold and alpha.
    It goes on until the rates are sharp where they meet their `targets`, or else at the tops.
    """
    wanted_error = _WANTED_ERROR if targets else _CHECKING_ERROR
    size = min(block_size(experiment), math.ceil(most_trials / 4))
    curves, nodes = [Curves(top) for top in tops], range(len(experiment.graph))

    def block(number: int) -> list[Rises]:
        trials = np.arange(number * size, (number + 1) * size)
        return _rises(experiment, thresholds, tops, number % 2, seed, trials)

    blocks = in_order(block, count(), is_interpreted=experiment.is_interpreted)
    with closing(blocks):
        for number, found in enumerate(blocks, 1):
            for side, rises in zip(curves, found, strict=True):
                side.add(*rises)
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


def _rises(
    experiment: Experiment, thresholds: Floats, tops: Floats, truth: int, seed: int, trials: Ints
) -> list[Rises]:
    """For each side, from one block of trials under one hypothesis."""
    sampler = start_sampler(experiment, seed, trials)
    network, size = start_network(experiment, seed, trials), len(experiment.graph)
    weights, totals = np.array([model.weight for model in experiment.models]), np.zeros(len(trials))
    least, is_shared = np.zeros((2, size)), bool(experiment.laws)
    if not is_shared:  # These trials tell only of the wrong side.
        least[truth] = np.inf

    def step(slot: int, places: Ints) -> tuple[Floats, Weigh]:
        totals[places] += (1 / weights) @ (llrs := sampler.llrs(slot, truth))

        def weigh(rows: Ints, columns: Ints) -> Floats:
            towards = np.where(rows < size, -1, 1) * totals[places[columns]]
            return 1 - np.tanh(towards / 2) if is_shared else np.full(len(rows), 2.0)

        statistics = network.step(llrs, slot)
        return np.vstack((-statistics, statistics)), weigh

    bounds = Bounds(-thresholds[::-1].ravel(), tops.ravel(), least.ravel())
    by_slot = follow(experiment, bounds, len(trials), step, [sampler, network])
    found = Rises(*map(np.concatenate, zip(*by_slot, strict=True)))
    sides, nodes = np.divmod(found.rows, size)
    return [Rises(*(of[sides == side] for of in (nodes, *found[1:]))) for side in (0, 1)]
