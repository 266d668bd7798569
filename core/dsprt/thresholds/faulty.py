"""The false-alarm rate of one consensus node under faults.

The slots are divided into periods. A path draws a period and a pattern of faults, and tilts each
sample by its coefficient in the statistic at the end of that period. It counts only if it first
crosses within that period. Patterns that leave the node exposed are used for more paths.

The estimate is unbiased however the periods and tilts are chosen. They only decide how sharp it is.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint
from dsprt.experiment.preparation import Experiment
from dsprt.faults.planned import absence_at, absences
from dsprt.models import groups_of_equal
from dsprt.simulation.faulty import FaultyNetwork
from dsprt.simulation.setup import start_sampler
from dsprt.thresholds.curve import Curves
from dsprt.thresholds.mixture import Mixture
from dsprt.thresholds.patterns import Patterns
from dsprt.trials.rules import H0

_MAX_STORED_CELLS = 2**24
_MAX_PATTERNS_AT_ONCE = 2000
_TILTS_TRIED = (1.0, 1.4, 0.7, 0.35, 0.1)
"""Multiples of the tilt that is best for Gaussian shifts."""
_UNTILTED_PATHS = 200
"""Paths that are simulated without a tilt, to find out when the node may cross."""
_NEGLIGIBLE = 6.0
"""Slots in which a crossing is this many nats less likely than in the likeliest are left out."""
_MAX_UNTILTED_CELLS = 2e8


class Periods(NamedTuple):
    starts: Ints
    ends: Ints
    """Inclusive, counting from 1."""
    chances: Floats


class FaultyPaths:
    def __init__(self, experiment: Experiment, node: int) -> None:
        self._experiment, self._node, self._size = experiment, node, len(experiment.graph)
        self._groups = groups_of_equal(experiment.laws)
        self._weights = np.array([[model.weight] for model in experiment.laws])
        self._drifts = np.array([model.divergence(0) for model in experiment.laws])
        self._fault_free = Mixture(experiment, node)
        self._tilts_tried = (
            _TILTS_TRIED[:1] if self._fault_free.has_gaussian_shifts else _TILTS_TRIED
        )
        arcs = 2 * len(experiment.wiring.links.edges)
        self._cells = arcs * experiment.wiring.q + self._size * len(self._tilts_tried)
        self._untilted, self._untilted_so_far = self._untilted_statistics(), list[Floats]()

    def bound(self, target: float) -> float:
        """Only a first guess, since it leaves the faults out."""
        return self._fault_free.bound(target)

    def cost(self, b: float) -> float:
        """Roughly how many samples one path takes."""
        periods = self._periods(b)
        return self._cells * float(periods.ends @ periods.chances) if periods else np.inf

    def sample(self, a: float, b: float, paths: int, rng: np.random.Generator, to: Curves) -> None:
        periods = self._periods(b)
        assert periods, "cost() is infinite"
        most = int(np.clip(_MAX_STORED_CELLS / self.cost(b), 1, _MAX_PATTERNS_AT_ONCE))
        for count in np.diff([*range(0, paths, most), paths]):
            strata = (np.arange(count)[::-1] + rng.random()) / count
            aims = np.searchsorted(np.cumsum(periods.chances)[:-1], strata)
            patterns = Patterns(self._experiment, periods.ends[aims], int(rng.integers(2**63)))
            coefficients = [slot * self._weights for slot in patterns.coefficients(self._node)]
            theta, log_mgf = self._tilt(coefficients, b)
            exposure = np.exp(log_mgf - theta * b) / periods.chances[aims] + 1e-300
            copies = exposure / exposure.mean()
            chosen = np.searchsorted(np.cumsum(copies)[:-1], np.arange(count) + rng.random())
            llrs = self._tilted_llrs(coefficients, theta, chosen, rng)
            statistics = patterns.statistics(self._node, chosen, llrs)
            before, within, final = _highest(statistics, periods.starts[aims][chosen], a)
            weights = np.exp((log_mgf[chosen] - theta[chosen] * final).clip(max=50))
            to.add(0, before, within, weights / (periods.chances[aims] * copies)[chosen])
            to.add_shared(exposure)
        to.paths += paths

    def _untilted_statistics(self) -> Iterator[Floats]:
        """The node's statistic under h0, slot by slot. It is 0 while the node is away."""
        experiment, paths = self._experiment, np.arange(_UNTILTED_PATHS)
        sampler = start_sampler(experiment, 0, paths)
        network, away = FaultyNetwork(experiment, 0, paths), absences(experiment.faults, self._node)
        for slot in range(1, experiment.scenario.test.max_slots + 1):
            checkpoint()
            statistics = network.step(sampler.llrs(slot, H0), slot)[self._node]
            if not (absence := absence_at(away, slot)):
                yield statistics
            elif absence.last >= experiment.scenario.test.max_slots:
                return
            else:
                yield np.zeros(_UNTILTED_PATHS)

    def _periods(self, b: float) -> Periods | None:
        """Within a period the statistic moves so little that one tilt suits all of its slots.

        A crossing is taken to be as likely as it is for a Gaussian statistic. None if the node
        may cross so late that sampling would take too long.
        """
        while True:
            paths = np.array(self._untilted_so_far or [np.zeros(_UNTILTED_PATHS)])
            gaps, variances = np.abs(b - paths.mean(axis=1)), paths.var(axis=1) + 1e-30
            log_chances = -(gaps**2) / (2 * variances)
            last = int(np.flatnonzero(log_chances >= log_chances.max() - _NEGLIGIBLE)[-1]) + 1
            if len(paths) > 1.5 * last + 4 and np.median(paths[-1]) < -b:
                break
            if len(paths) * _UNTILTED_PATHS * self._cells > _MAX_UNTILTED_CELLS:
                return None
            if not (more := list(islice(self._untilted, len(paths) // 4 + 8))):
                break
            self._untilted_so_far += more
        last = last if paths.any() else 1  # The node never has any evidence.
        starts, thetas = [0], gaps / variances
        for slot in range(1, last):
            moved = (paths[slot] - paths[starts[-1]]).var() * max(thetas[[starts[-1], slot]]) ** 2
            if moved > 1 or not (paths[slot].any() and paths[starts[-1]].any()):
                starts.append(slot)
        ends = np.array([*starts[1:], last])
        # Faults make the tails heavier than a Gaussian's, which brings crossings forward.
        chances = np.exp(log_chances[ends - 1] - log_chances.max())
        chances = np.maximum.accumulate(chances[::-1])[::-1] * (paths[ends - 1].any(axis=1) + 1e-9)
        return Periods(np.array(starts) + 1, ends, chances / chances.sum())

    def _tilt(self, coefficients: list[Floats], b: float) -> tuple[Floats, Floats]:
        """For each path, a theta that brings Z_t near b, and the log-MGF of Z_t there."""
        paths = coefficients[0].shape[1]
        fall, spread = np.zeros((2, paths))
        for slot in coefficients:
            fall[: slot.shape[1]] += self._drifts @ slot
            spread[: slot.shape[1]] += 2 * self._drifts @ slot**2
        best = np.abs(b + fall) / np.maximum(spread, 1e-30)
        if self._fault_free.has_gaussian_shifts:
            return best, best * (best * spread / 2 - fall)
        thetas = np.outer([*self._tilts_tried, 0.0], best)
        log_mgfs = np.zeros(thetas.shape)
        for tried in range(len(self._tilts_tried)):
            for slot in coefficients:
                tilt = slot * thetas[tried, : slot.shape[1]]
                for model, nodes in self._groups:
                    log_mgfs[tried, : slot.shape[1]] += model.log_mgf(tilt[nodes]).sum(axis=0)
        chosen = (log_mgfs - thetas * b).argmin(axis=0), np.arange(paths)
        return thetas[chosen], log_mgfs[chosen]

    def _tilted_llrs(
        self, coefficients: list[Floats], theta: Floats, chosen: Ints, rng: np.random.Generator
    ) -> Iterator[Floats]:
        for slot in coefficients:
            if not len(alive := chosen[chosen < slot.shape[1]]):
                return
            tilts, llrs = slot * theta[: slot.shape[1]], np.empty((self._size, len(alive)))
            for model, nodes in self._groups:
                llrs[nodes] = model.tilted_llrs(tilts[nodes], alive, rng)
            yield llrs * self._weights


def _highest(statistics: Iterator[Floats], starts: Ints, a: float) -> tuple[Floats, Floats, Floats]:
    """Each path's highest statistic before its period and up to its end, and its last statistic.

    What comes after the node has said h0 does not count towards the highest.
    """
    before, highest, final = np.zeros((3, len(starts)))
    is_open = np.ones(len(starts), dtype=bool)
    for slot, values in enumerate(statistics, 1):
        alive = slice(len(values))
        is_open[alive] &= values > -a
        highest[alive] = np.maximum(highest[alive], values * is_open[alive])
        final[alive] = values
        before[starts > slot] = highest[starts > slot]
    return before, highest, final
