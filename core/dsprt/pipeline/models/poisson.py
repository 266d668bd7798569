"""The Poisson family, for counts."""

import math
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta

from dsprt.common.arrays import Bits, Floats, Real, Rng
from dsprt.common.streams import uniform
from dsprt.pipeline.models.laws import FAR_OUT, NORMAL_SDS, SHIFTS, Distribution

_MAX_TILTED_RATE = 1e15


@lru_cache(maxsize=4096)
def _cumulative(rate: float) -> tuple[int, Floats]:
    """The least count worth tabulating, and the distribution function from there on."""
    reach = 9 * math.sqrt(rate) + 30
    least = max(0, int(rate - reach))
    log_mass = np.cumsum(np.log(rate / np.arange(least + 1, rate + reach)))
    total = np.cumsum(np.exp(np.concatenate(([0.0], log_mass))))
    return least, total / total[-1]


class Poisson(Distribution, frozen=True):
    """s = x ln(rate1 / rate0) - (rate1 - rate0).

    >>> Poisson(1.0).llr(Poisson(3.0), 0.0)
    -2.0
    """

    rate: Annotated[float, Meta(ge=1e-12, le=1e9, description="a mean count, from 1e-12 to 1e9")]

    discrete: ClassVar = True

    def allows(self, reading: Real) -> Any:
        return (reading >= 0) & (reading % 1 == 0)

    def plausible(self) -> tuple[float, float]:
        return 0.0, self.rate + FAR_OUT * math.sqrt(self.rate + 1)

    def normal_range(self) -> tuple[float, float]:
        reach = NORMAL_SDS * math.sqrt(self.rate)
        return max(0, math.floor(self.rate - reach)), math.ceil(self.rate + reach)

    def llr(self, h1: Self, reading: Real) -> Real:
        return reading * math.log(h1.rate / self.rate) - (h1.rate - self.rate)

    def changed(self, wander: float) -> list[Self]:
        """The root of a count has a standard deviation of about 1/2, whatever the rate."""
        root = math.sqrt(self.rate)
        return [type(self)(max(root + shift / 2, root / 10) ** 2) for shift in SHIFTS]

    def draw(self, bits: Bits) -> Floats:
        least, cumulative = _cumulative(self.rate)
        return np.searchsorted(cumulative, uniform(bits)) + float(least)

    def divergence(self, other: Self) -> float:
        return other.llr(self, self.rate)

    def log_mgf(self, h1: Self, theta: Floats) -> Floats:
        growth = self.rate * np.expm1(theta * math.log(h1.rate / self.rate))
        return np.where(growth < _MAX_TILTED_RATE, growth - theta * (h1.rate - self.rate), np.inf)

    def draw_tilted(self, h1: Self, theta: Floats, rng: Rng) -> Floats:
        return rng.poisson(self.rate * (h1.rate / self.rate) ** theta).astype(float)
