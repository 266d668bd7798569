"""Hold back the records that can wait, so that an idle sink does not wear out its disk.

Each commit writes several pages, and every node sends its counters every second. Only counters and
the default trace are held back, and only in a run that goes on for long. They are acknowledged
before they are stored, so a sink that is killed loses them. Nodes send their counters again.
"""

from collections.abc import Sequence
from math import inf

from dsprt.experiment.plan import TRACE_ALL, Plan
from dsprt.outputs.wire.records import Counters, Record, Sample
from dsprt_coordinator.storage.orders import Storable

_SLOTS_HELD = 30
"""Records wait for at least this many slots, up to `_LONGEST_S`."""
_SHARE_OF_AGE = 0.1
"""Or for this share of the run's age, so that a kill loses only a small part of the run."""
_LONGEST_S = 600.0
"""No record waits for longer."""
_MAX_SAMPLES = 20_000
"""With more than this many waiting, all are stored, which bounds the memory."""


class DeferredRecords:
    def __init__(self, plan: Plan) -> None:
        period_s = float(plan.scenario.clock.period)
        self._period_s = period_s
        is_long = period_s >= 1 or (period_s and not plan.scenario.trials)
        self._kinds: set[type] = {Counters} if is_long else set()
        if is_long and plan.tracing != TRACE_ALL:
            self._kinds.add(Sample)
        self._counters: dict[int, Counters] = {}
        self._samples: list[Sample] = []
        self.due_s = inf

    def hold(self, records: Sequence[Storable], clock_s: float, now_s: float) -> bool:
        """Take the records if all of them can wait, and it is not yet time to store any."""
        is_due = now_s >= self.due_s or len(self._samples) > _MAX_SAMPLES
        if is_due or not all(type(record) in self._kinds for record in records):
            return False
        for record in records:
            if isinstance(record, Sample):
                self._samples.append(record)
            elif isinstance(record, Counters):
                known = self._counters.get(record.life, record)
                self._counters[record.life] = max(
                    known, record, key=lambda counters: counters.serial
                )
        if records:
            hold_s = min(max(_SLOTS_HELD * self._period_s, _SHARE_OF_AGE * clock_s), _LONGEST_S)
            self.due_s = min(self.due_s, now_s + hold_s)
        return True

    @property
    def records(self) -> list[Record]:
        return [*self._samples, *self._counters.values()]

    def clear(self) -> None:
        self._counters = {}
        self._samples = []
        self.due_s = inf
