"""Readings that follow their own past: x_t = ar_1 x_{t-1} + ... + ar_p x_{t-p} + e_t.

The hypotheses are about the residual e_t. The first p readings only fill the memory.

If one of the last p readings is missing, a Kalman filter estimates it. The error of the prediction
then has a larger variance, and holds more than one residual's mean. `Predictor` allows for both, so
the LLR stays exact through any pattern of gaps.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.pipeline.models.base import MAX_READING, Context, Hypotheses, RandomNumbers, RunningModel
from dsprt.pipeline.models.gaussian import Gaussian
from dsprt.pipeline.models.laws import Distribution, TwoLaws

MAX_ORDER = 16
_UNKNOWN_VARIANCE = 1e6
"""That of the readings before the first one, in units of the residual's variance."""
_LEAST_PULL = 1e-9
"""Readings have a level to return to only if the weights add up to this much less than 1."""
MAX_OUTLIERS_IN_A_ROW = 8
"""After so many, the readings are taken to have jumped, and are remembered again."""
_ROWS_AT_ONCE = 2048
"""So many rows are tried in one go. The work on those after a gap is wasted."""
_MAX_STATIONARY_GROWTH, _EFFECT_SLOTS = 0.999, 3000
"""With that growth, 99.7% of the variance comes from the residuals of so many slots."""


def growth(ar: tuple[float, ...]) -> float:
    """The factor by which the effect of a residual grows in each slot, in the long run."""
    return float(np.abs(np.roots([1.0, *(-weight for weight in ar)])).max(initial=0))


def plausible_readings(ar: tuple[float, ...], laws: TwoLaws) -> tuple[float, float]:
    """Readings that have no level to return to, as in a random walk, may be anywhere."""
    low, high = laws.plausible()
    pull = 1 - sum(ar)
    if pull < _LEAST_PULL:
        return -MAX_READING, MAX_READING
    centre = (low + high) / 2 / pull
    reach = (high - low) / 2 / min(1.0, pull)
    return centre - reach, centre + reach


def normal_readings(
    ar: tuple[float, ...], residual: Distribution, wander: float = 0.0
) -> tuple[float, float] | None:
    """The residual's normal range, carried over to the readings. A random walk has none."""
    normal = residual.normal_range()
    if not normal or growth(ar) > _MAX_STATIONARY_GROWTH:
        return None
    effects = [1.0]  # Of one residual, on its own reading and on each later one.
    for _ in range(_EFFECT_SLOTS if ar else 0):
        effects.append(
            sum(weight * effects[-lag] for lag, weight in enumerate(ar[: len(effects)], 1))
        )
    widening = math.hypot(*effects)
    low, high = normal
    pull = 1 - sum(ar)
    centre = (low + high) / 2
    reach = (high - low) / 2 * widening + wander / pull
    return centre / pull - reach, centre / pull + reach


