"""When a trial's slots start and its sub-rounds end, on this host's clock."""

from dsprt.trials import pacing
from dsprt.wire.control import Assignment, Tick
from dsprt_node.machine.clock import RunClock


class SlotSchedule:
    """Only `age_s` has a meaning in an unpaced run."""

    def __init__(self, assignment: Assignment, clock: RunClock, tick: Tick, now_s: float) -> None:
        self._period_s, self._q = assignment.period_s, assignment.q
        self._clock, self._opened_s, self._begun_here_s = clock, tick.opened_s or 0.0, now_s

    def start_s(self, slot: int) -> float:
        return (self._clock.epoch_s or 0.0) + self._opened_s + pacing.start_s(self._period_s, slot)

    def deadline_s(self, slot: int, sub_round: int) -> float:
        return self.start_s(1) + pacing.deadline_s(self._period_s, self._q, slot, sub_round)

    def slot_at(self, now_s: float) -> int:
        return int(self.age_s(now_s) // self._period_s) + 1

    def age_s(self, now_s: float) -> float:
        return now_s - (self.start_s(1) if self._period_s else self._begun_here_s)
