"""The run's clock as a node estimates it, and the times at which slots are due."""

from collections import deque

from dsprt.outputs.wire.control import CLOCK_LAG_S, Assignment, Tick
from dsprt.pipeline import pacing

_TICKS_REMEMBERED = 32
"""With a tick in each heartbeat, these span at most the last eight seconds."""


class RunClock:
    """Estimates when the run's clock read 0, on this host's monotonic clock.

    Each tick gives an estimate that is too late by the tick's travel time, so the earliest one is
    the best. Only recent ticks are used, so that the node can follow a coordinator whose clock runs
    slow. A tick that is far behind is ignored: it was held up, or the coordinator's host has been
    asleep. Following that would stop the node for as long as the sleep lasted.
    """

    def __init__(self) -> None:
        self.epoch_s: float | None = None
        self._epochs_s: deque[float] = deque(maxlen=_TICKS_REMEMBERED)

    def observe(self, clock_s: float, now_s: float) -> None:
        if self.epoch_s is not None and self.at(now_s) - clock_s > 2 * CLOCK_LAG_S:
            return
        self._epochs_s.append(now_s - clock_s)
        self.epoch_s = min(self._epochs_s)

    def at(self, now_s: float) -> float:
        return 0.0 if self.epoch_s is None else now_s - self.epoch_s


class SlotSchedule:
    """When a trial's slots start and its sub-rounds end, on this host's clock.

    An unpaced run has no schedule, and may use only `age_s`.
    """

    def __init__(self, assignment: Assignment, clock: RunClock, tick: Tick, now_s: float) -> None:
        self._period_s, self._q = assignment.period_s, assignment.q
        self._clock = clock
        self._opened_s = tick.opened_s or 0.0
        self._begun_here_s = now_s

    def start_s(self, slot: int) -> float:
        return (self._clock.epoch_s or 0.0) + self._opened_s + pacing.start_s(self._period_s, slot)

    def deadline_s(self, slot: int, sub_round: int) -> float:
        return self.start_s(1) + pacing.deadline_s(self._period_s, self._q, slot, sub_round)

    def slot_at(self, now_s: float) -> int:
        return int(self.age_s(now_s) // self._period_s) + 1

    def age_s(self, now_s: float) -> float:
        return now_s - (self.start_s(1) if self._period_s else self._begun_here_s)