class Predictor:
    """Predicts each reading from the earlier ones.

    >>> predictor = Predictor((0.5,), (-100, 100))
    >>> [float(predictor.step(np.array([x]))[0][0]) for x in (4.0, 3.0, 2.0)]
    [nan, 1.0, 0.5]
    """

    def __init__(
        self,
        ar: tuple[float, ...],
        plausible: tuple[float, float],
        usual: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        """A reading that is not `plausible` gets its residual, but is remembered as missing.

        So is an outlier, unless several have come in a row. That is a reading whose residual is not
        `usual`, which is a mean and a distance from it. A spike then gives one large residual, and
        a jump that lasts gives several. Otherwise a spike would give two, and a jump only one.
        """
        self._ar = np.array(ar)
        self._plausible = plausible
        self._mean, self._reach = usual
        self._past: Any = None
        """[lag, ...]: the latest readings. Missing ones are estimated as if the mean were 0."""
        self._bias: Any = None
        """[lag, ...]: what each unit of the residual's mean adds to those estimates."""
        self._covariance: Any = None
        self._count: Any = None
        self._outliers: Any = None
        """How many readings have been remembered, and how many outliers have come in a row."""
        self._is_certain = False
        """Whether all of the last p readings were seen, so that nothing is estimated."""

    def step(self, reading: Floats) -> tuple[Floats, Floats | float]:
        """The residual r and a factor c, such that r has the law N(c mean, sd).

        c is 1 unless a recent reading was missing. r is NaN if there is none yet.
        """
        if self._is_certain:
            residual: Floats = reading - self._weighted(self._past)
            if self._is_usual(reading, residual).all():
                self._past = np.concatenate((reading[None], self._past[:-1]))
                return residual, 1.0
        return self._filter(reading)

    def run(self, readings: Floats) -> tuple[Floats, Floats]:
        """`step` for consecutive readings of one sensor. Stretches without a gap go at once."""
        residuals, factors = np.empty(len(readings)), np.ones(len(readings))
        row = 0
        while row < len(readings):
            if self._is_certain:
                found = self._while_usual(readings[row : row + _ROWS_AT_ONCE])
                residuals[row : row + len(found)] = found
                row += len(found)
            if row < len(readings):
                here = slice(row, row + 1)
                residuals[here], factors[here] = self.step(readings[here])
            row += 1
        return residuals, factors

    def keep(self, trials: Ints) -> None:
        if self._past is not None:
            for name in ("_past", "_bias", "_covariance", "_count", "_outliers"):
                setattr(self, name, getattr(self, name).take(trials, axis=-1))

    def _is_plausible(self, reading: Floats) -> Bools:
        return (reading >= self._plausible[0]) & (reading <= self._plausible[1])

    def _is_usual(self, reading: Floats, residual: Floats) -> Bools:
        return self._is_plausible(reading) & (abs(residual - self._mean) <= self._reach)

    def _while_usual(self, readings: Floats) -> Floats:
        """The residuals up to the first reading that will be remembered as missing."""
        order = len(self._ar)
        known = np.concatenate((self._past[::-1, 0], readings))
        residuals: Floats = readings - np.convolve(known[:-1], self._ar, "valid")
        is_usual = self._is_usual(readings, residuals)
        count = len(readings) if is_usual.all() else int(is_usual.argmin())
        self._past = known[count : count + order][::-1, None]
        return residuals[:count]

    def _weighted(self, by_lag: Floats) -> Floats:
        sums: Floats = (self._ar @ by_lag.reshape(len(by_lag), -1)).reshape(by_lag.shape[1:])
        return sums

    def _filter(self, reading: Floats) -> tuple[Floats, Floats]:
        order = len(self._ar)
        if self._past is None:
            self._past, self._bias = np.zeros((2, order, *reading.shape))
            self._covariance = np.zeros((order, order, *reading.shape))
            self._count, self._outliers = np.zeros((2, *reading.shape), dtype=np.int64)
        predicted = self._weighted(self._past)
        factor = 1 + self._weighted(self._bias)
        cross = self._weighted(self._covariance)
        variance = 1 + np.maximum(self._weighted(cross), 0)
        error = reading - predicted
        residual = np.where(self._count >= order, error / np.sqrt(variance), np.nan)
        scaled_factor = factor / np.sqrt(variance)
        is_outlier = abs(residual - scaled_factor * self._mean) > self._reach
        is_outlier &= self._outliers < MAX_OUTLIERS_IN_A_ROW
        is_seen = self._is_plausible(reading) & ~is_outlier
        self._outliers = np.where(is_seen, 0, self._outliers + is_outlier)

        # Move everything one lag back, and put the prediction in front.
        past = np.concatenate((predicted[None], self._past[:-1]))
        bias = np.concatenate((factor[None], self._bias[:-1]))
        covariance = np.empty_like(self._covariance)
        covariance[1:, 1:] = self._covariance[:-1, :-1]
        covariance[0] = covariance[:, 0] = np.concatenate((variance[None], cross[:-1]))

        gain = is_seen * covariance[0] / variance
        past += gain * np.where(is_seen, error, 0.0)
        bias -= gain * factor
        covariance -= gain[:, None] * gain * variance
        is_first = is_seen & (self._count == 0)
        if is_first.any():
            past[:, is_first] = reading[is_first]
            bias[:, is_first] = 0.0
            covariance[:, :, is_first] = _UNKNOWN_VARIANCE * np.eye(order)[..., None]
        past[0, is_seen] = reading[is_seen]
        covariance[0][:, is_seen] = covariance[:, 0][:, is_seen] = 0.0
        self._past, self._bias, self._covariance = past, bias, covariance
        self._count += is_seen
        self._is_certain = not covariance.any()
        return residual, scaled_factor


class AutoregressiveSource(RunningModel):
    """Draws readings. They start at the level that the first slot's hypothesis gives them."""

    def __init__(self, laws: TwoLaws, ar: tuple[float, ...]) -> None:
        self._laws, self._ar = laws, ar
        self._drawn: list[Floats] = []
        """The latest readings, newest first."""

    def draw(self, hypothesis: int, random: RandomNumbers) -> Floats:
        law: Any = self._laws.law(hypothesis)
        reading: Floats = random.reading(law)
        if self._ar and not self._drawn:
            pull = 1 - sum(self._ar)
            level = law.mean / pull if pull >= _LEAST_PULL else 0.0
            self._drawn = [np.full(reading.shape, level)] * len(self._ar)
        for weight, earlier in zip(self._ar, self._drawn, strict=True):
            reading += weight * earlier
        self._drawn = [reading, *self._drawn][: len(self._ar)]
        return reading

    def keep(self, trials: Ints) -> None:
        self._drawn = [readings.take(trials, axis=-1) for readings in self._drawn]


class AutoregressiveModel(AutoregressiveSource):
    def __init__(self, laws: TwoLaws, ar: tuple[float, ...]) -> None:
        super().__init__(laws, ar)
        self._predictor = Predictor(ar, plausible_readings(ar, laws))

    def llr(self, reading: Floats) -> Floats:
        return self._llr(*self._predictor.step(reading))

    def llrs(self, readings: Floats, context: Context) -> Floats:
        if readings.ndim > 1:
            return super().llrs(readings, context)
        return self._llr(*self._predictor.run(readings))

    def keep(self, trials: Ints) -> None:
        super().keep(trials)
        self._predictor.keep(trials)

    def _llr(self, residual: Floats, factor: Any) -> Floats:
        laws: Any = self._laws.h0, self._laws.h1
        h0, h1 = (Gaussian(factor * law.mean, law.sd) for law in laws)
        return np.where(np.isnan(residual), 0.0, h0.llr(h1, residual))


@dataclass(frozen=True)
class Autoregression(Hypotheses):
    """Two Gaussian laws for the residual."""

    residual: TwoLaws
    ar: tuple[float, ...]
    weight: float = 1.0
    has_memory: bool = field(default=True, init=False)
    cost = 2

    @property
    def has_law(self) -> bool:
        return True

    def start(self) -> RunningModel:
        return AutoregressiveModel(self.residual, self.ar)

    def divergence(self, hypothesis: int) -> float:
        return self.residual.divergence(hypothesis)

    def unweighted(self) -> Self:
        return replace(self, weight=1.0)

    def normal_range(self) -> tuple[float, float] | None:
        return normal_readings(self.ar, self.residual.h0)

    def plausible(self) -> tuple[float, float]:
        return plausible_readings(self.ar, self.residual)
