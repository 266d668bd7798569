"""The part of a network's status that is in its store: its incidents and its sensors' troubles."""

import shutil
import threading
from contextlib import suppress
from typing import NamedTuple

from dsprt.errors import InputError
from dsprt.health.spells import spells
from dsprt.incidents.joining import iso_time
from dsprt.results.summary import Incident, SensorTrouble
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.recent import RecentIncidents

_RECOVERIES_KEPT = 3


class StoredStatus(NamedTuple):
    started: str | None = None
    incidents: list[Incident] = []  # noqa: RUF012
    troubles: list[SensorTrouble] = []  # noqa: RUF012
    """Those that last, and then the latest that have ended."""
    store_bytes: int = 0
    disk_free_bytes: int | None = None


class StoreReader:
    """It reads the store again only after a commit. That is slow, so not in the sink's loop."""

    def __init__(self, storage: FolderStorage) -> None:
        self.latest = StoredStatus()
        self._storage, self._recent, self._lock = storage, RecentIncidents(), threading.Lock()
        self._commits = self._health_rows = -1

    def refresh(self) -> None:
        if not (folder := self._storage.folder):
            return
        with self._lock, suppress(InputError, OSError):
            if (commits := self._storage.commits) != self._commits:
                with StoredRun(folder) as run:
                    self._read(run)
                self._commits = commits
            size = sum(file.stat().st_size for file in folder.iterdir())
            free = shutil.disk_usage(folder).free
            self.latest = self.latest._replace(store_bytes=size, disk_free_bytes=free)

    def _read(self, run: StoredRun) -> None:
        troubles = self.latest.troubles
        if (rows := run.one("SELECT count(*) + total(row) FROM health")[0]) != self._health_rows:
            found, self._health_rows = spells(run.health_changes(), run.plan.graph.ids), rows
            ended = [spell for spell in found if spell.until_slot is not None]
            lasting = [spell for spell in found if spell.until_slot is None]
            troubles = lasting + ended[: -_RECOVERIES_KEPT - 1 : -1]
        started, incidents = iso_time(run.started_at.timestamp()), self._recent.read(run)
        self.latest = self.latest._replace(started=started, incidents=incidents, troubles=troubles)
