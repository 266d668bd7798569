"""The Bernoulli family, for readings of 0 and 1."""

import math
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta

from dsprt.common.arrays import Bits, Floats, Real, Rng
from dsprt.common.streams import uniform
from dsprt.pipeline.models.laws import SHIFTS, Distribution


class Bernoulli(Distribution, frozen=True):
    """s = x ln(p1 / p0) + (1 - x) ln((1 - p1) / (1 - p0)).

    >>> Bernoulli(0.25).llr(Bernoulli(0.5), 1.0) == math.log(2)
    True
    """

    p: Annotated[float, Meta(gt=0, lt=1, description="a number strictly between 0 and 1")]

    discrete: ClassVar = True

    def allows(self, reading: Real) -> Any:
        return (reading == 0) | (reading == 1)

    def llr(self, h1: Self, reading: Real) -> Real:
        at_zero = math.log1p(-h1.p) - math.log1p(-self.p)
        return reading * math.log(h1.p / self.p) + (1 - reading) * at_zero

    def changed(self, wander: float) -> list[Self]:
        """The arcsine of the root of p has a standard deviation of about 1/2, whatever p is."""
        angle = math.asin(math.sqrt(self.p))
        low, high = angle / 10, math.pi / 2 - (math.pi / 2 - angle) / 10
        angles = (min(max(angle + shift / 2, low), high) for shift in SHIFTS)
        return [type(self)(min(math.sin(each) ** 2, 1 - 1e-15)) for each in angles]

    def draw(self, bits: Bits) -> Floats:
        return (uniform(bits) < self.p).astype(float)

    def divergence(self, other: Self) -> float:
        return other.llr(self, self.p)

    def log_mgf(self, h1: Self, theta: Floats) -> Floats:
        return np.logaddexp(*self._log_masses(h1, theta))

    def draw_tilted(self, h1: Self, theta: Floats, rng: Rng) -> Floats:
        zero, one = self._log_masses(h1, theta)
        return (rng.logistic(size=theta.shape) < one - zero).astype(float)

    def _log_masses(self, h1: Self, theta: Floats) -> tuple[Floats, Floats]:
        zero = math.log1p(-self.p) + theta * self.llr(h1, 0.0)
        return zero, math.log(self.p) + theta * self.llr(h1, 1.0)
