"""From a view's peaks in recent blocks to the limit that it should pass once in test.arl.

The highest third of the peaks is taken for an exponential tail.
"""

import numpy as np

from dsprt.common.arrays import Bools, Floats

BLOCKS_KEPT = 21
TAIL_SHARE = 1 / 3
NO_PEAK = -1.0
_LEAST_PEAKS = 2
"""With fewer, a view has no limit yet."""
_LEAST_SCALE = 1 / 3
"""As a share of where the tail starts. A real site has rare days that three weeks do not show."""
_STEADY_SCALE, _SCALE_BY_RANGE = 0.15, 0.4
"""The same for a cycle whose peaks are all alike, and what their range adds to that."""
_CALM_BLOCKS, _LONGEST_EVENT_BLOCKS = 2, 14
"""An event is over after so many blocks with the peaks of before. A longer one is normal."""
PEAKS_TO_SET_ASIDE = 5
"""No peak is set aside until there are so many."""
ASIDE = 2.5
"""A peak is no part of the tail if it is this many times the third highest."""


class Tails:
    """Arrays are [sensor, view, ...]."""

    def __init__(self, sensors: int, views: int, depth: float) -> None:
        """The limit lies `depth` scales beyond the tail's start."""
        self.peaks = np.full((sensors, views, BLOCKS_KEPT), NO_PEAK)
        self.peak = np.full((sensors, views), NO_PEAK)
        """That of the block under way."""
        self.event_blocks = np.zeros((sensors, views))
        """How many of the newest peaks are those of an event, and of what followed it."""
        self.limit = np.full((sensors, views, 1), np.inf)
        self._scale = np.ones((sensors, views, 1))
        self.has_set_aside: Bools = np.zeros(sensors, dtype=bool)
        self._depth = depth

    def judge(self, sizes: Floats) -> Floats:
        """By how many scales each is past the limit. It also notes their peak."""
        np.fmax(self.peak, np.fmax.reduce(sizes, axis=2), out=self.peak)
        excess: Floats = (sizes - self.limit) / self._scale
        return excess

    def end_block(self, ends: Bools, is_kept: Bools, is_watching: Bools) -> None:
        """Once it watches, a peak counts only up to the limit, so an event dulls it little."""
        capped = np.minimum(self.peak, self.limit[..., 0])
        peak = np.where(is_watching[:, None], capped, self.peak)
        is_new = (ends & is_kept)[:, None] & (peak != NO_PEAK)
        self.peaks[is_new] = np.column_stack((self.peaks[is_new][:, 1:], peak[is_new]))
        is_unusual = (peak < self.peak).any(axis=1, keepdims=True) | (self.event_blocks > 0)
        self.event_blocks += is_new & is_unusual
        self.peak[ends] = NO_PEAK
        for sensor, view in np.argwhere(is_new & is_unusual).tolist():
            self._end_event_if_calm(sensor, view)

    def _end_event_if_calm(self, sensor: int, view: int) -> None:
        """Each day of an event raises the limit. Afterwards only its first counts, or the sensor
        would stay deaf for weeks.
        """
        peaks = self.peaks[sensor, view]
        blocks = int(self.event_blocks[sensor, view])
        usual = peaks[:-blocks].max(initial=NO_PEAK)
        is_calm = blocks > _CALM_BLOCKS and peaks[-_CALM_BLOCKS:].max() <= usual
        if is_calm:
            peaks[1 - blocks :] = np.minimum(peaks[1 - blocks :], usual)
        if is_calm or blocks >= _LONGEST_EVENT_BLOCKS:
            self.event_blocks[sensor, view] = 0

    def fit(self, resolution: Floats) -> None:
        """No tail starts below the sensor's resolution, or its last digit would raise alarms."""
        floor = resolution[:, None, None]
        ranked = -np.sort(-self.peaks, axis=2)
        is_aside = ranked > ASIDE * np.maximum(ranked[..., 2:3], floor)
        is_aside &= ranked[..., PEAKS_TO_SET_ASIDE - 1, None] != NO_PEAK
        self.has_set_aside = is_aside.any(axis=(1, 2))
        ranked = -np.sort(-np.where(is_aside, NO_PEAK, ranked), axis=2)
        count = (ranked != NO_PEAK).sum(axis=2, keepdims=True)
        in_tail = np.maximum(1, (count * TAIL_SHARE + 1e-9).astype(int))
        start = np.maximum(np.take_along_axis(ranked, in_tail, axis=2), floor)
        mean = np.take_along_axis(ranked.cumsum(axis=2), in_tail - 1, axis=2) / in_tail
        lowest = np.take_along_axis(ranked, count - 1, axis=2)
        steady = _STEADY_SCALE * start + _SCALE_BY_RANGE * (ranked[..., :1] - lowest)
        least = steady.clip(_LEAST_SCALE * floor, _LEAST_SCALE * start)
        self._scale = np.maximum(mean - start, least)
        self.limit = np.where(count >= _LEAST_PEAKS, start + self._depth * self._scale, np.inf)
