"""Write a run's SQLite file. It opens whole after a kill at any moment."""

import os
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec.structs import astuple

from dsprt import __version__
from dsprt.errors import RunError
from dsprt.experiment.plan import Plan
from dsprt.outputs.wire.control import Upkeep
from dsprt.outputs.wire.records import (
    Alarm,
    Counters,
    End,
    Event,
    Excerpt,
    HealthChange,
    Label,
    LearnedAtStart,
    NodeIncident,
    Outcome,
    Readings,
    Sample,
)
from dsprt_coordinator.storage import pruning
from dsprt_coordinator.storage.folders import disk_trouble, lock
from dsprt_coordinator.storage.orders import Order, Storable
from dsprt_coordinator.storage.reader import is_damage
from dsprt_coordinator.storage.schema import (
    ADDED_IN_2,
    ADDED_IN_3,
    ADDED_IN_4,
    FILE_NAME,
    FORMAT_VERSION,
    TABLES,
    check_sqlite,
)

# With INSERT OR IGNORE, the first record with a key is kept, and repeats are dropped.
_STATEMENTS: dict[type, str] = {
    Outcome: "INSERT OR IGNORE INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
    Alarm: "INSERT OR IGNORE INTO alarms VALUES (?, ?, ?, ?)",
    Sample: "INSERT OR IGNORE INTO samples VALUES (?, ?, ?, ?, ?)",
    Readings: "INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?, ?, ?)",
    LearnedAtStart: "INSERT OR IGNORE INTO learned VALUES (?, ?)",
    Upkeep: "INSERT OR REPLACE INTO upkeep VALUES (1, ?)",
    Label: "INSERT OR IGNORE INTO labels VALUES (?, ?, ?)",
    Event: "INSERT OR IGNORE INTO events VALUES (?, ?, ?, ?)",
    HealthChange: "INSERT OR IGNORE INTO health VALUES (?, ?, ?, ?, ?)",
    NodeIncident: """INSERT INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?, ?)
        ON CONFLICT (raised, node) DO UPDATE
        SET last_alarm = max(last_alarm, excluded.last_alarm), cleared = excluded.cleared,
            alarms = excluded.alarms, cleared_at = excluded.cleared_at, evidence = excluded.evidence
        WHERE excluded.last_alarm > last_alarm OR (cleared IS NULL AND excluded.cleared)""",
    Excerpt: """INSERT INTO excerpts VALUES (?, ?, ?, ?, ?) ON CONFLICT (raised, node) DO UPDATE
        SET first = excluded.first, readings = excluded.readings, levels = excluded.levels
        WHERE length(excluded.levels) > length(levels)""",
    End: "UPDATE run SET status = ?, elapsed_s = ? WHERE status IS NULL",
    Order: "INSERT OR REPLACE INTO orders VALUES (?, ?)",
    Counters: """INSERT INTO counters VALUES (?, ?, ?) ON CONFLICT (life) DO UPDATE
        SET serial = excluded.serial, json = excluded.json WHERE excluded.serial > serial""",
}


class DamageFoundError(RunError):
    """The file cannot be written because it is damaged."""


