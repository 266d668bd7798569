"""The exponential family of waiting times."""

import math
from typing import Any, Self

import numpy as np

from dsprt.common.arrays import Bits, Floats, Real, Rng
from dsprt.common.streams import uniform
from dsprt.pipeline.models.laws import (
    FAR_OUT,
    NORMAL_SCALES,
    SHIFTS,
    Distribution,
    Positive,
    where_positive,
)


class Exponential(Distribution, frozen=True):
    """s = ln(rate1 / rate0) - (rate1 - rate0) x.

    >>> Exponential(1.0).llr(Exponential(2.0), 0.0) == math.log(2)
    True
    """

    rate: Positive

    def allows(self, reading: Real) -> Any:
        return reading >= 0

    def plausible(self) -> tuple[float, float]:
        return 0.0, FAR_OUT / self.rate

    def normal_range(self) -> tuple[float, float]:
        return 0.0, NORMAL_SCALES / self.rate

    def llr(self, h1: Self, reading: Real) -> Real:
        return math.log(h1.rate / self.rate) - (h1.rate - self.rate) * reading

    def changed(self, wander: float) -> list[Self]:
        return [type(self)(self.rate * math.exp(shift)) for shift in SHIFTS]

    def draw(self, bits: Bits) -> Floats:
        return np.log(uniform(bits)) / -self.rate

    def divergence(self, other: Self) -> float:
        return other.llr(self, 1 / self.rate)

    def log_mgf(self, h1: Self, theta: Floats) -> Floats:
        excess = theta * (h1.rate / self.rate - 1)
        return where_positive(1 + excess, theta * math.log(h1.rate / self.rate) - np.log1p(excess))

    def draw_tilted(self, h1: Self, theta: Floats, rng: Rng) -> Floats:
        return rng.standard_exponential(theta.shape) / (self.rate + theta * (h1.rate - self.rate))
