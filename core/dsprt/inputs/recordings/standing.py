"""With source.max_age, a reading stands in the slots after its own, until the next one comes."""

from collections.abc import Iterable, Iterator

import numpy as np

from dsprt.common.arrays import Floats, Ints


def standing_slots(max_age_s: float, period_s: float) -> int:
    """How many later slots a reading fills, allowing for the rounding of the division.

    >>> standing_slots(0.3, 0.1), standing_slots(0.35, 0.1)
    (3, 3)
    """
    return int(max_age_s / period_s + 1e-9)


def latest_rows(values: Floats) -> Ints:
    """For each cell, the last row up to it that holds a number in that column, or else 0."""
    rows: Ints = np.maximum.accumulate(~np.isnan(values) * np.arange(len(values))[:, None])
    return rows


def standing(blocks: Iterable[Floats], slots: int) -> Iterator[Floats]:
    """Blocks of rows in which each reading also fills up to so many later rows. Labels do not."""
    last: Floats | None = None
    for block in blocks:
        if last is None:
            last = np.full(block.shape[1] - 1, np.nan)
            ages = np.zeros(block.shape[1] - 1)
        readings = np.vstack((last, block[:, :-1]))
        latest = latest_rows(readings)
        filled = np.take_along_axis(readings, latest, axis=0)
        all_ages = np.arange(len(readings))[:, None] - latest + ages * (latest == 0)
        last = filled[-1]
        ages = all_ages[-1]
        yield np.column_stack((np.where(all_ages <= slots, filled, np.nan)[1:], block[:, -1]))
