"""The latest incidents of a run that is going, without reading all of its history each time."""

from collections import deque

from dsprt.results.summary import Incident
from dsprt_coordinator.storage.reader import StoredRun

_KEPT = 20


class RecentIncidents:
    def __init__(self) -> None:
        self._from_slot, self._first = 0, 1

    def read(self, run: StoredRun, front: int = 0) -> list[Incident]:
        """Oldest first. Each has its number in the whole run."""
        if not run.plan.scenario.is_monitor:
            return []
        found = list(deque(run.incidents(self._from_slot, self._first, front), _KEPT))
        if len(found) == _KEPT:
            self._from_slot, self._first = found[0].start_slot, found[0].number
        return found
