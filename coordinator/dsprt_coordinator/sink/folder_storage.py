"""The sink's folder: a new one, or that of the unfinished run which it resumes."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from dsprt.errors import InputError, RunError
from dsprt.experiment import trial_end
from dsprt.experiment.plan import Plan
from dsprt.outputs.wire.control import Hello, SinkAssignment, Tick, Upkeep
from dsprt.outputs.wire.records import End
from dsprt_coordinator.sink.machine import RunIsOverError
from dsprt_coordinator.storage import damage
from dsprt_coordinator.storage.folders import UnwritableError, claim, disk_trouble, folder_of
from dsprt_coordinator.storage.orders import Order, Storable
from dsprt_coordinator.storage.pruning import trim_logs
from dsprt_coordinator.storage.reader import DamagedStoreError, StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME, check_sqlite
from dsprt_coordinator.storage.store import DamageFoundError, Store

_OWN_FILES = ("sink.log*", "coordinator.log*", "node-*.log*", "processes.json*", "run*.sqlite*")
_LEAST_FREE_BYTES = 200_000_000
"""The user is warned when less is free, or less than a tenth of a small disk."""
_MAX_PRUNING_STEPS = 20
"""After one commit, so that pruning never holds up the sink for long."""


class FolderStorage:
    def __init__(self, out: Path | None, on_open: Callable[[Path], None]) -> None:
        """Without `out`, the run's id names the folder. Raises InputError."""
        check_sqlite()
        self.commits = 0
        self.is_suspect = False
        """A reader sets this on finding damage. The next `tidy` then checks the file."""
        self._out, self._on_open = out, on_open
        self._assignment: SinkAssignment | None = None
        self._store: Store | None = None
        self.is_open = False
        """Whether the file is this run's, and has all that could be saved from a damaged one."""
        self._is_beyond_pruning = False
        self._damaged: Path | None = None
        """A file that was set aside, and whose rows have not yet been saved."""
        self._warnings: list[str] = []
        if out:
            with suppress(UnwritableError):  # A monitor goes on without it.
                self._take(out)

    @property
    def folder(self) -> Path | None:
        return self._store.folder if self._store else None

    @property
    def _plan(self) -> Plan | None:
        return self._assignment.plan if self._assignment else None

    def _take(self, folder: Path) -> Store:
        has_file = (folder / FILE_NAME).exists()
        is_own = folder.is_dir() and all(any(map(f.match, _OWN_FILES)) for f in folder.iterdir())
        if not (has_file or is_own or any(folder.glob(f"{damage.DAMAGED}*"))):
            claim(folder)
        store = Store(folder)
        try:
            if has_file:
                self._check_earlier_file(store)
        except InputError:
            store.close()
            raise
        self._store = store
        with suppress(OSError):  # The log also goes to standard error.
            self._on_open(folder)
        return store

    def _check_earlier_file(self, store: Store) -> None:
        if damage.is_damaged(store.folder):
            self._set_aside(store)
            return
        with StoredRun(store.folder) as run:
            if run.ending or not run.is_live:
                raise RunIsOverError(
                    f"{store.folder} holds a finished run. Give a new folder as --out."
                )

    def _set_aside(self, store: Store) -> None:
        try:
            self._damaged = damage.set_aside(store.folder)
        except OSError as error:
            raise UnwritableError(
                f"{store.folder / FILE_NAME} is damaged, and cannot be set aside: "
                f"{error.strerror}.{disk_trouble(store.folder)}"
            ) from None
        store.disconnect()
        self.is_open = False
        self._warnings.append(
            f"{FILE_NAME} was damaged, so some earlier records may be missing. It is kept as "
            f"{self._damaged}, and a new file has taken its place."
        )

    def progress(self) -> Hello | None:
        if not (self.folder and (self.folder / FILE_NAME).exists()):
            return None
        try:
            return self._stored_progress(self.folder)
        except DamagedStoreError:
            self.is_suspect = True
        except InputError:
            pass  # The nodes can tell the coordinator where the run is.
        return None

    def _stored_progress(self, folder: Path) -> Hello:
        with StoredRun(folder) as run:
            plan = run.plan
            counters = run.counters()
            trial = max(1, run.last_trial())
            outcomes = run.outcomes_of(trial)
            alarmed = run.one("SELECT max(slot) FROM alarms")[0] or 0
        watched = [alarmed, *(each.slot for each in counters)] if plan.scenario.is_monitor else []
        offset = outcomes[0].offset if outcomes else 0
        front = max([0, *watched, *(outcome.slot for outcome in outcomes)])
        limit, reason = trial_end.slot_limit(plan.scenario, plan.rows, offset)
        tick = Tick(trial=trial, offset=offset, limit=limit, limit_reason=reason, front=front)
        tick.granted = max(front, 1 if outcomes else 0)
        tick.clock_s = max([0.0, *(each.clock_s for each in counters)])
        hello = Hello(role="sink", address=":0", run=run.id, experiment=plan.digest())
        return replace(hello, rows=plan.rows, tick=tick, outcomes=outcomes)

    def open(self, assignment: SinkAssignment) -> tuple[list[Order], Upkeep]:
        if self._assignment and not self._out:  # The monitor has gone on to another run.
            self.close()
            self._store = None
        self._assignment = assignment
        self.is_open = False
        with StoredRun(self._opened().folder) as run:
            return run.orders(), run.upkeep()

    def _opened(self) -> Store:
        """Raises RunError while the disk fails it, and InputError if waiting cannot help."""
        assignment = self._assignment
        assert assignment
        try:
            store = self._store or self._take(self._out or folder_of(assignment.run))
        except UnwritableError as error:
            if not assignment.plan.scenario.is_monitor:
                raise
            raise RunError(str(error)) from None
        if not self.is_open:
            if (store.folder / FILE_NAME).exists():
                self._put_away_other_run(store, assignment.run)
            if not (store.folder / FILE_NAME).exists():
                self._create(store, assignment)
            self.is_open = True
        return store

    def _put_away_other_run(self, store: Store, run: int) -> None:
        """A monitor may have begun a new run while this sink was away."""
        with StoredRun(store.folder) as stored:
            earlier = stored.id
        if earlier != run:
            store.commit([End("interrupted", 0.0)])
            kept = store.folder / f"run-{folder_of(earlier).name}.sqlite"
            store.rename_file(kept)
            self._warnings.append(f"The run before this one is kept as {kept}.")

    def _create(self, store: Store, assignment: SinkAssignment) -> None:
        is_elsewhere = assignment.is_stored and not self._damaged
        if is_elsewhere and not assignment.plan.scenario.is_monitor:
            raise InputError("This run is stored elsewhere. Give the sink that folder as --out.")
        store.create(assignment.plan, assignment.run, "live")
        if is_elsewhere:
            self._warnings.append(f"The run's earlier records are not in {store.folder}.")
        damaged = self._damaged
        if damaged:
            self._damaged = None
            is_resumed = assignment.is_stored or assignment.is_resumed or self.commits > 0
            damage.salvage(damaged, store, assignment.run, is_resumed)

    def take_warnings(self) -> list[str]:
        warnings = self._warnings
        self._warnings = []
        return warnings

    def commit(self, records: Sequence[Storable]) -> None:
        try:
            self._opened().commit(records)
        except DamageFoundError:
            self.is_suspect = True
            raise
        except InputError as error:
            raise RunError(str(error)) from None
        self.commits += 1
        if any(isinstance(record, End) for record in records):
            self.close()
        else:
            self._prune()

    def tidy(self) -> list[str]:
        """Keep the folder within its limit. Returns what the user must know of the disk."""
        if not (self._plan and self.folder):
            return []
        if self.is_suspect and self._store and (self.folder / FILE_NAME).exists():
            self.is_suspect = False
            with suppress(InputError):
                if damage.is_damaged(self.folder):
                    self._set_aside(self._store)
        problems = []
        limit_bytes = self._plan.store_limit_bytes
        if limit_bytes:
            trim_logs(self.folder, limit_bytes)
            if self._is_beyond_pruning:
                problems.append(
                    "The store is past max_store_mb, and holds little but incidents, which are "
                    "never dropped. Raise that, or start a new run."
                )
        with suppress(OSError):
            disk = shutil.disk_usage(self.folder)
            least = min(_LEAST_FREE_BYTES, disk.total // 10)
            if disk.free < least:
                problems.append(
                    f"The sink's disk has less than {least / 1e6:.3g} MB free. Make room, or "
                    "records will be lost once it is full."
                )
        return problems

    def _prune(self) -> None:
        plan, store = self._plan, self._store
        limit_bytes = plan.store_limit_bytes if plan else None
        if not (plan and store and limit_bytes):
            return
        with suppress(RunError, InputError):  # The records are stored. The next commit tries again.
            for step in range(_MAX_PRUNING_STEPS):
                if not store.is_too_large(limit_bytes):
                    return
                if not step:  # Older nodes' incidents follow from alarms, which are about to go.
                    with StoredRun(store.folder) as run:
                        unrecorded = run.unrecorded_incidents()
                    store.commit(unrecorded)
                if not store.prune_once(len(plan.graph)):
                    self._is_beyond_pruning = True
                    return

    def close(self) -> None:
        if self._store:
            self._store.close()
