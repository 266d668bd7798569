"""What every method of calibration gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dsprt.common.arrays import Floats

BETA, ALPHA = 0, 1
"""The two sides of a test: misses at the threshold -a, and false alarms at b."""
BOTH_SIDES = (BETA, ALPHA)

_LEAST_WANTED_ERROR = 0.03
"""No rate is sought more precisely than this, as a share of it."""
_THRESHOLD_ERROR = 0.006
"""The standard error that a threshold may have, as a share of it."""
_ROUGH_ERROR = 0.1
_ROUGH_FACTOR = 3
"""An estimate is warned of if its error is above that share, and this many times the one wanted."""
_ERRORS_FOR_95 = 1.96
_MAX_ERROR = 10
"""An error may be infinite. It is taken as this, so that its interval still has ends."""


class Estimate(NamedTuple):
    threshold: float
    rate: float
    error: float
    """The rate's standard error, as a share of it. It is NaN if the rate is only a bound."""


def wanted_error(rates: Any) -> Any:
    """As a share of each rate. A threshold grows as -ln(rate), so a rarer rate may be rougher."""
    return np.maximum(_LEAST_WANTED_ERROR, _THRESHOLD_ERROR * -np.log(rates))


class Estimates:
    """Each node's thresholds and their error rates. The arrays are [side, node]."""

    def __init__(self, by_node: Sequence[tuple[Estimate, Estimate]]) -> None:
        table = np.array(by_node, dtype=float).transpose(2, 1, 0)
        self.thresholds, self.rates, self.errors = table

    @classmethod
    def unknown(cls, thresholds: Floats) -> "Estimates":
        return cls([(Estimate(a, np.nan, 0), Estimate(b, np.nan, 0)) for a, b in thresholds.T])

    def intervals(self) -> Floats:
        """The low ends of the rates' 95% intervals, and the high ends."""
        factors = np.exp(_ERRORS_FOR_95 * np.minimum(self.errors, _MAX_ERROR))
        return np.array([self.rates / factors, np.minimum(1, self.rates * factors)])

    def warnings(self) -> list[str]:
        """Sentences about the estimates that are not to be trusted."""
        errors, rates = self.errors[self.rates > 0], self.rates[self.rates > 0]
        rough = errors[errors > np.maximum(_ROUGH_ERROR, _ROUGH_FACTOR * wanted_error(rates))]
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
