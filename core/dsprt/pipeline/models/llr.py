"""Readings that are log-likelihood ratios already."""

from typing import Self

from dsprt.common.arrays import Real
from dsprt.pipeline.models.laws import Distribution


class GivenLlr(Distribution, frozen=True):
    """s = x. There is no law to draw from or to calibrate against."""

    def llr(self, h1: Self, reading: Real) -> Real:
        return reading
