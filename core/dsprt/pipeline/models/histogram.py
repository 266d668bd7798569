"""Histograms, for readings that follow no textbook law. Their LLR is bounded."""

from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta

from dsprt.common.arrays import Bits, Floats, Ints, Real, Rng
from dsprt.common.streams import uniform
from dsprt.pipeline.models.laws import FAR_OUT, SHIFTS, WIDER, Distribution, Number, Positive

MAX_BINS = 256


@lru_cache(maxsize=8192)
def _arrays(law: "Histogram") -> tuple[Floats, Floats]:
    """The edges, and each bin's log-probability."""
    return np.array(law.edges), np.log(law.p) - np.log(sum(law.p))


class Histogram(Distribution, frozen=True):
    """s = ln(p1[i] / p0[i]), where i counts the edges at or below x. p is scaled to sum to 1.

    >>> float(np.exp(Histogram((0.0,), (3, 1)).llr(Histogram((0.0,), (1, 1)), 5.0)))
    2.0
    """

    edges: Annotated[
        tuple[Number, ...],
        Meta(max_length=MAX_BINS - 1, description=f"a list of fewer than {MAX_BINS} numbers"),
    ]
    p: Annotated[tuple[Positive, ...], Meta(description="a list of positive numbers")]

    shared: ClassVar = ("edges",)
    discrete: ClassVar = True

    def __post_init__(self) -> None:
        if any(low >= high for low, high in pairwise(self.edges)):
            raise ValueError("edges must rise")
        if len(self.p) != len(self.edges) + 1:
            raise ValueError("p needs one number more than edges, since the outer bins are open")

    def plausible(self) -> tuple[float, float]:
        # The outer bins are open, and the edges say little about how far they reach.
        reach = FAR_OUT**2 * max([1.0, *map(abs, self.edges)])
        return (-reach, reach) if self.edges else super().plausible()

    def llr(self, h1: Self, reading: Real) -> Any:
        return self._llrs(h1)[np.searchsorted(_arrays(self)[0], reading, side="right")]

    def changed(self, wander: float) -> list[Self]:
        """A shift tilts the bins by their rank, and a wider spread evens them out."""
        p = np.exp(_arrays(self)[1])
        ranks = np.arange(len(p)) - p @ np.arange(len(p))
        ranks /= np.sqrt(p @ ranks**2) or 1.0
        tilted = (p * np.exp(shift * ranks.clip(-2 * WIDER, 2 * WIDER)) for shift in SHIFTS)
        evened = p ** (WIDER**-2)
        return [type(self)(self.edges, tuple(masses.tolist())) for masses in (*tilted, evened)]

    def draw(self, bits: Bits) -> Floats:
        edges, log_p = _arrays(self)
        inside: Floats = np.append(np.nextafter(edges.min(initial=0), -np.inf), edges)
        return inside[np.searchsorted(np.cumsum(np.exp(log_p))[:-1], uniform(bits))]

    def divergence(self, other: Self) -> float:
        return float(np.exp(_arrays(self)[1]) @ other._llrs(self))

    def log_mgf(self, h1: Self, theta: Floats) -> Floats:
        result: Floats = np.logaddexp.reduce(self._log_masses(h1, theta))
        return result

    def tilted_llrs(self, h1: Self, theta: Floats, which: Ints, rng: Rng) -> Floats:
        masses = np.exp(self._log_masses(h1, theta) - self.log_mgf(h1, theta))
        u = rng.random((len(theta), len(which)))
        bins = np.zeros(u.shape, dtype=np.int64)
        for below in np.cumsum(masses, axis=0)[:-1]:
            bins += u >= below[:, which]
        return self._llrs(h1)[bins]

    def _llrs(self, h1: Self) -> Floats:
        return _arrays(h1)[1] - _arrays(self)[1]

    def _log_masses(self, h1: Self, theta: Floats) -> Floats:
        return np.moveaxis(_arrays(self)[1] + theta[..., None] * self._llrs(h1), -1, 0)
