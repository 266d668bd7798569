"""A site's latest incidents: those of the run that is going, and those of the runs before it."""

from collections import deque
from contextlib import suppress
from pathlib import Path

from dsprt.errors import InputError
from dsprt.experiment.plan import Plan
from dsprt.results.summary import Incident
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME

_KEPT = 20
_EARLIER_RUNS_OPENED = 200


class RecentIncidents:
    """It does not read all of the run's history each time."""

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


def earlier_incidents(run: StoredRun) -> list[Incident]:
    """Oldest first, from the earlier runs of the same site that lie in or beside its folder."""
    folder, found = run.folder.absolute(), list[Incident]()
    files = [*folder.glob("run-*.sqlite"), *folder.parent.glob(f"*/{FILE_NAME}")]
    others = [file for file in files if file != folder / FILE_NAME]
    for file in sorted(others, key=_modified_s, reverse=True)[:_EARLIER_RUNS_OPENED]:
        with suppress(InputError), StoredRun(file) as other:
            if other.is_live and other.id != run.id and _share_a_sensor(other.plan, run.plan):
                found = [*RecentIncidents().read(other), *found]
        if len(found) >= _KEPT:
            break
    return found[-_KEPT:]


def _modified_s(file: Path) -> float:
    with suppress(OSError):
        return file.stat().st_mtime
    return 0.0


def _share_a_sensor(one: Plan, other: Plan) -> bool:
    """A site keeps its history while sensors come and go."""
    for name in set(one.graph.ids) & set(other.graph.ids):
        if one.scenario.sensor(name).source == other.scenario.sensor(name).source:
            return True
    return False
