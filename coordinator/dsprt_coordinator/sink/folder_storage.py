"""The sink's folder: a new one, or that of the unfinished run which it resumes."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from dsprt.errors import InputError, RunError
from dsprt.experiment.plan import Plan
from dsprt.trials import trial_end
from dsprt.wire.control import Hello, SinkAssignment, Tick
from dsprt.wire.records import End, Record
from dsprt_coordinator.sink.machine import RunIsOverError
from dsprt_coordinator.storage.folders import claim, folder_of
from dsprt_coordinator.storage.orders import Order
from dsprt_coordinator.storage.pruning import trim_logs
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME, check_sqlite
from dsprt_coordinator.storage.store import Store

_OWN_FILES = ("sink.log*", "coordinator.log*", "node-*.log*", "processes.json*", f"{FILE_NAME}.new")
_LEAST_FREE_BYTES = 200_000_000
_MAX_PRUNING_STEPS = 20


class FolderStorage:
    def __init__(self, out: Path | None, on_open: Callable[[Path], None]) -> None:
        """Without `out`, the run's id names the folder. Raises InputError."""
        check_sqlite()
        self.commits = 0
        self._on_open = on_open
        self._plan: Plan | None = None
        self._is_beyond_pruning = False
        self._store = self._take(out) if out else None

    @property
    def folder(self) -> Path | None:
        return self._store.folder if self._store else None

    def _take(self, folder: Path) -> Store:
        if (folder / FILE_NAME).exists():
            with StoredRun(folder) as run:
                if run.ending or not run.is_live:
                    raise RunIsOverError(
                        f"{folder} holds a finished run. Give a new folder as --out."
                    )
        elif not (folder.is_dir() and all(any(map(f.match, _OWN_FILES)) for f in folder.iterdir())):
            claim(folder)
        store = Store(folder)
        self._on_open(folder)
        return store

    def progress(self) -> Hello | None:
        if not (self.folder and (self.folder / FILE_NAME).exists()):
            return None
        with StoredRun(self.folder) as run:
            plan, counters, trial = run.plan, run.counters(), max(1, run.last_trial())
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

    def open(self, assignment: SinkAssignment) -> list[Order]:
        self._plan = assignment.plan
        store = self._store = self._store or self._take(folder_of(assignment.run))
        if (store.folder / FILE_NAME).exists():
            with StoredRun(store.folder) as run:
                return run.orders()
        if assignment.is_stored:
            raise InputError("This run is stored elsewhere. Give the sink that folder as --out.")
        store.create(assignment.plan, assignment.run, "live")
        return []

    def commit(self, records: Sequence[Record | Order]) -> None:
        assert self._store
        self._store.commit(records)
        self.commits += 1
        if any(isinstance(record, End) for record in records):
            self.close()
        else:
            self._prune()

    def tidy(self) -> list[str]:
        """Keep the folder within its limit. Returns what the user must know of the disk."""
        if not (self._plan and self.folder):
            return []
        problems = []
        if limit_bytes := self._plan.store_limit_bytes:
            trim_logs(self.folder, limit_bytes)
            if self._is_beyond_pruning:
                problems.append(
                    "The store is past max_store_mb, and holds little but incidents, which are "
                    "never dropped. Raise that, or start a new run."
                )
        with suppress(OSError):
            disk = shutil.disk_usage(self.folder)
            if disk.free < (least := min(_LEAST_FREE_BYTES, disk.total // 10)):
                problems.append(
                    f"The sink's disk has less than {least / 1e6:.3g} MB free. Make room, or "
                    "records will be lost once it is full."
                )
        return problems

    def _prune(self) -> None:
        plan, store = self._plan, self._store
        if not (plan and store and (limit_bytes := plan.store_limit_bytes)):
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
