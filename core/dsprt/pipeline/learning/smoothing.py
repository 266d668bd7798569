"""The median of a sensor's last three readings, which no single spike can move."""

from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats

NO_CHANGE = 1e200
"""In place of the least change, while a sensor has not changed at all."""
_SWITCH_RESOLUTION = 0.2
"""A flip between 0 and 1 is no rounding, so it must be several times the resolution."""
_LEAST_GUESS_SHARE = 0.005
"""A guessed resolution is at least this share of the value, however many digits that has."""
_LONG_GAP = 2
"""A gap between readings is long if it is this many times the gap before it."""


class Smoothed(NamedTuple):
    """Each is [sensor, slot], and NaN in a slot without a reading."""

    readings: Floats
    jumps: Floats
    """The change in one slot. Over a gap, it is spread out evenly."""
    changes: Floats
    """Those that are not 0, from which the sensor's resolution is found."""


class Smoother:
    def __init__(self, sensors: int) -> None:
        self.readings, self.slots = np.zeros((2, sensors, 3))
        """The last three, oldest first. Slot 0 stands for none."""

    def smooth(self, readings: Floats, first: int) -> Smoothed:
        """`readings` are those of consecutive slots from `first` on."""
        is_missing = np.isnan(readings)
        rows = np.arange(len(readings))[:, None]
        order = np.argsort(is_missing, axis=1, kind="stable")
        values = np.concatenate((self.readings, readings[rows, order]), axis=1)
        slots = np.concatenate((self.slots, first + order), axis=1)
        last = (~is_missing).sum(axis=1, keepdims=True) + np.arange(3)
        self.readings, self.slots = values[rows, last], slots[rows, last]

        values[slots == 0] = np.nan
        one, two, three = values[:, :-2], values[:, 1:-1], values[:, 2:]
        medians = np.maximum(np.minimum(one, two), np.minimum(np.maximum(one, two), three))
        before, now = medians[:, :-1], medians[:, 1:]
        changes = np.abs(now - before)
        jumps = 3 * changes / np.maximum(3, slots[:, 3:] - slots[:, :-3])
        changes[(changes == 1) & (now + before == 1)] = _SWITCH_RESOLUTION
        changes[changes == 0] = np.nan
        gaps = np.diff(slots, axis=1)  # The first median after a long gap is from before it.
        now = np.where(gaps[:, 2:] > _LONG_GAP * gaps[:, 1:-1], np.nan, now)
        found = np.empty((3, *readings.shape))
        found[:, rows, order] = now, jumps, changes
        return Smoothed(*found)


def guessed_resolution(value: float) -> float:
    """For a sensor that has only ever read this: its last digit, or else half a per cent.

    >>> [guessed_resolution(value) for value in (0, 1, 20, 4.3, 20.0625)]
    [0.2, 0.2, 1.0, 0.1, 0.1003125]
    """
    if value in (0, 1):
        return _SWITCH_RESOLUTION
    digits = np.format_float_positional(value, precision=10, fractional=False, trim="-")
    return max(10.0 ** -len(digits.partition(".")[2]), _LEAST_GUESS_SHARE * abs(value), 1e-100)
