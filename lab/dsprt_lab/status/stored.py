"""The part of a network's status that is in its store: its incidents and its sensors' troubles."""

import shutil
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dsprt.errors import InputError
from dsprt.outputs.health.spells import spells
from dsprt.outputs.incidents.joining import iso_time
from dsprt.outputs.results.summary import Incident, SensorTrouble
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.storage.reader import DamagedStoreError, StoredRun
from dsprt_coordinator.storage.recent import RecentIncidents, earlier_incidents
from dsprt_coordinator.storage.schema import FILE_NAME

_RECOVERIES_KEPT = 3
_UNREAD = "The sink is still opening its store."


class StoredStatus(NamedTuple):
    started: str | None = None
    incidents: list[Incident] = []  # noqa: RUF012
    earlier_incidents: list[Incident] = []  # noqa: RUF012
    troubles: list[SensorTrouble] = []  # noqa: RUF012
    """Those that last, and then the latest that have ended."""
    store_bytes: int = 0
    disk_free_bytes: int | None = None
    error: str = ""
    """Why the rest cannot be relied on. An empty list of incidents then does not mean quiet."""


class StoreReader:
    """It reads the store again only after a commit. That is slow, so not in the sink's loop."""

    def __init__(self, storage: FolderStorage) -> None:
        self.latest = StoredStatus(error=_UNREAD)
        self._storage = storage
        self._recent = RecentIncidents()
        self._lock = threading.Lock()
        self._commits = self._fingerprint = -1

    def refresh(self, front: int) -> None:
        """`front` is the slot that the nodes have reached, which the store may not have yet."""
        folder = self._storage.folder
        with self._lock:
            if not (folder and self._storage.is_open):
                self.latest = self.latest._replace(error=_UNREAD)
                return
            try:
                self._read_folder(folder, front)
            except (InputError, OSError) as error:
                self._storage.is_suspect |= isinstance(error, DamagedStoreError)
                self.latest = self.latest._replace(error=f"The store cannot be read: {error}")

    def _read_folder(self, folder: Path, front: int) -> None:
        is_open = any(not incident.end_slot for incident in self.latest.incidents)
        commits = self._storage.commits
        if commits != self._commits or is_open or self.latest.error:
            with StoredRun(folder) as run:
                self._read(run, front)
            self._commits = commits
        free = shutil.disk_usage(folder).free
        size = (folder / FILE_NAME).stat().st_size
        for file in folder.iterdir():
            if file.name != FILE_NAME:
                with suppress(FileNotFoundError):
                    size += file.stat().st_size
        self.latest = self.latest._replace(store_bytes=size, disk_free_bytes=free, error="")

    def _read(self, run: StoredRun, front: int) -> None:
        if not self.latest.started and run.plan.scenario.is_monitor:
            self.latest = self.latest._replace(earlier_incidents=earlier_incidents(run))
        troubles = self.latest.troubles
        # This changes when a row is added or pruned.
        fingerprint = run.one("SELECT count(*) + total(row) FROM health")[0]
        if fingerprint != self._fingerprint:
            found = spells(run.health_changes(), run.plan.graph.ids)
            self._fingerprint = fingerprint
            ended = [spell for spell in found if spell.until_slot is not None]
            lasting = [spell for spell in found if spell.until_slot is None]
            troubles = lasting + list(reversed(ended[-_RECOVERIES_KEPT:]))
        started = iso_time(run.started_at.timestamp())
        incidents = self._recent.read(run, front)
        self.latest = self.latest._replace(started=started, incidents=incidents, troubles=troubles)
