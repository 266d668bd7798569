"""Read a stored run, finished or not, as streams."""

import heapq
import os
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import groupby, starmap
from operator import attrgetter
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from dsprt.errors import InputError
from dsprt.experiment import trial_end
from dsprt.experiment.plan import Plan
from dsprt.limits import ENDLESS
from dsprt.outputs.incidents.joining import IncidentJoiner, from_alarms
from dsprt.outputs.results.summary import Incident
from dsprt.outputs.wire.control import Upkeep
from dsprt.outputs.wire.records import (
    Alarm,
    Counters,
    Ending,
    Event,
    Excerpt,
    HealthChange,
    Label,
    NodeIncident,
    Outcome,
    Readings,
    Sample,
)
from dsprt.pipeline.learning.state import LearnedState
from dsprt_coordinator.storage.orders import Order
from dsprt_coordinator.storage.schema import (
    FILE_NAME,
    FORMAT_VERSION,
    HEALTH_FORMAT,
    INCIDENTS_FORMAT,
    READINGS_FORMAT,
)

_WAL_MODE_AT = 18
"""This byte of an SQLite file is 2 while the file has a write-ahead log."""
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

Decoded = TypeVar("Decoded")


class DamagedStoreError(InputError):
    """The file's content is at fault, and not the disk, a lock or a permission."""


def is_damage(error: Exception) -> bool:
    return (getattr(error, "sqlite_errorcode", 0) & 0xFF) in _DAMAGE_CODES


