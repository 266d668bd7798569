"""A CUSUM's mean run length under h0, as a function of its threshold.

One simulation serves every threshold: each path's record heights say when it would first have
alarmed at any of them. The run length is the time at risk over the number of alarms. That is right
for paths that are cut short too, if the statistic keeps falling under h0, as a sum of LLRs does.

A plug-in's statistic may forget, and then stops falling. Its lowest point still creeps down, so its
alarms come ever faster. Its paths are therefore long enough for most of them to alarm.

Beyond the heights that were seen, ln(run length) is continued in a straight line.
"""

import math

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Floats
from dsprt.common.parallel import checkpoint, in_order
from dsprt.common.streams import derived_seed
from dsprt.experiment.experiment import Experiment
from dsprt.pipeline.rules import H0
from dsprt.pipeline.trimming import start_rule
from dsprt.planning.thresholds.curve import Curves
from dsprt.simulation.setup import block_size, start_network, start_sampler

FAR_BEYOND = 2
"""A run length counts as extrapolated if it is this many times the longest that was measured."""

_NODE_SLOTS = 8e7
"""A budget of work. Under faults, twice as much is spent."""
_MIN_PATHS, _MAX_PATHS = 400, 10_000
_MIN_SLOTS, _MAX_SLOTS = 1000, 50_000
"""How many paths are followed, and for how long, however far a budget reaches."""
_PATH_FALLS = 20
_MOST_RUN_LENGTHS = 10
"""A path lasts while its statistic falls by so many thresholds, or for so many run lengths."""
_ENOUGH_ALARMS = 200
"""A height counts as seen if so many paths reach it. That gives a standard error of 7%."""

_PLUGIN_WORK = 4e9
"""The budget for a scheme that may forget."""
_ARRAY_PATHS, _PLAIN_PATHS = 1200, 250
"""Its paths, with arrays and without. Where they are short, it gets more."""
_MIN_PLUGIN_PATHS = 100
"""However costly its slots are."""
_PLUGIN_RUN_LENGTHS = 2.2
_PLUGIN_EXTRA_SLOTS = 20
"""They last so many run lengths and so many slots more, so that some nine in ten alarm."""
_MOST_PATHS_SHARE = 0.8
"""A height counts as seen if this share of them reach it."""
_PLAIN_BLOCK_DIVISOR = 20
"""These paths are long, so a scheme without arrays takes so many times fewer at a time."""

_SLOPE_OVER_NATS = 1.5
"""The slope of ln(run length) is taken over its last stretch of this size."""
_FLATTENING = 0.85
"""A slope below this share of the one before is taken to go on falling, as that of a cube does."""
_LEAST_TOP = 1e-9
"""For the curve of a node whose statistic never rises."""
_MAX_LOG_LENGTH = 700
"""Its exponential is still finite."""


