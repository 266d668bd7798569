"""The views that set a sensor's level against what its neighbours' levels predict.

The prediction's error is scaled up to the spread of the level itself. So its peaks stay comparable
whichever neighbours are heard, and without any it simply is the level.

That does not hold for the slow view, since noise averages out and a daily cycle does not. So it
takes only the slots in which the prediction is nearly as good as usual.
"""

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.pipeline.learning.own_views import StepEnd
from dsprt.pipeline.learning.pace import Pace
from dsprt.pipeline.learning.regression import regress
from dsprt.pipeline.learning.tails import BLOCKS_KEPT, NO_PEAK, Tails

STARTING = np.inf
"""A sensor sends this in its first block. Its neighbours then forget what they knew of it."""
_LEAST_HEARD_SHARE = 0.1
"""A neighbour predicts only once it has been heard in this share of the remembered slots."""
_ABSENT_SHARE = 0.01
"""What is left of those slots after a whole block without the neighbour."""
_NEARLY = 0.9
"""A prediction is nearly as good as another if its gain is at least this share of the other's."""
_SUDDEN = 0.7
"""A gain that changes by this factor in one block has won or lost a neighbour that matters."""
_SLOW_BLOCKS = 0.25
"""The memory of the slow view."""


class NeighbourViews:
    """In each vector and matrix, the sensor itself comes first, and then its neighbours."""

    def __init__(self, sensors: int, neighbours: int, pace: Pace, depth: float) -> None:
        self.tails = Tails(sensors, 2, depth)
        size = neighbours + 1
        self._slow_steps = max(1.0, _SLOW_BLOCKS * pace.steps_in_block)
        self.products, self.squares, self.new_products, self.new_squares = np.zeros(
            (4, sensors, size, size)
        )
        """Over the slots in which both were heard: the sums of i's level times j's, and of i's
        squared. The new ones are of the block under way.
        """
        self.counts, self.new_counts = np.zeros((2, sensors, size))
        self.slow = np.zeros(sensors)
        self.sums = np.zeros((sensors, 2))
        """The count and the total of the errors in the step under way."""
        self.gain: Floats = np.zeros(sensors)
        """By how much the errors are scaled up, if all the neighbours are heard."""
        self._weights = np.zeros((sensors, size, 1))
        self._floor: Floats = np.ones((sensors, 1))
        self._covariance: Floats = np.zeros((sensors, size, size))

    def judge(self, levels: Floats, sent: Floats, heard: Floats) -> Floats:
        """For slots within one step, each view's excess as [sensor, view, slot].

        `sent` is what each sensor told its neighbours, and `heard` is [sensor, neighbour, slot].
        """
        told = np.concatenate((sent[:, None], heard), axis=1)
        is_known = np.isfinite(told)
        known = np.where(is_known, told, 0.0)
        weights = self._weights * is_known
        weights[:, 0] = 1.0
        errors = levels + (weights[:, 1:] * known[:, 1:]).sum(axis=1)
        gains = self._gains(weights)
        errors *= gains
        slow = self.slow[:, None] + 0 * errors  # In each slot, and NaN where the error is.
        sizes = np.abs(np.stack((errors, slow), axis=1))
        excess = self.tails.judge(sizes)

        is_usual = (excess[:, 0] < 0) & (gains >= _NEARLY * self.gain[:, None])
        self.sums += np.array((~np.isnan(errors), np.where(is_usual, errors, 0.0))).sum(axis=2).T
        is_learned = (is_known & is_known[:, :1]).astype(float)
        known *= is_learned
        self.new_products += known @ known.transpose(0, 2, 1)
        self.new_squares += known**2 @ is_learned.transpose(0, 2, 1)
        self.new_counts += is_learned.sum(axis=2)
        return excess

    def _gains(self, weights: Floats) -> Floats:
        variances = (weights * (self._covariance @ weights)).sum(axis=1).clip(min=0)
        gains: Floats = np.sqrt(
            (self._covariance[:, :1, 0] + self._floor) / (variances + self._floor)
        )
        return gains

    def end_step(self, end: StepEnd) -> None:
        count, total = self.sums.T
        is_moved = end.has_mean & end.ends_step
        self.slow += is_moved * (total / np.maximum(1, count) - self.slow) / self._slow_steps
        self.sums = np.zeros(self.sums.shape)
        ends = end.ends_block
        if ends.any():
            is_absent = (self.new_counts == 0) & (self.new_counts[:, :1] > 0)
            kept = (1 - 1 / BLOCKS_KEPT) * np.where(is_absent, _ABSENT_SHARE, 1.0)[ends]
            by_pair = np.minimum(kept[:, None], kept[..., None])
            for old, new, share in (
                (self.counts, self.new_counts, kept),
                (self.products, self.new_products, by_pair),
                (self.squares, self.new_squares, by_pair),
            ):
                old[ends] = share * old[ends] + new[ends]
                new[ends] = 0.0
            self.tails.end_block(ends, end.has_mean, end.was_watching)
            self.fit(end.resolution)

    def forget_starting(self, heard: Floats) -> None:
        sensors, neighbours = np.nonzero((heard == STARTING).any(axis=2))
        self.counts[sensors, neighbours + 1] = self.new_counts[sensors, neighbours + 1] = 0.0
        for matrix in (self.products, self.squares, self.new_products, self.new_squares):
            matrix[sensors, neighbours + 1] = matrix[sensors, :, neighbours + 1] = 0.0

    def fit(self, resolution: Floats) -> None:
        self._floor = resolution[:, None] ** 2
        # Each pair is measured on its own slots, or a neighbour's gaps would look like a misfit.
        roots = np.sqrt(self.squares)
        own_spread = _ratio(roots[:, :1, :1], np.sqrt(self.counts[:, :1, None]))
        is_used = self.counts > _LEAST_HEARD_SHARE * self.counts[:, :1]
        spreads = own_spread * (is_used * _ratio(roots[..., 0], roots[:, 0]))[..., None]
        is_spread = spreads > 0
        correlation = _ratio(self.products, roots * roots.transpose(0, 2, 1))
        correlation *= is_spread & is_spread.transpose(0, 2, 1)
        slopes, correlation = regress(correlation)
        self._weights[:, 1:] = -slopes[..., None] * _ratio(spreads[:, :1], spreads[:, 1:])
        self._covariance = spreads * correlation * spreads.transpose(0, 2, 1)
        self._weights[:, 0] = 1.0
        self._carry_peaks_over(self._gains(self._weights)[:, 0])
        self.tails.fit(resolution)

    def _carry_peaks_over(self, gain: Floats) -> None:
        """When a neighbour that matters comes or goes, the old peaks must err on the safe side."""
        peaks = self.tails.peaks
        before = self.gain
        self.gain = gain
        is_worse = gain < _SUDDEN * before
        peaks[is_worse, 1] = peaks[is_worse, 0]  # The slow view is an average of the errors.
        for sensor in np.flatnonzero((_SUDDEN * gain > before) & (before > 0)):
            own = peaks[sensor]
            is_peak = own != NO_PEAK
            if is_peak[0].sum() > 1:
                own[is_peak] *= gain[sensor] / before[sensor]  # The same, in the sensor's units.
            else:
                own[:] = NO_PEAK  # It has only just begun to learn.


def _ratio(above: Floats, below: Floats) -> Floats:
    """It is 0 where nothing is known."""
    return np.where(below > 0, above / np.where(below > 0, below, 1.0), 0.0)
