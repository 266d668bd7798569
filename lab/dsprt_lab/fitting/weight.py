"""Find the weight w at which alpha and beta hold although readings are not independent.

Every LLR is multiplied by w. Two estimates of it are made from the held-out rows.

The first comes from Wald's bounds. They need E exp(-w S) <= 1, where S is the sum of the LLRs in
favour of the true hypothesis over consecutive rows. The estimate is the largest w for which that
holds over stretches as long as a trial. It detects problems that are too rare to show up as errors
in a short recording, but one long unusual stretch can make it far too small.

The second comes from running the test itself from many starting rows. It is the largest w that
keeps the error rates within three quarters of their targets.

The result is the first estimate, raised if need be to about a third of the second, and never above
the second. Nor is it so small that a trial would be longer than the recording can check.
"""

import math
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.simulation.setup import start_network

WEIGHTS = np.array([float(f"{0.9**step:.2g}") for step in range(66)])
"""The weights that are tried: from 1 down to 0.001, each a tenth below the one before."""
_MARGIN = 0.75
"""The share of its target that a held-out error rate may reach, since new rows may be harder."""
_MAX_CAUTION = 3.0
"""The first estimate may lie this many times below the second."""
_VISIBLE_RATE = 0.01
"""The lowest error rate that a recording of the usual length can show."""

_LEAST_SLOTS, _MAX_SLOTS = 200, 2000
"""A trial is followed for as many slots as there are rows, within these limits."""
_TRIALS_IN_REPLAY = 4
"""At the least weight, this many trials of the usual length fit into those slots."""
_MAX_WORK, _LEAST_STARTS = 2e7, 50
"""Trials start from as many rows as this much `slot_cost` pays for, but from no fewer than this."""
_LEAST_DRIFT = 1e-9
"""It stands in for a mean evidence that is zero or negative, so that trials have a length."""

_TRIALS_IN_STRETCH = 2
"""Wald's condition is checked on stretches up to this many usual trials long."""
_LENIENCE = 0.9
"""It is checked at this share of the weight. That allows for noise in the mean, and Wald's bounds
are loose enough to absorb it.
"""
_MAX_EXPONENT = 50
"""It keeps exp from overflowing. One term of this size fails the condition anyway."""
_LEAST_STRETCHES, _STRETCHES_FOR_VARIANCE = 4, 30
"""How many times a stretch must fit into the rows: always, and for its variance to be measured."""


class ReplayStats(NamedTuple):
    """Back-to-back trials on the held-out rows of one state."""

    error_rate: float
    slots: float
    trials: float


class WeightChoice(NamedTuple):
    weight: float
    holds: bool
    at_weight: list[ReplayStats]
    unweighted: list[ReplayStats]
    in_time: float
    between_sensors: float
    """`in_time` and `between_sensors` are the factors by which each kind of dependence multiplies
    the variance of the evidence.
    """

    @property
    def slots(self) -> float:
        """The mean stopping time, with both states counting alike."""
        return sum(side.slots for side in self.at_weight) / 2


def choose_weight(experiment: Experiment, held_out: tuple[Floats, Floats]) -> WeightChoice:
    """`held_out` has the LLRs under each hypothesis, shaped [node, row]."""
    test = experiment.scenario.test
    _, a, b, _ = choose_thresholds(experiment)
    targets = [test.alpha, test.beta]
    if test.rule == "cusum":
        a = b
        targets = [1 / test.arl] * 2
    # Under each hypothesis: the evidence for the truth, and the right and the wrong threshold.
    sides = [
        _HeldOutRows(experiment, -held_out[0], a, b),
        _HeldOutRows(experiment, held_out[1], b, a),
    ]
    needed = min(
        side.largest_weight(target, 1.0) for side, target in zip(sides, targets, strict=True)
    )
    visible = [max(target, _VISIBLE_RATE) for target in targets]
    floor = min(
        side.largest_weight(rate, math.log(rate) / math.log(target))
        for side, rate, target in zip(sides, visible, targets, strict=True)
    )
    bounded = next((w for w in WEIGHTS if all(side.is_bounded(w) for side in sides)), 0.0)
    checkable = max(side.least_weight for side in sides)
    estimate = min(needed, max(bounded, floor / _MAX_CAUTION))
    weight = float(f"{max(checkable, estimate):.2g}")
    at_weight = [side.replay(weight) for side in sides]
    return WeightChoice(
        weight=weight,
        holds=all(
            seen.error_rate <= target for seen, target in zip(at_weight, targets, strict=True)
        ),
        at_weight=at_weight,
        unweighted=[side.replay(1.0) for side in sides],
        in_time=max(side.in_time() for side in sides),
        between_sensors=max(side.between_sensors() for side in sides),
    )