class StoredRun:
    """One consistent view, even of a run that is being written. Methods raise InputError."""

    def __init__(self, where: Path | str) -> None:
        """`where` is a run's folder, or its run.sqlite."""
        path = Path(where)
        self.path = path if path.is_file() else path / FILE_NAME
        self.folder = self.path.parent
        if not self.path.is_file():
            raise InputError(f"{path} is no run: there is no {self.path}. Name a run's folder.")
        self.warnings: list[str] = []
        """What anyone who is shown this run's records must be told about its files."""
        try:
            without_log = _lacks_log(self.path)
            if without_log:
                self.warnings.append(
                    f"{_log_of(self.path).name} is missing or empty, so this copy may lack "
                    f"some or all of the run's records. Copy it too, from beside the original "
                    f"{FILE_NAME}."
                )
            self._connection = _connect(self.path, without_log)
        except (sqlite3.Error, OSError) as error:
            raise self._unreadable(error) from None
        try:
            self._read_header()
        except BaseException:
            self.close()
            raise
        if self.ending:  # The ending is written last, so a file that has it has everything.
            self.warnings.clear()

    def _read_header(self) -> None:
        self.one("BEGIN")
        version = self.one("PRAGMA user_version")[0]
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path} has format {version}, which needs a newer dsprt.")
        self._version: int = version
        try:
            scenario, plan = map(msgspec.json.decode, self.one("SELECT scenario, plan FROM run"))
            self.plan = msgspec.convert(plan | {"scenario": scenario}, Plan)
        except (msgspec.MsgspecError, ValueError, TypeError) as error:
            raise self._unreadable(error) from None
        header = self.one("SELECT id, package_version, mode, started, status, elapsed_s FROM run")
        run, package_version, mode, started, ending, elapsed_s = header
        self.id: int = run
        self.package_version: str = package_version
        self.is_live: bool = mode == "live"
        try:
            self.started_at = datetime.fromisoformat(started).astimezone(UTC)
        except (ValueError, TypeError) as error:
            raise self._unreadable(error) from None
        self.started = self.started_at.isoformat("T", "seconds")
        self.ending: Ending | None = ending
        self.elapsed_s: float | None = elapsed_s

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def check(self) -> None:
        """Read every page. Raises DamagedStoreError."""
        finding = self.one("PRAGMA quick_check(1)")[0]
        if finding != "ok":
            raise self._unreadable(ValueError(finding.splitlines()[-1]))

    def last_trial(self) -> int:
        return int(self.one("SELECT max(trial) FROM outcomes")[0] or 0)

    def outcomes_of(self, trial: int) -> list[Outcome]:
        return list(starmap(Outcome, self._rows("SELECT * FROM outcomes WHERE trial = ?", trial)))

    def trials(self) -> Iterator[list[Outcome]]:
        """Each trial with exactly one outcome for each node. One that never came is undecided."""
        stored = starmap(Outcome, self._rows("SELECT * FROM outcomes ORDER BY trial, node"))
        expected = 1 + int(self.pruned().get("outcomes", 0))
        for trial, group in groupby(stored, attrgetter("trial")):
            if trial < expected:  # It came late, after its trial had been pruned.
                continue
            outcomes = list(group)
            for skipped in range(expected, trial):
                yield self._filled(skipped, [], outcomes[0].offset)
            yield self._filled(trial, outcomes, outcomes[0].offset)
            expected = trial + 1
        if expected == 1 and self.plan.scenario.is_monitor:
            slots = dict(self._rows("SELECT node, max(slot) FROM alarms GROUP BY node"))
            for life in self.counters():
                slots[life.node] = max(life.slot, slots.get(life.node, 0))
            yield [
                msgspec.structs.replace(outcome, slot=slots.get(outcome.node, 0))
                for outcome in self._filled(1, [], 0)
            ]

    def _filled(self, trial: int, outcomes: list[Outcome], offset: int) -> list[Outcome]:
        if len(outcomes) == len(self.plan.graph):
            return outcomes
        known = {outcome.node: outcome for outcome in outcomes}
        reason = trial_end.LOST if self.ending else trial_end.INTERRUPTED
        return [
            known.get(node) or Outcome(trial, node, "undecided", 0, None, reason, offset, None)
            for node in range(len(self.plan.graph))
        ]

    def samples(self) -> Iterator[Sample]:
        """The samples up to the slot in which each trial's last node stopped.

        Live nodes may have stored a few later ones, which are left out.
        """
        stored = starmap(Sample, self._rows("SELECT * FROM samples ORDER BY trial, slot, node"))
        for trial, samples in groupby(stored, attrgetter("trial")):
            slots = [outcome.slot for outcome in self.outcomes_of(trial)]
            is_open = len(slots) < len(self.plan.graph) and not self.ending
            last = max([1, *slots])
            yield from (sample for sample in samples if is_open or sample.slot <= last)

    def alarms(self) -> Iterator[Alarm]:
        """Without any that came late, after their slots had been pruned."""
        query = "SELECT * FROM alarms WHERE slot > ? ORDER BY slot, node"
        return starmap(Alarm, self._rows(query, self.pruned().get("alarms", -1)))

    def incidents(self, from_slot: int = 0, first: int = 1, front: int = 0) -> Iterator[Incident]:
        """The network's. To skip some, give the first slot and the number of a later one.

        `front` is a slot up to which the nodes' records are known to be stored.
        """
        plan = self.plan
        query = "SELECT * FROM incidents WHERE raised >= ? ORDER BY raised, node"
        rows = self._rows_since(INCIDENTS_FORMAT, query, from_slot)
        stored = (NodeIncident(*row[:-1], msgspec.json.decode(row[-1])) for row in rows)  # type: ignore[call-arg]
        parts = heapq.merge(stored, self.unrecorded_incidents(from_slot), key=attrgetter("raised"))
        joiner = IncidentJoiner(plan.graph.ids, plan.hold, float(plan.scenario.clock.period))
        return joiner.join(parts, max(front, self.last_slot()), first)

    def unrecorded_incidents(self, from_slot: int = 0) -> list[NodeIncident]:
        """Those of nodes that are too old to record any, worked out from their alarms."""
        query = "SELECT node, max(last_alarm) FROM incidents WHERE raised >= ? GROUP BY node"
        covered = dict(self._rows_since(INCIDENTS_FORMAT, query, from_slot))
        hold = self.plan.hold
        found: list[NodeIncident] = []
        started_at = self.started_at.timestamp() if self.is_live else None
        for node in range(len(self.plan.graph)):
            after = covered[node] + hold if node in covered else from_slot - 1
            rows = self._rows("SELECT * FROM alarms WHERE slot > ? AND node = ?", after, node)
            found += from_alarms(starmap(Alarm, rows), hold, started_at)
        return sorted(found, key=attrgetter("raised"))

    def excerpts(self, incident: Incident) -> list[Excerpt]:
        """Each node's first one in this incident."""
        query = "SELECT * FROM excerpts WHERE raised BETWEEN ? AND ? ORDER BY raised DESC"
        span = incident.start_slot, incident.end_slot or ENDLESS
        by_node = {}
        for raised, node, first, *texts in self._rows_since(INCIDENTS_FORMAT, query, *span):
            by_node[node] = Excerpt(raised, node, first, *map(msgspec.json.decode, texts))
        return [by_node[node] for node in sorted(by_node)]

    def last_slot(self) -> int:
        """The latest that a monitor is known to have run."""
        query = """SELECT (SELECT max(slot) FROM outcomes), (SELECT max(slot) FROM alarms),
            max(json_extract(json, '$.slot')) FROM counters"""
        return max(slot or 0 for slot in self.one(query))

    def pruned(self) -> dict[str, float]:
        """For each table that has lost its oldest rows: the last slot, trial or time that went."""
        return dict(self._rows_since(INCIDENTS_FORMAT, "SELECT * FROM pruned"))

    def readings(self) -> Iterator[Readings]:
        rows = self._rows_since(READINGS_FORMAT, "SELECT * FROM readings ORDER BY row")
        return starmap(Readings, rows)

    def newer_readings(self, after: int, since: float) -> Iterator[tuple[int, Readings]]:
        """Those stored after the one with that number, from this time on, each with its number."""
        query = "SELECT rowid, * FROM readings WHERE rowid > ? AND time >= ?"
        rows = self._rows_since(READINGS_FORMAT, query, after, since)
        return ((number, Readings(*row)) for number, *row in rows)

    def learned_at_start(self) -> dict[int, LearnedState]:
        rows = self._rows_since(READINGS_FORMAT, "SELECT * FROM learned")
        return {node: self._decoded(text, LearnedState) for node, text in rows}

    def upkeep(self) -> Upkeep:
        row = next(self._rows_since(READINGS_FORMAT, "SELECT json FROM upkeep"), None)
        return self._decoded(row[0], Upkeep) if row else Upkeep()

    def _decoded(self, text: str, kind: type[Decoded]) -> Decoded:
        try:
            return msgspec.json.decode(text, type=kind)
        except (msgspec.MsgspecError, TypeError) as error:
            raise self._unreadable(error) from None

    def nodes_with_readings(self) -> set[int]:
        rows = self._rows_since(READINGS_FORMAT, "SELECT DISTINCT node FROM readings")
        return {node for (node,) in rows}

    def trial_ends(self) -> dict[int, int]:
        """By the rows before each trial that all nodes have ended: its last row."""
        query = """SELECT rows_before, rows_before + max(1, max(slot)) FROM outcomes GROUP BY trial
            HAVING count(*) = ?"""
        return dict(self._rows(query, len(self.plan.graph)))

    def labels(self) -> Iterator[Label]:
        return starmap(Label, self._rows("SELECT * FROM labels ORDER BY row, node"))

    def events(self) -> Iterator[Event]:
        return starmap(Event, self._rows("SELECT * FROM events ORDER BY clock_s"))

    def health_changes(self) -> Iterator[HealthChange]:
        query = "SELECT * FROM health ORDER BY row, node, trouble, began"
        for row, node, trouble, began, clock_s in self._rows_since(HEALTH_FORMAT, query):
            yield HealthChange(row, node, trouble, bool(began), clock_s)

    def counters(self) -> list[Counters]:
        """A field that was added after the run was stored has its default."""
        names = Counters.__struct_fields__
        defaults = msgspec.structs.asdict(Counters(life=0, node=0))
        texts = self._rows("SELECT json FROM counters")
        lives = (defaults | msgspec.json.decode(text) for (text,) in texts)
        return [msgspec.convert(["counters", *map(life.get, names)], Counters) for life in lives]

    def orders(self) -> list[Order]:
        rows = self._rows("SELECT json FROM orders ORDER BY number")
        return [msgspec.json.decode(text, type=Order) for (text,) in rows]

    def one(self, query: str) -> tuple[Any, ...]:
        return next(self._rows(query), ())

    def _rows(self, query: str, *values: object) -> Iterator[tuple[Any, ...]]:
        try:
            for row in self._connection.execute(query, values):  # noqa: UP028
                yield row  # `yield from` would close the cursor, after its connection perhaps.
        except sqlite3.Error as error:
            raise self._unreadable(error) from None

    def _rows_since(self, version: int, query: str, *values: object) -> Iterator[tuple[Any, ...]]:
        """From a table that came with this format. An older file is read as if it were empty."""
        return self._rows(query, *values) if self._version >= version else iter(())

    def _unreadable(self, error: Exception) -> InputError:
        problem = f"{self.path} cannot be read as a dsprt run: {error}."
        is_in_content = not isinstance(error, OSError | sqlite3.Error) or "no such" in str(error)
        kind = DamagedStoreError if is_in_content or is_damage(error) else InputError
        return kind(" ".join([problem, *self.warnings]))


