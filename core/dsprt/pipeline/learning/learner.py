"""Turn readings into LLRs, for any number of sensors that learn at one pace.

A view that is x scales past its limit has a *share* of exp(x). At the limit that is 1, and it is
ten times smaller for a size that comes ten times as often. A sensor's LLR is the change in its
shares, times ln(test.arl). So a network's statistic stands for the sum of all shares, and reaches
Wald's threshold when that is 1: by one sensor alone, or by several that are each less unusual.

Shares are not added up over time, because successive readings say much the same.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.pipeline.learning.neighbour_views import STARTING, NeighbourViews
from dsprt.pipeline.learning.own_views import MEAN_BLOCKS, OwnViews, StepEnd
from dsprt.pipeline.learning.pace import Pace
from dsprt.pipeline.learning.smoothing import Smoothed, Smoother
from dsprt.pipeline.learning.tails import TAIL_SHARE

VIEWS = ("level", "jump", "neighbours", "slow")
_LEAST_DEPTH = 2.0
"""However short test.arl is, a limit stays this many scales above the usual peaks."""
_PAST_LIMIT = 2.0
"""The thresholds that each reading past a limit adds. One would not do while others fall back."""
_FADING_BLOCKS = 3
"""The statistic sinks by one threshold in this time, so that a dead sensor's share fades."""
_LEVEL_MARGIN, _SLOW_MARGIN = 1.5, 2.0
"""A shift may begin on the far side of the mean, and the mean starts to follow it at once."""


class Target(NamedTuple):
    """The false alarms that a network is asked for, which its sensors share."""

    arl: float
    sensors: int


