"""From a reading to the LLR that a scheme gets.

Totals are running sums. One LLR of 1e38 would absorb every later one in rounding, and the network
would never notice anything again. So an LLR is cut down to a bound. It is not dropped, because a
fire also gives readings that neither hypothesis expected.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.pipeline.models.base import MAX_READING, Context, Hypotheses

USUAL, MISSING, WILD = 0, 1, 2
"""What a reading is.

A missing one is absent, not valid, or outside the model's support, and its LLR is 0. A wild one is
implausible under both hypotheses, or has an LLR beyond the bound.
"""
LEAST_BOUND = 1e4
"""A sensor can be stuck at this for a billion slots, and its total is still exact to 0.002."""
MAX_SLOTS_SKIPPED = 1000
"""A model that has missed more slots than this starts afresh."""


@dataclass(frozen=True)
class Sensing:
    """How one node comes by its LLRs."""

    model: Hypotheses
    drawn_from: Hypotheses | None = None
    """What a synthetic source draws from. None for a recording or a real sensor."""
    valid: tuple[float, float] | None = None
    bound: float = LEAST_BOUND
    standing_slots: float = 0.0
    """For how long its source gives a reading again."""

    @cached_property
    def needs_no_checks(self) -> bool:
        """Whether readings come from a built-in model itself, so that none is missing or wild."""
        return self.drawn_from == self.model and not (self.valid or self.model.has_memory)

    @cached_property
    def usual_range(self) -> tuple[float, float]:
        """The readings that are both valid and plausible."""
        low, high = self.model.plausible()
        if not self.valid:
            return low, high
        return max(low, self.valid[0]), min(high, self.valid[1])

    def screened(self, readings: Floats, is_allowed: Bools | bool = True) -> Floats:
        """The readings as a model gets them: NaN for each that is missing."""
        usable = np.isfinite(readings) & is_allowed
        if self.valid:
            usable &= (readings >= self.valid[0]) & (readings <= self.valid[1])
        return np.where(usable, readings.clip(-MAX_READING, MAX_READING), np.nan)

    def finished(self, readings: Floats, screened: Floats, llrs: Floats) -> tuple[Floats, Ints]:
        """The model's LLRs, weighted and bounded, and what each reading is."""
        low, high = self.usual_range
        is_missing = np.isnan(screened)
        llrs = np.where(is_missing, 0.0, self.model.weight * llrs)
        is_wild = (readings < low) | (readings > high) | (np.abs(llrs) > self.bound)
        return llrs.clip(-self.bound, self.bound), np.where(is_missing, MISSING, WILD * is_wild)


class Converter:
    """From a reading to an LLR, for one sensor in one trial or in an array of them.

    >>> from dsprt.pipeline.models import TwoLaws
    >>> from dsprt.pipeline.models.gaussian import Gaussian
    >>> convert = Converter(Sensing(TwoLaws(Gaussian(0.0), Gaussian(1.0)), valid=(-9, 1e30))).one
    >>> convert(2.0), convert(-10.0), convert(1e20)
    ((1.5, 0), (0.0, 1), (10000.0, 2))
    """

    def __init__(self, sensing: Sensing) -> None:
        self._sensing = sensing
        self._weight = sensing.model.weight
        self._bound = sensing.bound
        self._usual = sensing.usual_range
        self.model: Any = sensing.model.start()
        self._takes_floats = not sensing.model.has_memory
        self._context = Context(0, -sensing.model.period_s, sensing.model.period_s)
        """That of the last slot which the model has seen."""
        self._has_begun = False

    def move_to(self, slot: int, trials: int = 1, time: float | None = None) -> None:
        """Call this before a slot's reading, unless it follows the last at the usual pace.

        A model with memory is shown the slots in between as missing. Otherwise it would take a
        reading from before a pause for the latest one. Without a `time`, slot 1 is at 0.
        """
        if self._takes_floats:
            return
        period_s = self._context.period
        is_told = self._has_begun and not self._sensing.model.follows_slots
        skipped = slot - self._context.slot - 1 if is_told else 0
        if time is None:
            time = (slot - 1) * period_s
        before = Context(slot, time, period_s).after(-1)
        if skipped > MAX_SLOTS_SKIPPED:
            self.model = self._sensing.model.start()
        elif skipped > 0:
            self._context = before.after(-skipped)
            self.block(np.full((skipped, trials), np.nan))
        self._context = before

    def keep(self, trials: Ints) -> None:
        """Forget all trials but these. Only for a built-in model."""
        self.model.keep(trials)

    def one(self, reading: float) -> tuple[float, int]:
        """The LLR, and what the reading is. A built-in family needs no array for a usual one."""
        if self._takes_floats:
            if self._usual[0] <= reading <= self._usual[1] and self.model.allows(reading):
                llr = self._weight * float(self.model.llr(reading))
                if abs(llr) <= self._bound:
                    return llr, USUAL
            elif math.isnan(reading):
                return 0.0, MISSING
        llrs, kinds = self.block(np.array([[reading]], dtype=float))
        return llrs.item(), kinds.item()

    def many(self, readings: Floats, are_altered: bool = False) -> tuple[Floats, Ints | None]:
        """One slot's LLRs, and what each reading is: None if all of them must be usual."""
        if are_altered or not self._sensing.needs_no_checks:
            llrs, kinds = self.block(readings[None])
            return llrs[0], kinds[0]
        llrs = self.model.llr(readings)
        return llrs if self._weight == 1 else self._weight * llrs, None

    def block(self, readings: Floats) -> tuple[Floats, Ints]:
        """The same for the next slots, which are on the first axis."""
        screened = self.screened(readings)
        first = self._context.after(1)
        self._context = self._context.after(len(readings))
        self._has_begun = True
        with np.errstate(all="ignore"):
            return self._sensing.finished(readings, screened, self.model.llrs(screened, first))

    def screened(self, readings: Floats) -> Floats:
        """NaN for each reading that is missing, as are those that the model does not allow."""
        with np.errstate(all="ignore"):
            is_allowed = self.model.allows(readings)
        return self._sensing.screened(readings, is_allowed)
