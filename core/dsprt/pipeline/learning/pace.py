"""The learner's units of time. The mean moves once in a step, and the limits once in a block."""

import math
from typing import NamedTuple

from dsprt.limits import DAY_S

LEAST_LEARN_SLOTS = 50
_STEPS_IN_BLOCK = 8
_BLOCKS_TO_LEARN = 14
_DAYS_FOR_DAILY_BLOCKS = 7


class Pace(NamedTuple):
    step: int
    """In slots."""
    steps_in_block: int
    steps_to_learn: int

    @property
    def block(self) -> int:
        return self.step * self.steps_in_block


def pace_of(learn: int, period_s: float) -> Pace:
    """A block is a day if there is a week to learn in, so that each holds a whole daily cycle.

    >>> pace_of(7 * 144, 600.0), pace_of(1120, 0.0)
    (Pace(step=18, steps_in_block=8, steps_to_learn=56), Pace(step=10, steps_in_block=8, \
steps_to_learn=112))
    """
    day = DAY_S / period_s if period_s else math.inf
    is_daily = day >= _STEPS_IN_BLOCK and learn >= _DAYS_FOR_DAILY_BLOCKS * day
    block = day if is_daily else learn / _BLOCKS_TO_LEARN
    step = max(1, round(block / _STEPS_IN_BLOCK))
    return Pace(step, round(block / step), learn // step)
