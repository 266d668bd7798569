"""Fit an autoregression to one sensor's readings, by least squares."""

import math
from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.pipeline.models.autoregression import growth

LEAST_SPREAD = 1e-25
"""No spread or step is taken to be smaller, so that it is safe to divide by."""
_LEAST_VARIANCE = 1e-60
"""It keeps the logarithm finite for readings that are predicted exactly."""
_DECIMALS = 4
"""Coefficients are rounded to this many, so that the scenario is easy to read."""
_ROWS_PER_COEFFICIENT = 20
"""An order is tried only with this many complete rows for each coefficient, and for the mean."""
_LEAST_COMPLETE_SHARE = 0.2
"""An order is tried only if this share of the readings have all of their predecessors."""


def rounded(value: SupportsFloat, resolution: float) -> float:
    """Round to about a thousandth of `resolution`, so that the scenario is easy to read."""
    return round(float(value), 3 - math.floor(math.log10(resolution)))


def rounding_sd(values: Floats) -> float:
    """The noise of rounding to the sensor's step, which a short recording may happen not to show.

    `values` are its distinct readings, in order.
    """
    return max(float(np.diff(values).min(initial=np.ptp(values))) / math.sqrt(12), LEAST_SPREAD)


def with_lags(readings: Floats, stretches: Sequence[slice], order: int) -> Floats:
    """[row, lag]: each reading and the `order` before it, or NaN where its stretch has none."""
    table = np.full((len(readings), order + 1), np.nan)
    for rows in stretches:
        for lag in range(min(order + 1, rows.stop - rows.start)):
            table[rows.start + lag : rows.stop, lag] = readings[rows.start : rows.stop - lag]
    return table


def complete(table: Floats) -> Floats:
    return table[~np.isnan(table).any(axis=1)]


def choose_order(tables: Sequence[Floats]) -> int:
    """By the Bayesian information criterion. There is a table from `with_lags` for each state."""
    for most in reversed(range(tables[0].shape[1])):
        usable = [complete(table[:, : most + 1]) for table in tables]
        needed = (_LEAST_COMPLETE_SHARE * len(complete(table[:, :1])) for table in tables)
        least = _ROWS_PER_COEFFICIENT * (most + 1)
        if all(len(rows) >= max(share, least) for rows, share in zip(usable, needed, strict=True)):
            break

    def criterion(order: int) -> float:
        ar = coefficients([table[:, : order + 1] for table in usable])
        misfit = sum(
            len(rows) * math.log(residuals(rows, ar).var() + _LEAST_VARIANCE) for rows in usable
        )
        return misfit + order * math.log(sum(map(len, usable)))

    return min(range(most + 1), key=criterion) if most else 0


def coefficients(tables: Sequence[Floats]) -> list[float]:
    """Those that all the states share. Each state has a mean of its own."""
    centred = np.vstack([rows - rows.mean(axis=0) for rows in map(complete, tables) if len(rows)])
    ar = np.linalg.lstsq(centred[:, 1:], centred[:, 0])[0].round(_DECIMALS)
    while (factor := growth(tuple(ar))) > 1:  # A trend can make the readings seem to explode.
        ar = (ar / (factor + 10**-_DECIMALS) ** np.arange(1, len(ar) + 1)).round(_DECIMALS)
    found: list[float] = ar.tolist()
    return found


def residuals(table: Floats, ar: Sequence[float]) -> Floats:
    """For each row of a table from `with_lags`. It is NaN where a reading is missing."""
    found: Floats = table[:, 0] - table[:, 1 : len(ar) + 1] @ np.array(ar)
    return found
