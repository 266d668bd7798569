"""The Laplace family."""

import math
from typing import ClassVar, Self

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Bits, Floats, Ints, Real, Rng
from dsprt.common.streams import normal_cdf, uniform
from dsprt.pipeline.models.laws import (
    NORMAL_SCALES,
    SHIFTS,
    WIDER,
    Centred,
    Positive,
    where_positive,
)


class Laplace(Centred, frozen=True):
    """s = ln(scale0 / scale1) + |x - mean0| / scale0 - |x - mean1| / scale1.

    The paper prints the outer signs swapped: s is -mu below 0, and +mu above mu.

    >>> float(Laplace(0.0).llr(Laplace(0.25), -3.0))
    -0.25
    """

    scale: Positive = 1.0

    normal_spreads: ClassVar = NORMAL_SCALES

    @property
    def spread(self) -> float:
        return self.scale

    def llr(self, h1: Self, reading: Real) -> Real:
        if self.scale == h1.scale:
            # Far from both means, the two distances would cancel and leave only rounding.
            low, high = sorted((self.mean, h1.mean))
            reading = np.clip(reading, low, high)
        nearer: Real = abs(reading - self.mean) / self.scale - abs(reading - h1.mean) / h1.scale
        return nearer + math.log(self.scale / h1.scale)

    def changed(self, wander: float) -> list[Self]:
        sd = math.sqrt(2) * self.scale
        shifted = (replace(self, mean=self.mean + shift * sd) for shift in SHIFTS)
        return [*shifted, replace(self, scale=WIDER * self.scale)]

    def draw(self, bits: Bits) -> Floats:
        side = (bits.view(np.int64) & 1) * (2 * self.scale) - self.scale
        return self.mean + side * np.log(uniform(bits))

    def from_normal(self, z: Floats) -> Floats:
        return self.mean - self.scale * np.sign(z) * np.log(2 * normal_cdf(-np.abs(z)))

    def divergence(self, other: Self) -> float:
        gap, ratio = abs(self.mean - other.mean), self.scale / other.scale
        of_shift = gap / other.scale + ratio * math.expm1(-gap / self.scale)
        return of_shift + (ratio - 1 - math.log(ratio))

    def log_mgf(self, h1: Self, theta: Floats) -> Floats:
        tail_rate, _, (near, between, far) = self._pieces(h1, theta)
        total = np.logaddexp(np.logaddexp(near, between), far)
        value = total - math.log(2 * self.scale) + theta * math.log(self.scale / h1.scale)
        return where_positive(tail_rate, value)

    def draw_tilted(self, h1: Self, theta: Floats, rng: Rng) -> Floats:
        tail_rate, rise, log_masses = self._pieces(h1, theta)
        near, between, far = np.exp(log_masses - log_masses.max(axis=0))
        piece = rng.random(theta.shape) * (near + between + far)
        u = rng.random(theta.shape)
        gap = abs(h1.mean - self.mean)
        tail = -np.log1p(-u) / tail_rate
        from_top = _from_top(u, rise)
        inside = gap * np.where(rise > 0, 1 - from_top, from_top)
        offset = np.where(piece < near, -tail, np.where(piece < near + between, inside, gap + tail))
        return self.mean + math.copysign(1, h1.mean - self.mean) * offset

    def tilted_llrs(self, h1: Self, theta: Floats, which: Ints, rng: Rng) -> Floats:
        if self.scale != h1.scale:
            return super().tilted_llrs(h1, theta, which, rng)
        # s is constant in both tails, so only the few readings between the means take any work.
        _, rise, log_masses = self._pieces(h1, theta)
        near, between, _ = np.exp(log_masses - np.logaddexp.reduce(log_masses))
        most = abs(h1.mean - self.mean) / self.scale
        u = rng.random((len(theta), len(which)))
        u -= near[:, which]
        llrs: Floats = np.copysign(most, u)
        rows, columns = inside = np.nonzero((u >= 0) & (u < between[:, which]))
        rise = rise[rows, which[columns]]
        share = u[inside] / between[rows, which[columns]]
        llrs[inside] = most * np.sign(rise) * (1 - 2 * _from_top(share, rise))
        return llrs

    def _pieces(self, h1: Self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The tilted density is exponential before, between and beyond the two means.

        Returns the rate of both tails, the rise of the log-density from mean0 to mean1, and the
        log of each piece's mass.
        """
        gap = abs(h1.mean - self.mean)
        rate0, rate1 = (1 - theta) / self.scale, theta / h1.scale
        at_mean0, at_mean1 = -rate1 * gap, -rate0 * gap
        tail_rate = rate0 + rate1
        rise = np.where(at_mean0 == at_mean1, 1e-100, at_mean1 - at_mean0)  # It is divided by.
        with np.errstate(divide="ignore", invalid="ignore"):
            width = np.log(-gap * np.expm1(-np.abs(rise)) / np.abs(rise))
            tail = -np.log(tail_rate)
        masses = [at_mean0 + tail, np.maximum(at_mean0, at_mean1) + width, at_mean1 + tail]
        return tail_rate, rise, np.array(masses)


def _from_top(share: Floats, rise: Floats) -> Floats:
    """The quantile of the piece between the means: 0 at its denser end, and 1 at the other."""
    places: Floats = -np.log1p(share * np.expm1(-np.abs(rise))) / np.abs(rise)
    return places
