"""Find out how a scheme's statistic behaves, by trying it. Nothing else is known of a plug-in."""

import math
from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.common.parallel import checkpoint
from dsprt.common.streams import FIRST_GUESS, derived_seed
from dsprt.errors import InputError
from dsprt.experiment.experiment import Experiment
from dsprt.pipeline.rules import H0, H1
from dsprt.pipeline.trimming import start_rule
from dsprt.simulation.setup import block_size, start_network, start_sampler

_TRIALS = 60
"""For each node's median fall."""
_FEW_TRIALS = 8
"""For what needs no precision: a gross scale, or whether two statistics mirror each other."""
_EXTRA_SLOTS = 2
_MAX_SLOTS = 5000
"""A probe lasts so much longer than a fusion centre's asymptote, which is cut at so many slots."""
_LEAST_DRIFT = 1e-300
"""In place of 0, which would be divided by."""
_HARDLY = 100
"""A node that falls so many times less than is usual gets the usual fall as its guess."""
_RATE_FOR_SCALE = 1e-3
"""A scale is measured over the slots that this error rate takes."""
_GROSS = 4.0
"""One within this factor of 1 is taken for 1."""
_GAIN = 2.0
"""In the test of symmetry, LLRs are made so much larger, so that the statistics go far."""
_ROUNDING = 1e-9
"""Statistics that differ by less than this share mirror each other."""
_PATIENCE = 1000
"""A statistic that has not fallen under h0 after so many more slots is taken never to."""


class NoFallError(InputError):
    """The statistic does not fall under h0."""


def usual_fall(experiment: Experiment, rate: float) -> tuple[Floats, int]:
    """A first guess at each node's thresholds for this error rate, and at a trial's slots.

    It is how far the statistic falls under h0 while a fusion centre would decide.
    Raises NoFallError.
    """
    slots = _central_slots(experiment, rate)
    in_turn = _statistics(experiment, _TRIALS, lambda slot: H0)
    for slot, statistics in enumerate(islice(in_turn, slots + _PATIENCE), 1):
        if slot < slots:
            continue
        falls = -np.median(statistics, axis=1)
        if falls.mean() > 0:
            usual = np.median(falls[falls > 0])
            return np.where(falls > usual / _HARDLY, falls, usual), slot
    raise NoFallError(
        f"No thresholds exist for {experiment.scenario.test.scheme} here: its statistic does not "
        f"fall under h0, within {slots + _PATIENCE:,} slots. Try `dsprt check`."
    )


def llr_scale(experiment: Experiment) -> float:
    """What a unit of summed LLRs is in a plug-in's statistic. Only a gross difference is told."""
    if not experiment.scheme.may_forget:
        return 1.0
    slots = _central_slots(experiment, _RATE_FOR_SCALE)
    own_links = (fault for fault in experiment.faults if fault.removes_links)
    in_turn = _statistics(experiment.with_faults(own_links), _FEW_TRIALS, lambda slot: H0)
    in_last_slot = next(islice(in_turn, slots - 1, None))
    fall = -float(in_last_slot.mean())
    scale = fall / (slots * _drift(experiment))
    return scale if scale > 0 and not 1 / _GROSS < scale < _GROSS else 1.0


def _drift(experiment: Experiment) -> float:
    drift = sum(model.weight * model.divergence(H0) for model in experiment.models)
    return max(_LEAST_DRIFT, drift)


def _central_slots(experiment: Experiment, rate: float) -> int:
    return _EXTRA_SLOTS + math.ceil(min(_MAX_SLOTS, -math.log(rate) / _drift(experiment)))


def is_odd(experiment: Experiment, slots: int) -> bool:
    """Whether negated LLRs give negated statistics, in trials that go far both ways."""
    if experiment.scheme.accelerator:
        return True

    def up_then_down(slot: int) -> int:
        return H0 if slot > slots else H1

    plain = _statistics(experiment, _FEW_TRIALS, up_then_down, _GAIN)
    negated = _statistics(experiment, _FEW_TRIALS, up_then_down, -_GAIN)
    pairs = islice(zip(plain, negated, strict=True), 3 * slots)
    return all(np.abs(one + other).max() <= _ROUNDING * np.abs(one).max() for one, other in pairs)


def _statistics(
    experiment: Experiment, trials: int, truth_in: Callable[[int], int], gain: float = 1.0
) -> Iterator[Floats]:
    numbers = np.arange(min(trials, max(_FEW_TRIALS, block_size(experiment))))
    seed = derived_seed(experiment.scenario.seed, FIRST_GUESS)
    sampler = start_sampler(experiment, seed, numbers)
    network = start_network(experiment, seed, numbers)
    rule = start_rule("sprt", 0.0, 0.0, experiment.tolerate)
    for slot in count(1):
        checkpoint()
        yield rule.level(network.step(gain * sampler.llrs(slot, truth_in(slot)), slot), 0.0)