class _HeldOutRows:
    """One state's held-out rows. They wrap around at the end, so a trial can start at any row."""

    def __init__(
        self, experiment: Experiment, evidence: Floats, right: Floats, wrong: Floats
    ) -> None:
        self._evidence, self._total = evidence, evidence.sum(axis=0)
        self._right, self._wrong = right[:, None], wrong[:, None]
        self._rows = evidence.shape[1]
        self._drift = max(float(self._total.mean()), _LEAST_DRIFT)
        slots = min(_MAX_SLOTS, max(self._rows, _LEAST_SLOTS))
        checkable = _TRIALS_IN_REPLAY * right.max() / self._drift / slots
        self.least_weight = min(1.0, max(WEIGHTS[-1], checkable))
        """With a smaller weight, a trial would need more rows than there are."""
        faultless = experiment.with_faults([])
        affordable = _MAX_WORK / (faultless.slot_cost * slots)
        count = int(np.clip(affordable, _LEAST_STARTS, self._rows))
        starts = np.arange(count) * self._rows // count
        network = start_network(faultless, 0, np.arange(count))
        # A model with memory gives nothing in the first slots of a trial.
        silent = np.array([[len(getattr(model, "ar", ()))] for model in experiment.models])
        llrs = (evidence[:, (starts + t) % self._rows] * (t >= silent) for t in range(slots))
        paths = np.array([network.step(own, t) for t, own in enumerate(llrs, 1)], dtype=np.float32)
        self._highest, self._deepest = np.maximum.accumulate(paths), np.maximum.accumulate(-paths)

    def replay(self, weight: float) -> ReplayStats:
        right = _slots_below(self._highest, self._right / weight)
        wrong = _slots_below(self._deepest, self._wrong / weight)
        slots = np.minimum(right, wrong) + 1
        # When trials run back to back, more of them start in stretches where they are short. So
        # each starting row counts in inverse proportion to its trial's length.
        often = 1 / slots.max(axis=0)
        return ReplayStats(
            float(np.average((wrong < right).mean(axis=0), weights=often)),
            float(np.average(slots.mean(axis=0), weights=often)),
            float(self._rows * often.mean()),
        )

    def largest_weight(self, target: float, threshold_scale: float) -> float:
        for weight in WEIGHTS[self.least_weight <= WEIGHTS]:
            if self.replay(weight / threshold_scale).error_rate <= _MARGIN * target:
                return float(weight)
        return float(self.least_weight)

    def is_bounded(self, weight: float) -> bool:
        trial = float(self._right.max()) / (weight * self._drift)
        for length in self._lengths(_TRIALS_IN_STRETCH * trial):
            terms = np.exp((-weight * self._sums(length)).clip(max=_MAX_EXPONENT))
            if np.mean(terms**_LENIENCE) > 1:
                return False
        return True

    def in_time(self) -> float:
        lengths = self._lengths(self._rows / _STRETCHES_FOR_VARIANCE)
        variances = [self._sums(length).var() / length for length in lengths]
        return float(max(variances) / variances[0]) if variances[0] else 1.0

    def between_sensors(self) -> float:
        alone = self._evidence.var(axis=1).sum()
        return float(self._total.var() / alone) if alone else 1.0

    def _lengths(self, most: float) -> list[int]:
        longest = max(1, min(most, self._rows / _LEAST_STRETCHES))
        return [2**power for power in range(int(math.log2(longest)) + 1)]

    def _sums(self, length: int) -> Floats:
        running: Floats = np.cumsum(np.concatenate(([0.0], self._total, self._total[: length - 1])))
        return running[length:] - running[:-length]


def _slots_below(rising: Floats, threshold: Floats) -> Ints:
    """For how many slots each path stays below its threshold, found by bisection.

    `rising` is shaped [slot, node, start], and never falls from one slot to the next.
    """
    count = np.zeros((1, *rising.shape[1:]), dtype=np.int64)
    for power in reversed(range(len(rising).bit_length())):
        tried = np.minimum(count + 2**power, len(rising))
        count = np.where(np.take_along_axis(rising, tried - 1, axis=0) < threshold, tried, count)
    slots: Ints = count[0]
    return slots
