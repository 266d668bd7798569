"""The views that set a sensor's level against what its neighbours' levels predict.

The prediction's error is scaled up to the spread of the level itself. So its peaks stay comparable
whichever neighbours are heard, and without any it simply is the level.
"""

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.learning.own_views import StepEnd
from dsprt.learning.pace import Pace
from dsprt.learning.tails import BLOCKS_KEPT, Tails

STARTING = np.inf
"""A sensor sends this in its first block. Its neighbours then forget what they knew of it."""
_RIDGE = 0.01
"""Added to the correlations' diagonal, since neighbours may all read much the same."""
_LEAST_HEARD_SHARE = 0.1
"""A neighbour predicts only once it has been heard in this share of the remembered slots."""
_SLOW_BLOCKS = 0.25
"""The memory of the slow view."""


class NeighbourViews:
    """In each vector and matrix, the sensor itself comes first, and then its neighbours."""

    def __init__(self, sensors: int, neighbours: int, pace: Pace, depth: float) -> None:
        self.tails, size = Tails(sensors, 2, depth), neighbours + 1
        self._slow_steps = max(1.0, _SLOW_BLOCKS * pace.steps_in_block)
        self.moments, self.counts = np.zeros((2, sensors, size, size))
        """The mean product of each two levels, and the slots that it rests on."""
        self.new_products, self.new_counts = np.zeros((2, sensors, size, size))
        """The same for the block under way, as sums."""
        self.slow, self.sums = np.zeros(sensors), np.zeros((sensors, 2))
        """`sums` are the count and the total of the errors in the step under way."""
        self._weights, self._floor = np.zeros((sensors, size, 1)), np.ones((sensors, 1))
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
        variances = (weights * (self._covariance @ weights)).sum(axis=1)
        errors *= np.sqrt((self._covariance[:, :1, 0] + self._floor) / (variances + self._floor))
        sizes = np.abs(np.stack((errors, self.slow[:, None] + 0 * errors), axis=1))
        excess = self.tails.judge(sizes)

        is_usual = excess[:, 0] < 0
        self.sums += np.array((~np.isnan(errors), np.where(is_usual, errors, 0.0))).sum(axis=2).T
        is_learned = (is_known & is_known[:, :1]).astype(float)
        known *= is_learned
        self.new_products += known @ known.transpose(0, 2, 1)
        self.new_counts += is_learned @ is_learned.transpose(0, 2, 1)
        return excess

    def gain(self, sensor: int) -> float:
        """By how much its errors are scaled up, if all of its neighbours are heard."""
        weights, covariance = np.append(1.0, self._weights[sensor, 1:]), self._covariance[sensor]
        floor = self._floor[sensor, 0]
        return float(np.sqrt((covariance[0, 0] + floor) / (weights @ covariance @ weights + floor)))

    def end_step(self, end: StepEnd) -> None:
        count, total = self.sums.T
        is_moved = end.has_mean & (count > 0)
        self.slow += is_moved * (total / np.maximum(1, count) - self.slow) / self._slow_steps
        self.sums = np.zeros(self.sums.shape)
        if (ends := end.ends_block).any():
            kept = (1 - 1 / BLOCKS_KEPT) * self.counts[ends]
            self.counts[ends] = counts = kept + self.new_counts[ends]
            products = kept * self.moments[ends] + self.new_products[ends]
            self.moments[ends] = products / np.maximum(counts, 1e-9)
            self.new_products[ends] = self.new_counts[ends] = 0.0
            self.tails.end_block(ends, end.has_mean, end.was_watching)
            self.fit(end.resolution)

    def forget_starting(self, heard: Floats) -> None:
        sensors, neighbours = np.nonzero((heard == STARTING).any(axis=2))
        for matrix in (self.moments, self.counts, self.new_products, self.new_counts):
            matrix[sensors, neighbours + 1] = matrix[sensors, :, neighbours + 1] = 0.0

    def fit(self, resolution: Floats) -> None:
        self.tails.fit(resolution)
        self._floor = resolution[:, None] ** 2
        spreads = np.sqrt(np.diagonal(self.moments, axis1=1, axis2=2))[..., None]
        is_used = (self.counts[..., :1] > _LEAST_HEARD_SHARE * self.counts[:, :1, :1]) & (
            spreads > 0
        )
        inverse = np.divide(1.0, spreads, out=np.zeros(spreads.shape), where=is_used)
        correlation = inverse * self.moments * inverse.transpose(0, 2, 1)
        # Each pair has slots of its own, so the matrix may need mending to be a covariance.
        values, vectors = np.linalg.eigh(correlation)
        correlation = vectors * values.clip(min=0)[:, None] @ vectors.transpose(0, 2, 1)
        ridged = correlation[:, 1:, 1:] + _RIDGE * np.eye(len(correlation[0]) - 1)
        slopes = np.linalg.solve(ridged, correlation[:, 1:, :1])
        self._weights[:, 1:] = -slopes * inverse[:, 1:] * spreads[:, :1]
        self._covariance = spreads * correlation * spreads.transpose(0, 2, 1)