class RunLengths:
    def __init__(
        self, experiment: Experiment, arl: float, purpose: int, effort: float = 1.0
    ) -> None:
        """The experiment's faults should last throughout. `effort` scales the number of paths."""
        self._experiment = experiment
        self._may_forget = experiment.scheme.may_forget
        if self._may_forget:
            paths, self._slots = _size_if_forgetting(experiment, arl)
            self._enough = _MOST_PATHS_SHARE * paths
        else:
            paths, self._slots = _size_if_falling(experiment, arl, effort)
            self._enough = _ENOUGH_ALARMS
        self._seed = derived_seed(experiment.scenario.seed, purpose)
        blocks = np.array_split(np.arange(paths), max(2, math.ceil(paths / self._block_size())))
        records = []
        for found in in_order(self._records, blocks, is_interpreted=experiment.is_interpreted):
            records.append(found)
            progress.report("Simulating run lengths", len(records), len(blocks))
        nodes, low, high, slots = map(np.concatenate, zip(*records, strict=True))
        top = np.full(len(experiment.graph), _LEAST_TOP)
        np.maximum.at(top, nodes, high)
        self._alarms, self._spared = Curves(top), Curves(top)
        self._alarms.add(nodes, low, high, np.ones(len(low)))
        self._spared.add(nodes, low, high, self._slots - slots)
        self._time = paths * self._slots

    def _block_size(self) -> int:
        size = block_size(self._experiment)
        return max(1, size // _PLAIN_BLOCK_DIVISOR) if self._experiment.is_node_by_node else size

    def run_length(self, node: int, b: float) -> float:
        heights, log_lengths, _ = self._curve(node)
        beyond = max(0.0, b - heights[-1]) * _slopes(heights, log_lengths)[0]
        return float(np.exp(min(_MAX_LOG_LENGTH, np.interp(b, heights, log_lengths) + beyond)))

    def threshold(self, node: int, arl: float) -> float:
        """The least b whose run length is at least `arl`, with a standard error to spare."""
        heights, log_lengths, errors = self._curve(node)
        short = np.log(arl) - (log_lengths - errors)
        if short[-1] <= 0:
            return float(heights[np.flatnonzero(short > 0).max(initial=-1) + 1])
        slope, before = _slopes(heights, log_lengths)
        rise = short[-1] / slope * (1 + 2 * errors[-1])
        if not self._may_forget:  # In theory the slope tends to 1. A steeper one would not last.
            return float(heights[-1] + max(rise, short[-1]))
        if slope < _FLATTENING * before:
            return float(heights[-1] * np.exp(rise / heights[-1]))
        return float(heights[-1] + rise)

    def reach(self, node: int) -> float:
        """The longest run length that was measured, and not extrapolated."""
        return float(np.exp(self._curve(node)[1][-1]))

    def _curve(self, node: int) -> tuple[Floats, Floats, Floats]:
        """The heights that were seen, ln of their run lengths, and its standard errors."""
        heights, alarms, _ = self._alarms.sums(node)
        seen = max(1, int(np.count_nonzero(alarms >= self._enough)))
        heights, alarms = heights[:seen], alarms[:seen].clip(min=1)
        log_lengths = np.log((self._time - self._spared.sums(node)[1][:seen]) / alarms)
        return heights, log_lengths, alarms**-0.5

    def _records(self, trials: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each new record of a node's CUSUM: the node, both heights, and the slot."""
        sampler = start_sampler(self._experiment, self._seed, trials)
        network = start_network(self._experiment, self._seed, trials)
        highest = np.zeros((len(self._experiment.graph), len(trials)))
        rule = start_rule("cusum", highest, highest, self._experiment.tolerate)
        found = []
        for slot in range(1, self._slots + 1):
            checkpoint()
            statistics = network.step(sampler.llrs(slot, H0), slot)
            level = rule.level(statistics, network.inherited).ravel()
            where = np.flatnonzero(level > highest.ravel())
            old = highest.ravel()[where]
            found.append((where // len(trials), old, level[where], np.full(len(where), slot)))
            highest.ravel()[where] = level[where]
        return tuple(map(np.concatenate, zip(*found, strict=True)))


def _size_if_falling(experiment: Experiment, arl: float, effort: float) -> tuple[int, int]:
    """The paths, and the slots of each, for a statistic that keeps falling under h0."""
    drift = sum(model.divergence(0) for model in experiment.models)
    falling = _PATH_FALLS * np.log(arl) / drift
    lags = experiment.scheme.lags
    if lags and not np.isfinite(lags(experiment.wiring)).all():
        falling *= len(experiment.graph)  # A node may count no sensor but its own.
    slots = int(min(np.clip(falling, _MIN_SLOTS, _MAX_SLOTS), _MOST_RUN_LENGTHS * arl))
    cells = experiment.slot_cost / (2 if experiment.faults else 1)
    most = _MAX_PATHS // max(model.cost for model in experiment.models)
    return int(np.clip(effort * _NODE_SLOTS / cells / slots, _MIN_PATHS, most)), slots


def _size_if_forgetting(experiment: Experiment, arl: float) -> tuple[int, int]:
    """The same for a plug-in's statistic, which may stop falling."""
    cost = experiment.slot_cost
    wanted = _ARRAY_PATHS if experiment.scheme.on_arrays else _PLAIN_PATHS
    paths = int(np.clip(_PLUGIN_WORK / _MIN_SLOTS / cost, _MIN_PLUGIN_PATHS, wanted))
    longest = np.clip(_PLUGIN_WORK / paths / cost, _MIN_SLOTS, _MAX_SLOTS)
    slots = int(min(_PLUGIN_RUN_LENGTHS * arl + _PLUGIN_EXTRA_SLOTS, longest))
    return max(paths, min(_MAX_PATHS, int(paths * _MIN_SLOTS / slots))), slots


def _slopes(heights: Floats, log_lengths: Floats) -> list[float]:
    """Over the last stretch of the curve, and over the one before."""
    marks = log_lengths[-1] - _SLOPE_OVER_NATS * np.array([1, 2])
    starts = (np.searchsorted(log_lengths, marks) - 1).clip(min=0)
    places = [len(heights) - 1, *starts]
    rises, runs = -np.diff(log_lengths[places]), -np.diff(heights[places])
    return [float(rise / run) if rise > 0 else 1.0 for rise, run in zip(rises, runs, strict=True)]
