"""The views that need only the sensor's own readings: its level, and its jumps."""

from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.pipeline.learning.pace import Pace
from dsprt.pipeline.learning.smoothing import NO_CHANGE, Smoothed, guessed_resolution
from dsprt.pipeline.learning.tails import Tails

MEAN_BLOCKS = 2
"""The moving mean's memory."""
_FIRST_STEPS = 24
"""No limit keeps wild readings out of the mean yet, so for this long it is the steps' median."""
_PATIENT_BLOCKS = 1
"""Levels past the limit move the mean only after this long, so a shorter event leaves no trace."""
_LONG_GAP_BLOCKS, _SETTLING_BLOCKS = 0.5, 2 * MEAN_BLOCKS
"""After such a gap its mean lags behind its neighbours', so for this long it is not compared."""


class StepEnd(NamedTuple):
    """For each sensor. A step without a reading does not count."""

    ends_step: Bools
    ends_block: Bools
    has_mean: Bools
    """Whether the block was not its first, in which the mean is not known yet."""
    was_watching: Bools
    resolution: Floats


class OwnViews:
    def __init__(self, sensors: int, pace: Pace, depth: float) -> None:
        self._pace = pace
        self.tails = Tails(sensors, 2, depth)
        self.steps, self.mean, self.unusual_steps = np.zeros((3, sensors))
        self.last_step, self.unsettled_steps = np.zeros((2, sensors))
        """The run's last step with a reading, and the steps until the mean has caught up."""
        self.resolution, self.least_change = np.full((2, sensors), NO_CHANGE)
        """The least change up to the last block's end, and up to now."""
        self.first_means = np.zeros((sensors, _FIRST_STEPS))
        """Those of its first steps."""
        self.sums = np.zeros((sensors, 4))
        """Over the step under way: the readings, those past the limit, and the levels of both."""
        self.floor: Floats = np.ones(sensors)
        """The resolution, or a guess at it."""

    @property
    def is_watching(self) -> Bools:
        return self.steps >= self._pace.steps_to_learn

    @property
    def has_mean(self) -> Bools:
        return self.steps >= self._pace.steps_in_block

    def judge(self, smoothed: Smoothed, step: int) -> tuple[Floats, Floats]:
        """For slots within that step: the levels to compare, and the views' excess.

        The excess is [sensor, view, slot].
        """
        block = self._pace.steps_in_block
        was_away = (self.last_step > 0) & (step - self.last_step > _LONG_GAP_BLOCKS * block)
        self.unsettled_steps[was_away] = _SETTLING_BLOCKS * block
        levels = smoothed.readings - self.mean[:, None]
        limit = self.tails.limit[:, 0]
        excess = self.tails.judge(np.stack((np.abs(levels), smoothed.jumps), axis=1))
        is_read = ~np.isnan(levels)
        is_past = excess[:, 0] >= 0
        clipped = np.where(is_read, np.minimum(np.maximum(levels, -limit), limit), 0.0)
        self.sums += np.array((is_read, is_past, clipped, clipped * is_past)).sum(axis=2).T
        np.fmin(self.least_change, np.fmin.reduce(smoothed.changes, axis=1), out=self.least_change)
        levels[self.unsettled_steps > 0] = np.nan
        return levels, excess

    def end_step(self, step: int) -> StepEnd:
        count, past, total, past_total = self.sums.T
        has_mean, was_watching = self.has_mean, self.is_watching
        ends_step = count > 0
        block = self._pace.steps_in_block
        self.unusual_steps = np.where(ends_step & (past == 0), 0, self.unusual_steps + ends_step)
        total = np.where(self.unusual_steps > _PATIENT_BLOCKS * block, total, total - past_total)
        self.steps += ends_step
        self.last_step[ends_step] = step
        self.unsettled_steps = np.maximum(0, self.unsettled_steps - ends_step)
        step_means = self.mean + total / np.maximum(1, count)
        self.mean += total / np.maximum(1, count * MEAN_BLOCKS * block)
        for sensor in np.flatnonzero(ends_step & (self.steps <= _FIRST_STEPS)):
            known = self.first_means[sensor, : int(self.steps[sensor])]
            known[-1] = step_means[sensor]
            ranked = np.sort(known)
            middle = len(known) // 2
            self.mean[sensor] = (ranked[middle] + ranked[-1 - middle]) / 2
        self.sums = np.zeros(self.sums.shape)
        ends_block = ends_step & (self.steps % block == 0)
        if ends_block.any():
            self.tails.end_block(ends_block, has_mean, was_watching)
            # The first change of a sensor that was constant while it learned may be an event.
            known = np.where(was_watching, self.floor, NO_CHANGE)
            self.resolution[ends_block] = np.minimum(known, self.least_change)[ends_block]
            self.fit()
        return StepEnd(ends_step, ends_block, has_mean, was_watching, self.floor)

    def fit(self) -> None:
        self.floor = self.resolution.copy()
        for sensor in np.flatnonzero(self.resolution == NO_CHANGE):
            self.floor[sensor] = guessed_resolution(float(self.mean[sensor]))
        self.tails.fit(self.floor)
