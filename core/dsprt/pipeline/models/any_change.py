"""The LLR of a change that nobody has described.

Under h1, a sensor has a hidden state: it is unaffected, or it follows one of a few changed laws,
which its family lists. It enters and leaves those with a small probability in each slot. A filter
follows the probability p_j of each state, and with r_j for that state's likelihood ratio,

    s = ln of the sum of p_j r_j.

Under h0 each r_j has a mean of at most 1, and so has exp(s). Wald's threshold needs no more, so
the run length is at least exp(b) with any scheme that sums LLRs. An unaffected sensor's s is close
to 0, so many quiet sensors cannot outvote a few that have changed.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.pipeline.models.autoregression import (
    AutoregressiveSource,
    Predictor,
    normal_readings,
    plausible_readings,
)
from dsprt.pipeline.models.base import Hypotheses, RunningModel
from dsprt.pipeline.models.laws import Distribution, TwoLaws

ENTER = LEAVE = 0.01
"""The chances that, in one slot, an unaffected sensor changes, and a changed one changes back."""
_LEAST_DRIFT = 1e-9
"""Under an h1 that no state fits. It is above 0, since delays are divided by it."""
MAX_CAP = 500.0
"""No ln r_j is larger, so that r_j is finite."""


class ChangeFilter:
    """The probability of each state, for any number of sensors or trials. State 0 is unaffected."""

    def __init__(self, changes: int) -> None:
        self._moves = (1 - LEAVE) * np.eye(changes + 1)
        self._moves[0] = LEAVE
        self._moves[:, 0] = ENTER / changes
        self._moves[0, 0] = 1 - ENTER
        self._chances: Floats = np.eye(changes + 1, 1)

    def step(self, ratios: Floats) -> Floats:
        """Take one slot's r_j, as [state, ...], and return exp(s)."""
        before = self._chances
        after = (self._moves @ before.reshape(len(before), -1)) * ratios.reshape(len(ratios), -1)
        total: Floats = after.sum(axis=0)
        after /= total
        self._chances = after.reshape(ratios.shape)
        return total.reshape(ratios.shape[1:])

    def run(self, ratios: Floats) -> Floats:
        """`step` for many slots, with as little as possible in the loop: [slot, state, sensor]."""
        chances = self._chances
        totals = np.empty((len(ratios), ratios.shape[2]))
        move = self._moves.dot
        add_up = np.ones(ratios.shape[1]).dot
        for after, total in zip(ratios, totals, strict=True):
            after *= move(chances)
            after /= add_up(after, total)
            chances = after
        self._chances = chances.copy()
        return totals

    def restart(self, sensor: int) -> None:
        self._chances[:, min(sensor, self._chances.shape[1] - 1)] = np.eye(len(self._chances))[0]

    def keep(self, trials: Ints) -> None:
        if self._chances.shape[-1] > 1:  # Before the first step, one column serves all trials.
            self._chances = self._chances.take(trials, axis=-1)


@dataclass(frozen=True)
class AnyChange(Hypotheses):
    residual: TwoLaws
    """Its h0 is the normal law. Its h1 only says what synthetic sources draw."""
    ar: tuple[float, ...] = ()
    wander: float = 0.0
    """How far the normal mean may move either way, without that being a change."""
    cap: float = MAX_CAP
    """The most that one reading adds. With `ar`, it also sets which readings are outliers."""
    weight: float = 1.0
    has_memory: bool = field(default=True, init=False)
    has_fixed_h1 = False
    cost = 5

    @cached_property
    def changes(self) -> list[tuple[Distribution, Distribution]]:
        """For each state but the first: the normal law that is nearest to it, and its own law."""
        normal = self.residual.h0
        return [(normal.nearest(law, self.wander), law) for law in normal.changed(self.wander)]

    @property
    def has_law(self) -> bool:
        return True

    @property
    def is_discrete(self) -> bool:
        return self.residual.is_discrete

    def start(self) -> RunningModel:
        return AnyChangeModel(self)

    def divergence(self, hypothesis: int) -> float:
        """Roughly. Under h1, it is that of the state which fits best, if any fits at all."""
        if not hypothesis:
            return ENTER / 2
        truth = self.residual.h1
        best = max(truth.divergence(normal) - truth.divergence(law) for normal, law in self.changes)
        return max(min(best, self.cap) - LEAVE, _LEAST_DRIFT)

    def unweighted(self) -> Self:
        return replace(self, weight=1.0)

    def normal_range(self) -> tuple[float, float] | None:
        return normal_readings(self.ar, self.residual.h0, self.wander)

    def plausible(self) -> tuple[float, float]:
        normal = TwoLaws(self.residual.h0, self.residual.h0)
        return plausible_readings(self.ar, normal) if self.ar else normal.plausible()


class AnyChangeModel(AutoregressiveSource):
    def __init__(self, hypotheses: AnyChange) -> None:
        super().__init__(hypotheses.residual, hypotheses.ar)
        normal: Any = hypotheses.residual.h0
        self._normal = normal
        self._changes, self._cap = hypotheses.changes, hypotheses.cap
        self._predictor = None
        if self._ar:
            usual = normal.mean, self._cap * normal.sd
            self._predictor = Predictor(self._ar, hypotheses.plausible(), usual)
        self._filter = ChangeFilter(len(self._changes))

    def allows(self, reading: Floats) -> Any:
        return self._normal.allows(reading)

    def llr(self, reading: Floats) -> Floats:
        if self._predictor:
            reading = self._recentred(*self._predictor.step(reading))
        return np.log(self._filter.step(self._ratios(reading)))

    def ratios_of_run(self, readings: Floats) -> Floats:
        """The r_j of one sensor's consecutive readings, for a filter that serves many sensors."""
        if self._predictor:
            readings = self._recentred(*self._predictor.run(readings))
        return self._ratios(readings)

    def keep(self, trials: Ints) -> None:
        super().keep(trials)
        self._filter.keep(trials)
        if self._predictor:
            self._predictor.keep(trials)

    def _recentred(self, residual: Floats, factor: Any) -> Floats:
        """So that it has the normal law itself, even after a gap."""
        recentred: Floats = residual - (factor - 1) * self._normal.mean
        return recentred

    def _ratios(self, residual: Floats) -> Floats:
        """[state, ...]. A missing reading favours no state."""
        logs = np.zeros((len(self._changes) + 1, *residual.shape))
        for state, (normal, law) in enumerate(self._changes, 1):
            logs[state] = normal.llr(law, residual)
        is_missing = np.isnan(residual)
        if is_missing.any():
            logs[:, is_missing] = 0.0
        np.clip(logs, -MAX_CAP, self._cap, out=logs)
        return np.exp(logs, out=logs)
