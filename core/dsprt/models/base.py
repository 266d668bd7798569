"""What a family of distributions must provide, and the pair of them that a sensor tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta, Struct

from dsprt.common.arrays import Bits, Floats, Ints, Real, Rng

Number = Annotated[float, Meta(ge=-1e30, le=1e30, description="a number within ±1e30")]
Positive = Annotated[
    float, Meta(ge=1e-30, le=1e30, description="a positive number, from 1e-30 to 1e30")
]

FAR_OUT = 1000
"""A reading is implausible if it lies this many times a law's spread from its centre."""
_MAX_READING = 1e100
"""Larger readings are taken as this, so that no family's formula overflows."""


class Distribution(Struct, frozen=True, forbid_unknown_fields=True):
    """A law of readings; its fields are the scenario's parameters.

    In the methods that take two laws, `self` is f0, `h1` is f1, and s = ln f1(x) - ln f0(x).
    """

    defaults: ClassVar[tuple[dict[str, float], dict[str, float]]] = ({}, {})
    """Parameters of h0 and of h1 that a scenario may leave out."""
    shared: ClassVar[tuple[str, ...]] = ()
    """Parameters that h1 takes over from h0."""
    discrete: ClassVar[bool] = False
    """Whether s lies on a lattice, so that the error rate is a step function of the threshold."""

    def allows(self, reading: Real) -> Any:
        """Whether a reading lies in the support."""
        return True

    def plausible(self) -> tuple[float, float]:
        """A range so wide that no working sensor with this law leaves it."""
        return -_MAX_READING, _MAX_READING

    def llr(self, h1: Self, reading: Real) -> Real:
        raise NotImplementedError

    def draw(self, bits: Bits) -> Floats:
        """One reading for each 64 random bits."""
        raise NotImplementedError

    def divergence(self, other: Self) -> float:
        """The Kullback-Leibler divergence of this law from the other."""
        raise NotImplementedError

    def log_mgf(self, h1: Self, theta: Floats) -> Floats:
        """ln E0 exp(theta s), which is infinite outside its domain."""
        raise NotImplementedError

    def draw_tilted(self, h1: Self, theta: Floats, rng: Rng) -> Floats:
        """One reading for each theta, from the density proportional to f0 exp(theta s)."""
        raise NotImplementedError

    def tilted_llrs(self, h1: Self, theta: Floats, which: Ints, rng: Rng) -> Floats:
        """The LLRs of such readings, for the columns `which` of theta. These repeat a lot."""
        return self.llr(h1, self.draw_tilted(h1, theta[:, which], rng))


@dataclass(frozen=True)
class Model:
    """One sensor's two hypotheses."""

    h0: Distribution
    h1: Distribution
    weight: float = 1.0

    def law(self, hypothesis: int) -> Distribution:
        return self.h1 if hypothesis else self.h0

    def llrs(self, readings: Floats) -> Floats:
        """The weighted LLRs, without a bound. NaN stands for a reading that is unusable."""
        with np.errstate(all="ignore"):
            usable = np.isfinite(readings) & self.h0.allows(readings)
            safe = np.where(usable, readings, 0.0).clip(-_MAX_READING, _MAX_READING)
            return np.where(usable, self.weight * self.h0.llr(self.h1, safe), np.nan)

    def divergence(self, hypothesis: int) -> float:
        """The paper's D_i: the drift of the unweighted LLR towards the true hypothesis."""
        return self.law(hypothesis).divergence(self.law(1 - hypothesis))

    def log_mgf(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.h0.log_mgf(self.h1, theta)

    def tilted_llrs(self, theta: Floats, which: Ints, rng: Rng) -> Floats:
        return self.h0.tilted_llrs(self.h1, theta, which, rng)

    def mirrored(self) -> Model:
        """The hypotheses swapped, which turns a question about misses into one about alarms."""
        return Model(self.h1, self.h0, self.weight)


def where_positive(condition: Floats, value: Floats) -> Floats:
    """A log-MGF, made infinite where the tilted density cannot be normalised."""
    return np.where(condition > 0, value, np.inf)
