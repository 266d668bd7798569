"""A CUSUM's mean run length under h0, as a function of its threshold.

One simulation serves every threshold: each path's record heights say when it would first have
alarmed at any of them. The run length is the time at risk over the number of alarms. That is right
for paths that are cut short too, if the statistic keeps falling under h0, as a sum of LLRs does.

A plug-in's statistic may forget, and then stops falling. Its lowest point still creeps down, so its
alarms come ever faster. Its paths are therefore long enough for most of them to alarm.

Beyond the heights that were seen, ln(run length) is continued in a straight line.
"""

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Floats
from dsprt.common.parallel import checkpoint, in_order
from dsprt.common.streams import derived_seed
from dsprt.experiment.preparation import Experiment
from dsprt.pipeline.rules import H0
from dsprt.pipeline.trimming import start_rule
from dsprt.planning.thresholds.curve import Curves
from dsprt.simulation.setup import block_size, start_network, start_sampler

_NODE_SLOTS = 8e7
_MIN_PATHS, _MAX_PATHS = 400, 10_000
_ENOUGH_ALARMS = 200
_MIN_SLOTS, _MAX_SLOTS = 1000, 50_000
_SLOPE_OVER_NATS = 1.5
_PLAIN_PATHS, _ARRAY_PATHS, _PLUGIN_WORK = 250, 1200, 4e9
_PLUGIN_RUN_LENGTHS, _MOST_PATHS_SHARE = 2.2, 0.8
"""A plug-in's paths last so many run lengths. A height counts as seen if this share reach it."""
_FLATTENING = 0.85
"""A slope below this share of the one before is taken to go on falling, as that of a cube does."""


class RunLengths:
    def __init__(
        self, experiment: Experiment, arl: float, purpose: int, effort: float = 1.0
    ) -> None:
        """The experiment's faults should last throughout. `effort` scales the number of paths."""
        self._experiment = experiment
        size = len(experiment.graph)
        drift = sum(model.divergence(0) for model in experiment.models)
        lags = experiment.scheme.lags
        hears_all = not lags or np.isfinite(lags(experiment.wiring)).all()
        settling = 20 * np.log(arl) / drift * (1 if hears_all else size)
        self._slots = int(min(np.clip(settling, _MIN_SLOTS, _MAX_SLOTS), 10 * arl))
        cells = experiment.slot_cost / (2 if experiment.faults else 1)
        most = _MAX_PATHS // max(model.cost for model in experiment.models)
        paths = int(np.clip(effort * _NODE_SLOTS / cells / self._slots, _MIN_PATHS, most))
        self._may_forget = experiment.scheme.may_forget
        self._enough: float = _ENOUGH_ALARMS
        if self._may_forget:
            paths = _ARRAY_PATHS if experiment.scheme.on_arrays else _PLAIN_PATHS
            paths = int(np.clip(_PLUGIN_WORK / _MIN_SLOTS / experiment.slot_cost, 100, paths))
            longest = np.clip(_PLUGIN_WORK / paths / experiment.slot_cost, _MIN_SLOTS, _MAX_SLOTS)
            self._slots = int(min(_PLUGIN_RUN_LENGTHS * arl + 20, longest))
            paths = max(paths, min(_MAX_PATHS, int(paths * _MIN_SLOTS / self._slots)))
            self._enough = _MOST_PATHS_SHARE * paths
        self._seed = derived_seed(experiment.scenario.seed, purpose)
        blocks = np.array_split(np.arange(paths), max(2, -(-paths // self._block_size())))
        records = []
        for found in in_order(self._records, blocks, is_interpreted=experiment.is_interpreted):
            records.append(found)
            progress.report("Simulating run lengths", len(records), len(blocks))
        nodes, low, high, slots = map(np.concatenate, zip(*records, strict=True))
        top = np.full(size, 1e-9)
        np.maximum.at(top, nodes, high)
        self._alarms, self._spared = Curves(top), Curves(top)
        self._alarms.add(nodes, low, high, np.ones(len(low)))
        self._spared.add(nodes, low, high, self._slots - slots)
        self._time = paths * self._slots

    def _block_size(self) -> int:
        """These paths are long, so a scheme without arrays takes fewer at a time."""
        size = block_size(self._experiment)
        return max(1, size // 20) if self._experiment.is_node_by_node else size

    def run_length(self, node: int, b: float) -> float:
        heights, log_lengths, _ = self._curve(node)
        beyond = max(0.0, b - heights[-1]) * _slopes(heights, log_lengths)[0]
        return float(np.exp(min(700, np.interp(b, heights, log_lengths) + beyond)))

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
        is_flattening = slope < _FLATTENING * before
        return float(
            heights[-1] * np.exp(rise / heights[-1]) if is_flattening else heights[-1] + rise
        )

    def reach(self, node: int) -> float:
        """The longest run length that was measured, and not extrapolated."""
        return float(np.exp(self._curve(node)[1][-1]))

    def _curve(self, node: int) -> tuple[Floats, Floats, Floats]:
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
        rule, found = start_rule("cusum", highest, highest, self._experiment.tolerate), []
        for slot in range(1, self._slots + 1):
            checkpoint()
            statistics = network.step(sampler.llrs(slot, H0), slot)
            level = rule.level(statistics, network.inherited).ravel()
            where = np.flatnonzero(level > highest.ravel())
            old = highest.ravel()[where]
            found.append((where // len(trials), old, level[where], np.full(len(where), slot)))
            highest.ravel()[where] = level[where]
        return tuple(map(np.concatenate, zip(*found, strict=True)))


def _slopes(heights: Floats, log_lengths: Floats) -> list[float]:
    """Over the last stretch of the curve, and over the one before."""
    marks = log_lengths[-1] - _SLOPE_OVER_NATS * np.arange(3)
    places = [len(heights) - 1, *(np.searchsorted(log_lengths, marks[1:]) - 1).clip(min=0)]
    rises, runs = -np.diff(log_lengths[places]), -np.diff(heights[places])
    return [float(rise / run) if rise > 0 else 1.0 for rise, run in zip(rises, runs, strict=True)]