class Learner:
    """Call `observe`, and then `compare` and `llrs` for the same slots.

    The neighbours' views count from the next slot on. So a live node, which needs its LLR before it
    hears its neighbours, can call `llrs` first.
    """

    def __init__(self, pace: Pace, target: Target, neighbours: Sequence[Sequence[str]]) -> None:
        """`neighbours` has the ids that each sensor is compared with."""
        self.pace, self.neighbours = pace, neighbours
        sensors = len(neighbours)
        self.width = max(map(len, neighbours))
        rarity = target.arl / pace.block * target.sensors * len(VIEWS)
        depth = max(_LEAST_DEPTH, math.log(rarity * TAIL_SHARE))
        self._unit = math.log(target.arl)
        self._fading = 1 / (_FADING_BLOCKS * pace.block * target.sensors)
        self.smoother = Smoother(sensors)
        self.own = OwnViews(sensors, pace, depth)
        self.others = NeighbourViews(sensors, self.width, pace, depth)
        self.slot: Floats = np.zeros(sensors)
        self.given: Floats = np.zeros(sensors)
        """The last slot seen, and the share that the LLRs have given so far."""
        self.compared: Floats = np.zeros((sensors, 2))
        """The latest shares of the neighbours' views."""
        self._parts: list[tuple[slice, StepEnd | None]] = []
        self._levels: Floats = np.zeros((sensors, 0))
        self._sent: Floats = self._levels
        self._is_read: Bools = np.zeros((sensors, 0), dtype=bool)
        self._counts: Bools = self._is_read
        """Whether it watches, and has a median that is up to date."""
        self.shares: Floats = np.zeros((sensors, len(VIEWS), 0))
        """[sensor, view, slot], for the slots last observed."""

    def observe(self, readings: Floats, first: int) -> Floats:
        """Take [sensor, slot] from slot `first` on. Returns what to tell the neighbours.

        A level past its limit is withheld as NaN, or it would make the neighbours look unusual.
        """
        count = readings.shape[1]
        step = self.pace.step
        last = int(self.slot[0])
        smoothed = self.smoother.smooth(readings, first)
        self._levels, self._sent = np.empty(readings.shape), np.empty(readings.shape)
        self._is_read = ~np.isnan(readings)
        self._counts = ~np.isnan(smoothed.readings)
        excess = np.empty((len(readings), 2, count))
        self._parts = []
        starts = sorted({0, *range((1 - first) % step, count, step)})
        for start, end in pairwise([*starts, count]):
            part = slice(start, end)
            number = (first + start - 1) // step + 1
            before = (last - 1) // step + 1  # The step of the last slot seen, or 0 for none.
            is_new_step = before > 0 and before != number
            self._parts.append((part, self.own.end_step(before) if is_new_step else None))
            smoothed_part = Smoothed(*(values[:, part] for values in smoothed))
            levels, excess[..., part] = self.own.judge(smoothed_part, number)
            self._levels[:, part] = levels
            last = first + end - 1
            self._sent[:, part] = np.where(self.own.has_mean[:, None], levels, STARTING)
            self._counts[:, part] &= self.own.is_watching[:, None]
        self.slot[:] = last
        self._sent[~(excess[:, 0] < 0)] = np.nan
        compared = np.repeat(self.compared[..., None], count, axis=2)
        self.shares = np.concatenate((_shares(excess), compared), axis=1)
        return self._sent

    def compare(self, heard: Floats) -> None:
        """Take what the neighbours told, as [sensor, neighbour, slot], with NaN for nothing."""
        excess = np.empty((len(heard), 2, heard.shape[2]))
        has_starters = np.isinf(heard).any()
        for part, end in self._parts:
            if end:
                self.others.end_step(end)
            if has_starters:
                self.others.forget_starting(heard[..., part])
            levels, sent = self._levels[:, part], self._sent[:, part]
            excess[..., part] = self.others.judge(levels, sent, heard[..., part])
        standing = _standing(self.compared, _shares(excess), self._is_read[:, None])
        self.shares[:, 2:] = standing[..., :-1]
        self.compared = standing[..., -1]

    def llrs(self) -> Floats:
        counts = self._counts
        shares = self.shares.sum(axis=1)
        is_past = shares >= 1
        given = _standing(self.given, np.where(is_past, 0.0, shares), counts)
        self.given = given[:, -1]
        changes = np.where(is_past, _PAST_LIMIT, np.diff(given) - self._fading)
        llrs: Floats = np.where(counts, self._unit * changes, 0.0)
        return llrs

    def latest_shares(self, sensor: int) -> list[float]:
        return self.shares[sensor, :, -1].tolist() if self.shares.size else [0.0]

    def normal_range(self, sensor: int) -> tuple[float, float] | None:
        """The readings that the level view takes for normal just now, once it has a limit."""
        mean = float(self.own.mean[sensor])
        limit = float(self.own.tails.limit[sensor, 0, 0])
        return (mean - limit, mean + limit) if limit < math.inf else None

    def sensitivity(self, sensor: int) -> tuple[float, float]:
        """Of a change in this sensor alone: the lasting shift that it sees, and the drift in one
        slot below which the mean keeps up.
        """
        slow = float(self.others.tails.limit[sensor, 1, 0]) / float(self.others.gain[sensor])
        level = float(self.own.tails.limit[sensor, 0, 0])
        shift = min(_LEVEL_MARGIN * level, _SLOW_MARGIN * slow)
        return shift, min(level, slow) / (MEAN_BLOCKS * self.pace.block)

    def slots_to_learn(self, sensor: int) -> int:
        """If readings keep coming. Once it watches, this is minus the slots that it has watched."""
        steps = self.pace.steps_to_learn - int(self.own.steps[sensor])
        step = self.pace.step
        return steps * step - max(0, int(self.slot[sensor]) - 1) % step


def _shares(excess: Floats) -> Floats:
    """An excess of NaN has no share."""
    shares: Floats = np.exp(np.minimum(np.fmax(excess, -np.inf), 1.0))
    return shares


def _standing(before: Floats, values: Floats, is_new: Bools) -> Floats:
    """Along the last axis: `before`, and then in each slot the latest of the new values."""
    places = np.zeros((*before.shape, values.shape[-1] + 1), dtype=np.int64)
    places[..., 1:] = np.maximum.accumulate(is_new * np.arange(1, places.shape[-1]), axis=-1)
    values = np.concatenate((before[..., None], values), axis=-1)
    return np.take_along_axis(values, places, axis=-1)
