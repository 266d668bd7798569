"""The normal family."""

import math
from typing import ClassVar, Self

import numpy as np
from msgspec.structs import replace

from dsprt.common import streams
from dsprt.common.arrays import Bits, Floats, Real, Rng
from dsprt.pipeline.models.laws import NORMAL_SDS, SHIFTS, WIDER, Centred, Positive, where_positive


class Gaussian(Centred, frozen=True):
    """s = ln(sd0 / sd1) + (z0^2 - z1^2) / 2, with zi = (x - mean_i) / sd_i.

    >>> round(Gaussian(0.0).llr(Gaussian(0.3), 1.0), 12)
    0.255
    """

    sd: Positive = 1.0

    normal_spreads: ClassVar = NORMAL_SDS

    @property
    def spread(self) -> float:
        return self.sd

    def llr(self, h1: Self, reading: Real) -> Real:
        if self.sd == h1.sd:
            return (reading - (self.mean + h1.mean) / 2) * ((h1.mean - self.mean) / self.sd**2)
        z0, z1 = (reading - self.mean) / self.sd, (reading - h1.mean) / h1.sd
        llr: Real = (z0 - z1) * (z0 + z1) / 2 + math.log(self.sd / h1.sd)
        return llr

    def changed(self, wander: float) -> list[Self]:
        means = (self.mean + shift * self.sd + math.copysign(wander, shift) for shift in SHIFTS)
        return [*(replace(self, mean=mean) for mean in means), replace(self, sd=WIDER * self.sd)]

    def nearest(self, changed: Self, wander: float) -> Self:
        return replace(self, mean=min(max(changed.mean, self.mean - wander), self.mean + wander))

    def draw(self, bits: Bits) -> Floats:
        x = streams.normal(bits, self.sd)
        x += self.mean
        return x

    def from_normal(self, z: Floats) -> Floats:
        return self.mean + self.sd * z

    def divergence(self, other: Self) -> float:
        ratio, shift = self.sd / other.sd, (self.mean - other.mean) / other.sd
        return shift**2 / 2 + ((ratio**2 - 1) / 2 - math.log(ratio))

    def log_mgf(self, h1: Self, theta: Floats) -> Floats:
        excess = theta * ((self.sd / h1.sd) ** 2 - 1)
        shift = (h1.mean - self.mean) / h1.sd
        value = theta * (theta - 1) * shift**2 / (2 + 2 * excess)
        value += theta * math.log(self.sd / h1.sd) - np.log1p(excess) / 2
        return where_positive(1 + excess, value)

    def draw_tilted(self, h1: Self, theta: Floats, rng: Rng) -> Floats:
        precision = (1 - theta) / self.sd**2 + theta / h1.sd**2
        mean = self.mean + theta * (h1.mean - self.mean) / (h1.sd**2 * precision)
        return mean + rng.standard_normal(theta.shape) / np.sqrt(precision)
