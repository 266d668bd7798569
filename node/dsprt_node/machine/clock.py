"""The run's clock, as a node reads it on its own monotonic one."""

from collections import deque

_TICKS_REMEMBERED = 32


class RunClock:
    """A tick can only arrive late, so the earliest of the recent ones tells the time best.

    Forgetting old ticks lets a node follow a coordinator whose crystal runs a little slow.
    """

    def __init__(self) -> None:
        self.epoch_s: float | None = None
        self._epochs_s: deque[float] = deque(maxlen=_TICKS_REMEMBERED)

    def observe(self, clock_s: float, now_s: float) -> None:
        self._epochs_s.append(now_s - clock_s)
        self.epoch_s = min(self._epochs_s)

    def at(self, now_s: float) -> float:
        return 0.0 if self.epoch_s is None else now_s - self.epoch_s