def _log_of(path: Path) -> Path:
    return Path(f"{path.resolve()}-wal")


def _lacks_log(path: Path) -> bool:
    """Whether the file should have a write-ahead log, but that is absent or empty.

    While a run is written, its newest records are in the log, run.sqlite-wal. The log remains after
    a writer that was killed, or that stopped while a reader had the file open. Raises OSError.
    """
    try:
        return _log_of(path).stat().st_size == 0
    except FileNotFoundError:
        # Closing a file drops this process's locks on it, so never do this beside a live log.
        with path.open("rb") as file:
            return file.read(_WAL_MODE_AT + 1)[_WAL_MODE_AT:] == b"\x02"


def _connect(path: Path, without_log: bool) -> sqlite3.Connection:
    """Open the file read-only, even in a folder that is not writable. Raises sqlite3.Error."""
    uri = f"{path.resolve().as_uri()}?mode=ro"
    log = _log_of(path)
    if without_log and not log.exists():
        # Without `immutable`, SQLite would create an empty log.
        return sqlite3.connect(f"{uri}&immutable=1", uri=True)
    has_index = Path(f"{path.resolve()}-shm").exists()
    if log.exists() and not has_index and not os.access(log.parent, os.W_OK):
        # A writer would have created the log's index file. There is none, so nothing is writing,
        # and SQLite can build the index in memory.
        connection = sqlite3.connect(f"{uri}&vfs=unix-none", uri=True)
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        return connection
    return sqlite3.connect(uri, uri=True)
