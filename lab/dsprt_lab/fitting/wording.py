"""Phrases that the fits of a fixed and of a learned monitor share."""

from dsprt.common.plurals import counted
from dsprt.inputs.scenario.durations import time_span
from dsprt_lab.results.wording import significant


def far_readings(name: str, count: int, first_place: str) -> str:
    where = f"in {first_place}" if count == 1 else f"the first in {first_place}"
    return f"{name} has {counted(count, 'reading')} far from the rest, {where}."


def span(slots: float, period_s: float | None) -> str:
    """As a time if the period is known, and otherwise in slots."""
    return time_span(slots * period_s) if period_s else counted(round(slots), "slot")


def rough_span(slots: float, period_s: float | None) -> str:
    """To two digits: in slots, and as a time too if the period is known.

    >>> rough_span(1234, None), rough_span(1234, 60)
    ('1,200 slots', '1,200 slots (20 hours)')
    """
    slots = float(significant(slots))
    in_slots = span(slots, None)
    return f"{in_slots} ({span(slots, period_s)})" if period_s else in_slots
