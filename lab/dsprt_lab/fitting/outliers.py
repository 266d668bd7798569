"""Keep invalid readings and gross outliers out of a fit.

A logger may write a value such as -9999 or 4294967295 when its sensor fails. One of those is enough
to ruin a fitted mean or spread. A heavy tail also has readings far from the rest, but it thins out
gradually. So a reading counts as a gross outlier only if a wide gap separates it from the rest.
"""

from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.common.plurals import agreeing, counted
from dsprt.errors import listing

_NARROW_GAP, _WIDE_GAP = 100.0, 1e6
"""How many times as far out an outlier is as the reading before it."""
_GAPS = ((0.25, _WIDE_GAP), (0.01, _NARROW_GAP))
"""The share of a state's readings that may be outliers beyond each gap. The more there are, the
wider the gap must be, because a sensor may really have frequent large bursts."""


def drop_outliers(
    names: Sequence[str], states: Sequence[Floats], valid: tuple[float, float] | None
) -> list[str]:
    """Replace readings outside `valid`, and then gross outliers, with NaN. Returns notes on them.

    Each of `states` is shaped [sensor, row], and is changed in place.
    """
    notes = []
    for sensor, name in enumerate(names):
        own = [state[sensor] for state in states]
        invalid = _drop_outside(own, *valid) if valid else np.empty(0)
        if invalid.size:
            notes.append(
                f"{name} has {counted(invalid.size, 'reading')} outside source.valid, which "
                f"{agreeing(invalid.size, 'counts', 'count')} as missing."
            )
        for share, factor in _GAPS:
            outliers = _drop_outside(own, *_usual_range(own, share, factor))
            if outliers.size:
                notes.append(outlier_note(name, outliers))
    return notes


def outlier_note(name: str, outliers: Floats) -> str:
    values = listing([f"{value:.10g}" for value in np.unique(outliers)], most=3)
    return (
        f"{name} has {counted(outliers.size, 'reading')} far from all the others, which the fit "
        f"leaves out: {values}. Set source.valid or source.missing to have runs ignore "
        f"{agreeing(outliers.size, 'it', 'them')} too."
    )


def _drop_outside(states: list[Floats], low: float, high: float) -> Floats:
    """Replace one sensor's readings outside the range with NaN, and return what they were."""
    dropped = []
    for readings in states:
        is_outside = (readings < low) | (readings > high)
        dropped.append(readings[is_outside])
        readings[is_outside] = np.nan
    return np.concatenate(dropped)


def _usual_range(states: list[Floats], share: float, factor: float) -> tuple[float, float]:
    """The range that holds all of one sensor's readings up to the first gap of this `factor`.

    Distances are measured from the interval between the states' medians, so that neither a large
    change of state nor a reading taken during the change is mistaken for an outlier.
    """
    known = [readings[~np.isnan(readings)] for readings in states if not np.isnan(readings).all()]
    if not known:
        return -np.inf, np.inf
    medians = [float(np.median(readings)) for readings in known]
    low, high = min(medians), max(medians)
    distances = [np.abs(readings - readings.clip(low, high)) for readings in known]
    usual = max(float(np.quantile(each, 1 - share, method="lower")) for each in distances)
    if not usual:
        # A sensor that nearly always reads the same has no spread to compare with. Its rare other
        # readings may well be the events to detect, so only the widest gap is applied.
        usual = max(abs(low), abs(high), 1.0)
        factor = _WIDE_GAP
    pooled = np.concatenate(distances)
    steps = np.append(usual, np.unique(pooled[pooled > usual]))
    gaps = np.flatnonzero(steps[1:] > factor * steps[:-1])
    if not gaps.size:
        return -np.inf, np.inf
    reach = 2 * float(steps[gaps[0]])  # Any distance inside the gap would do.
    return low - reach, high + reach
