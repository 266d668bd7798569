"""What a built-in family of distributions provides, and the pair of them that a sensor tests."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta, Struct

from dsprt.common import streams
from dsprt.common.arrays import Bits, Floats, Ints, Real, Rng
from dsprt.pipeline.models.base import MAX_READING, Context, Hypotheses, RandomNumbers, RunningModel

Number = Annotated[float, Meta(ge=-1e30, le=1e30, description="a number within ±1e30")]
Positive = Annotated[
    float, Meta(ge=1e-30, le=1e30, description="a positive number, from 1e-30 to 1e30")
]

FAR_OUT = 1000
"""A reading is implausible if it lies this many times a law's spread from its centre."""
NORMAL_SDS, NORMAL_SCALES = 3.0, 5.9
"""99.7% of a Gaussian lie within so many standard deviations, and of an exponential tail within so
many scales."""
SHIFTS = (-4.0, -2.0, -1.0, -0.5, 0.5, 1.0, 2.0, 4.0)
WIDER = 3.0
"""What model.change = "any" looks for: shifts in standard deviations, and a wider spread."""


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
        return -MAX_READING, MAX_READING

    def normal_range(self) -> tuple[float, float] | None:
        """See `Hypotheses`."""
        return None

    def llr(self, h1: Self, reading: Real) -> Real:
        raise NotImplementedError

    def changed(self, wander: float) -> list[Self]:
        """Laws that between them stand for any change of this one: see SHIFTS.

        Only a Gaussian has a `wander`. Its shifts are counted from the ends of that range.
        """
        raise NotImplementedError

    def nearest(self, changed: Self, wander: float) -> Self:
        """Of the laws that this one may wander to, the one that is most like a changed one."""
        return self

    def draw(self, bits: Bits) -> Floats:
        """One reading for each 64 random bits."""
        raise NotImplementedError

    def from_normal(self, z: Floats) -> Floats:
        """One reading for each standard normal number, such that near numbers give near ones."""
        return self.draw(streams.bits_of(streams.normal_cdf(z)))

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
        """The LLRs of tilted readings, one for each of the columns `which` of theta.

        Many paths share a column, so a family may work out each column's law only once.
        """
        return self.llr(h1, self.draw_tilted(h1, theta[:, which], rng))


class Centred(Distribution, frozen=True):
    """A law that is symmetric about its mean."""

    mean: Number

    defaults: ClassVar = ({"mean": 0.0}, {"mean": 0.3})
    normal_spreads: ClassVar[float]
    """So many times `spread` on either side hold its normal range."""

    @property
    def spread(self) -> float:
        """The parameter that scales it."""
        raise NotImplementedError

    def plausible(self) -> tuple[float, float]:
        return self._within(FAR_OUT)

    def normal_range(self) -> tuple[float, float]:
        return self._within(self.normal_spreads)

    def _within(self, spreads: float) -> tuple[float, float]:
        return self.mean - spreads * self.spread, self.mean + spreads * self.spread


class _Memoryless(RunningModel):
    def __init__(self, laws: TwoLaws) -> None:
        self._laws = laws.h0, laws.h1

    def llr(self, reading: Real) -> Real:
        return self._laws[0].llr(self._laws[1], reading)

    def llrs(self, readings: Floats, context: Context) -> Floats:
        return self.llr(readings)

    def draw(self, hypothesis: int, random: RandomNumbers) -> Floats:
        return random.reading(self._laws[hypothesis])

    def allows(self, reading: Real) -> Any:
        return self._laws[0].allows(reading)


@dataclass(frozen=True)
class TwoLaws(Hypotheses):
    """Independent readings from one law or the other, as in every built-in family."""

    h0: Distribution
    h1: Distribution
    weight: float = 1.0
    has_memory: bool = field(default=False, init=False)

    @property
    def has_law(self) -> bool:
        return type(self.h0).draw is not Distribution.draw

    @property
    def is_discrete(self) -> bool:
        return self.h0.discrete

    def start(self) -> RunningModel:
        return _Memoryless(self)

    def law(self, hypothesis: int) -> Distribution:
        return self.h1 if hypothesis else self.h0

    def divergence(self, hypothesis: int) -> float:
        return self.law(hypothesis).divergence(self.law(1 - hypothesis))

    def unweighted(self) -> TwoLaws:
        return TwoLaws(self.h0, self.h1)

    def plausible(self) -> tuple[float, float]:
        lows, highs = zip(self.h0.plausible(), self.h1.plausible(), strict=True)
        return min(lows), max(highs)

    def normal_range(self) -> tuple[float, float] | None:
        return self.h0.normal_range()

    def log_mgf(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.h0.log_mgf(self.h1, theta)

    def tilted_llrs(self, theta: Floats, which: Ints, rng: Rng) -> Floats:
        return self.h0.tilted_llrs(self.h1, theta, which, rng)

    def mirrored(self) -> TwoLaws:
        """The hypotheses swapped, which turns a question about misses into one about alarms."""
        return TwoLaws(self.h1, self.h0, self.weight)


def where_positive(condition: Floats, value: Floats) -> Floats:
    """A log-MGF, made infinite where the tilted density cannot be normalised."""
    return np.where(condition > 0, value, np.inf)
