"""A site's latest incidents: those of the run that is going, and those of the runs before it."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from dsprt.errors import InputError
from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario import SourceSpec
from dsprt.outputs.results.summary import Incident
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME

_KEPT = 20
"""How many of the latest incidents are given."""
_EARLIER_RUNS_OPENED = 200
"""Only the newest files are opened, so that a folder of many runs stays quick."""


class RecentIncidents:
    """It does not read all of the run's history each time."""

    def __init__(self) -> None:
        self._from_slot = 0
        self._first = 1

    def read(self, run: StoredRun, front: int = 0) -> list[Incident]:
        """Oldest first. Each has its number in the whole run."""
        if not run.plan.scenario.is_monitor:
            return []
        found = list(deque(run.incidents(self._from_slot, self._first, front), _KEPT))
        if len(found) == _KEPT:
            self._from_slot = found[0].start_slot
            self._first = found[0].number
        return found


def earlier_incidents(run: StoredRun) -> list[Incident]:
    """Oldest first."""
    found: list[Incident] = []
    for other in earlier_runs(run):
        with suppress(InputError):
            found = [*RecentIncidents().read(other), *found]
        if len(found) >= _KEPT:
            break
    return found[-_KEPT:]


def earlier_runs(run: StoredRun, since_s: float = 0.0) -> Iterator[StoredRun]:
    """Those of the same site that lie in or beside its folder, newest first.

    Each is open only until the next. Those last written before `since_s` are left out.
    """
    folder = run.folder.absolute()
    files = [*folder.glob("run-*.sqlite"), *folder.parent.glob(f"*/{FILE_NAME}")]
    others = [file for file in files if file != folder / FILE_NAME and _modified_s(file) >= since_s]
    for file in sorted(others, key=_modified_s, reverse=True)[:_EARLIER_RUNS_OPENED]:
        with suppress(InputError), StoredRun(file) as other:
            if other.is_live and other.id != run.id and shared_sensors(other.plan, run.plan):
                yield other


def _modified_s(file: Path) -> float:
    """After a power cut, the newest records are in the file's log."""
    with suppress(OSError, ValueError):
        return max(part.stat().st_mtime for part in (file, Path(f"{file}-wal")) if part.exists())
    return 0.0


def shared_sensors(one: Plan, other: Plan) -> set[str]:
    """A site keeps its history while sensors come and go."""
    names = set(one.graph.ids) & set(other.graph.ids)
    return {name for name in names if _source(one, name) == _source(other, name)}


def _source(plan: Plan, name: str) -> SourceSpec:
    return replace(plan.scenario.sensor(name).source, unit=None)