class Store:
    """Methods raise RunError when the disk fails them, and then have changed nothing."""

    def __init__(self, folder: Path) -> None:
        """Take the folder for this process alone. Raises InputError if another has it."""
        check_sqlite()
        self.folder = folder
        self._path = folder / FILE_NAME
        self._lock = lock(folder)
        self._connection: sqlite3.Connection | None = None

    def create(self, plan: Plan, run: int, mode: Literal["live", "simulated"]) -> None:
        """The file is built under another name, so that run.sqlite is never half made."""
        draft = self.folder / f"{FILE_NAME}.new"
        started = datetime.now(UTC).isoformat("T", "microseconds")
        parts = msgspec.to_builtins(plan)
        texts = _json(parts.pop("scenario")), _json(parts)
        with self._writing():
            draft.unlink(missing_ok=True)
            with closing(sqlite3.connect(draft)) as connection, connection:
                pragmas = f"PRAGMA journal_mode = OFF; PRAGMA user_version = {FORMAT_VERSION};"
                connection.executescript(f"{pragmas} BEGIN; {TABLES}")
                row = FORMAT_VERSION, __version__, run, mode, started, *texts, None, None
                connection.execute("INSERT INTO run VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
                connection.executemany("INSERT INTO nodes VALUES (?, ?)", enumerate(plan.graph.ids))
            draft.rename(self._path)
        self.commit([])

    def commit(self, records: Sequence[Storable]) -> None:
        rows = defaultdict(list)
        for record in records:
            rows[type(record)].append(_row(record))
        self.commit_rows(rows.items())

    def commit_rows(self, tables: Iterable[tuple[type, Iterable[Sequence[Any]]]]) -> None:
        """Each kind of record with rows of its fields, for writers that need no record objects."""
        with self._writing(), self._connected() as connection:
            for kind, rows in tables:
                connection.executemany(_STATEMENTS[kind], rows)

    def restore_rows(self, table: str, rows: Iterable[Sequence[Any]]) -> None:
        """Add whole rows from another file of the same run."""
        with self._writing(), self._connected() as connection:
            width = len(connection.execute(f"SELECT * FROM {table} LIMIT 0").description)
            statement = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * width)})"
            connection.executemany(statement, (row for row in rows if len(row) == width))

    def rename_file(self, to: Path) -> None:
        """Make way for another run. If a reader has the file open, its log goes with it."""
        self.disconnect()
        with self._writing():
            move_with_log(self._path, to)

    def is_too_large(self, limit_bytes: int) -> bool:
        with self._writing():
            connection = self._connected()
            pruning.limit_write_ahead_log(connection, limit_bytes)
            return pruning.is_too_large(connection, limit_bytes)

    def prune_once(self, nodes: int) -> bool:
        """Returns False if nothing is left to delete."""
        with self._writing(), self._connected() as connection:
            return pruning.prune_once(connection, nodes)

    def disconnect(self) -> None:
        """Leave WAL mode, so that the one file is the whole run."""
        if self._connection:
            with closing(self._connection), suppress(sqlite3.Error):
                self._connection.execute("PRAGMA journal_mode = DELETE")
            self._connection = None

    def close(self) -> None:
        self.disconnect()
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def _connected(self) -> sqlite3.Connection:
        if not self._connection:
            connection = sqlite3.connect(self._path)
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")
            # This migrates older formats. Even where it changes nothing, it puts a page in the
            # write-ahead log: readers take an empty log to mean that the real one was lost.
            connection.executescript(
                f"BEGIN; {ADDED_IN_2} {ADDED_IN_3} {ADDED_IN_4}"
                f"UPDATE run SET format_version = {FORMAT_VERSION};"
                f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
            )
            self._connection = connection
        return self._connection

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            problem = f"{self._path} cannot be written: {error}.{disk_trouble(self.folder)}"
            kind = DamageFoundError if is_damage(error) else RunError
            raise kind(problem) from None


def move_with_log(file: Path, to: Path) -> None:
    """Rename an SQLite file, and its write-ahead log if it has one. Raises OSError."""
    for ending in ("-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{file}{ending}").rename(f"{to}{ending}")
    file.rename(to)


def _row(record: Storable) -> tuple[Any, ...]:
    if isinstance(record, Counters):
        return record.life, record.serial, _json(msgspec.structs.asdict(record))
    if isinstance(record, LearnedAtStart):
        return record.node, _json(record.state)
    if isinstance(record, Upkeep):
        return (_json(record),)
    if isinstance(record, NodeIncident | Excerpt):
        return tuple(
            _json(field) if isinstance(field, list) else field for field in astuple(record)
        )
    if isinstance(record, Order):
        return record.number, _json(record)
    return astuple(record)


def _json(content: object) -> str:
    return msgspec.json.encode(content).decode()
