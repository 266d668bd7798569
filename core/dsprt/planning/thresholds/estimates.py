"""What every method of calibration gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dsprt.common.arrays import Floats

_ROUGH_ERROR = 0.1


class Estimate(NamedTuple):
    threshold: float
    rate: float
    error: float
    """The rate's standard error, as a share of it. It is NaN if the rate is only a bound."""


def wanted_error(rates: Any) -> Any:
    """It grows with the threshold, so that this is good to about 0.6% at any rate."""
    return np.maximum(0.03, 0.006 * -np.log(rates))


class Estimates:
    """Each node's thresholds and their error rates. Index 0 is a and beta, 1 is b and alpha."""

    def __init__(self, by_node: Sequence[tuple[Estimate, Estimate]]) -> None:
        self.table = np.array(by_node, dtype=float).transpose(2, 1, 0)
        self.thresholds, self.rates, self.errors = self.table

    @classmethod
    def unknown(cls, thresholds: Floats) -> "Estimates":
        return cls([(Estimate(a, np.nan, 0), Estimate(b, np.nan, 0)) for a, b in thresholds.T])

    def intervals(self) -> Floats:
        """The low ends of the rates' 95% intervals, and the high ends."""
        factors = np.exp(1.96 * np.minimum(self.errors, 10))
        return np.array([self.rates / factors, np.minimum(1, self.rates * factors)])

    def warnings(self) -> list[str]:
        """Sentences about the estimates that are not to be trusted."""
        errors, rates = self.errors[self.rates > 0], self.rates[self.rates > 0]
        rough = errors[errors > np.maximum(_ROUGH_ERROR, 3 * wanted_error(rates))]
        notes = []
        if np.isnan(self.errors).any():
            notes.append(
                "This network is too large to calibrate node by node. Its thresholds come from a "
                "Chernoff bound: they hold, but decide later than they need to."
            )
        if len(rough):
            notes.append(
                f"The error rates are estimated only to within {rough.max():.0%} (one standard "
                "error). Thresholds that are calibrated allow for that, on the safe side."
            )
        return notes
