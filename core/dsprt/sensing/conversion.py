"""From a reading to the LLR that a scheme gets.

Totals are running sums. One LLR of 1e38 would absorb every later one in rounding, and the network
would never notice anything again. So an LLR is cut down to a bound. It is not dropped, because a
fire also gives readings that neither hypothesis expected.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.models.base import Distribution, Model

USUAL, MISSING, WILD = 0, 1, 2
"""What a reading is.

A missing one is absent, not valid, or outside the model's support, and its LLR is 0. A wild one is
implausible under both hypotheses, or has an LLR beyond the bound.
"""
LEAST_BOUND = 1e4
"""A sensor can be stuck at this for a billion slots, and its total is still exact to 0.002."""


@dataclass(frozen=True)
class Converter:
    """One sensor's model, with the range of its valid readings and the bound on its LLRs.

    >>> from dsprt.models.gaussian import Gaussian
    >>> convert = Converter(Model(Gaussian(0.0), Gaussian(1.0)), valid=(-9, 1e30)).one
    >>> convert(2.0), convert(-10.0), convert(1e20)
    ((1.5, 0), (0.0, 1), (10000.0, 2))
    """

    model: Model
    valid: tuple[float, float] | None = None
    bound: float = LEAST_BOUND

    def one(self, reading: float) -> tuple[float, int]:
        """The LLR, and what the reading is. For most readings this is much quicker than `many`."""
        model, (low, high) = self.model, self._usual_range
        if low <= reading <= high and model.h0.allows(reading):
            llr = model.weight * float(model.h0.llr(model.h1, reading))
            if abs(llr) <= self.bound:
                return llr, USUAL
        if math.isnan(reading):
            return 0.0, MISSING
        llrs, kinds = self.many(np.array([reading], dtype=float))
        return llrs.item(), kinds.item()

    def many(self, readings: Floats) -> tuple[Floats, Ints]:
        llrs, (low, high) = self.model.llrs(readings), self._usual_range
        is_missing = np.isnan(llrs)
        if self.valid:
            is_missing |= (readings < self.valid[0]) | (readings > self.valid[1])
        is_wild = (readings < low) | (readings > high) | (np.abs(llrs) > self.bound)
        kinds = np.where(is_missing, MISSING, WILD * is_wild)
        return np.where(is_missing, 0.0, llrs.clip(-self.bound, self.bound)), kinds

    def drawn(
        self, readings: Floats, laws: tuple[Distribution, Distribution]
    ) -> tuple[Floats, Ints | None]:
        """Like `many`, for readings drawn from `laws`. Those of the model itself need no check."""
        model = self.model
        if self.valid or laws != (model.h0, model.h1):
            return self.many(readings)
        llrs = model.h0.llr(model.h1, readings)
        return llrs if model.weight == 1 else model.weight * llrs, None

    @cached_property
    def _usual_range(self) -> tuple[float, float]:
        lows, highs = zip(self.model.h0.plausible(), self.model.h1.plausible(), strict=True)
        low, high = self.valid or (-math.inf, math.inf)
        return max(low, min(lows)), min(high, max(highs))
