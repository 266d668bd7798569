"""model.limits: plain bounds on one sensor's readings, which no scheme or other sensor outvotes."""

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.pipeline.sensing.conversion import USUAL, WILD

NO_LIMIT = 1e30
"""A scenario's inf is kept as this, since JSON has no infinity."""
READINGS_OUTSIDE = 3
"""So many in a row are a breach. Two may be two spikes."""


class LimitWatch:
    def __init__(self, limits: tuple[float, float]) -> None:
        self._low, self._high = limits
        self._outside = self._slot = 0

    def breaches(self, readings: Floats, kinds: Ints, first: int) -> Bools:
        """For consecutive slots. Missing readings are passed over, and an absence starts anew.

        >>> watch = LimitWatch((2, 8))
        >>> watch.breaches(np.array([9, 5, 9, 1, 0, 9, 9]), np.array([0, 0, 0, 0, 1, 0, 0]), 1)
        array([False, False, False, False, False,  True,  True])
        """
        is_read = (kinds == USUAL) | (kinds == WILD)
        is_outside = is_read & ((readings < self._low) | (readings > self._high))
        starts_anew = (is_read & ~is_outside) | (kinds < 0)
        counts = np.cumsum(is_outside) + (self._outside if first == self._slot + 1 else 0)
        counts -= np.maximum.accumulate(counts * starts_anew)
        self._outside, self._slot = int(counts[-1]), first + len(readings) - 1
        found: Bools = is_outside & (counts >= READINGS_OUTSIDE)
        return found

    def skip(self, slots: int) -> None:
        """Slots without a reading."""
        self._slot += slots
