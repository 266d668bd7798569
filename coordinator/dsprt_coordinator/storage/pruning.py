"""Keep a run without an end within its size, by deleting its oldest details. Incidents all stay.

SQLite reuses the freed pages, so the file stops growing.
"""

import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dsprt_coordinator.storage.schema import PAGE_BYTES

_DATABASE_SHARE, _LOG_SHARE = 0.75, 0.1
"""Their shares of the limit. The rest is for SQLite's write-ahead log."""
_SHARE_PRUNED = 0.05
"""Only this share of one table is deleted at a time, so that a commit never takes long."""
_LEAST_LOG_BYTES = 8192
"""However small the limit, a log keeps enough to show what happened last."""
_LEAST_WAL_PAGES, _MOST_WAL_PAGES = 4, 1000
"""The write-ahead log gets a twentieth of the limit, within these. The most is SQLite's default."""


class _Table(NamedTuple):
    name: str
    age: str
    """An expression that is lowest for the oldest rows."""
    row_bytes: int
    """Roughly."""
    spared: str = "0"
    """A condition for the rows that stay, however old."""


_TABLES = (
    _Table("samples", "trial * 1e12 + slot", 30),
    _Table("alarms", "slot", 28),
    _Table("outcomes", "trial", 35),
    _Table("excerpts", "raised", 2000),
    _Table("readings", "row", 600),
    _Table("events", "clock_s", 140),
    _Table(
        "health",
        "row",
        32,
        "(row, node, trouble) IN (SELECT max(row), node, trouble FROM health GROUP BY 2, 3)",
    ),
    _Table("counters", "json_extract(json, '$.clock_s')", 900),
)
_FEWEST_ROWS = {"counters": 2, "outcomes": 2, "events": 10}
"""For each node. A sink that resumes the run needs the latest, and the user the latest warnings."""


def is_too_large(connection: sqlite3.Connection, limit_bytes: int) -> bool:
    pages, free, size = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return bool((pages - free) * size > _DATABASE_SHARE * limit_bytes)


def prune_once(connection: sqlite3.Connection, nodes: int) -> bool:
    """Delete the oldest rows of the largest table. Returns False if nothing is left to delete."""

    def spare_rows(table: _Table) -> int:
        count = connection.execute(f"SELECT count(*) FROM {table.name}").fetchone()[0]
        return int(count - nodes * _FEWEST_ROWS.get(table.name, 0))

    counts = {table: spare_rows(table) for table in _TABLES}
    for table in sorted(counts, key=lambda table: -counts[table] * table.row_bytes):
        if counts[table] <= 0:
            break
        order = "trial, slot" if table.name == "samples" else table.age
        rows = f"{table.name} WHERE NOT {table.spared}"
        oldest = f"SELECT {table.age} FROM {rows} ORDER BY {order} LIMIT 1 OFFSET ?"
        found = connection.execute(oldest, [int(_SHARE_PRUNED * counts[table])]).fetchone()
        if not found:
            continue
        [until] = found
        delete = f"DELETE FROM {table.name} WHERE {table.age} <= ? AND NOT {table.spared}"
        if connection.execute(delete, [until]).rowcount:
            connection.execute(
                "INSERT INTO pruned VALUES (?, ?) ON CONFLICT (name) DO UPDATE "
                "SET until = max(until, excluded.until)",
                [table.name, until],
            )
            return True
    return False


def limit_write_ahead_log(connection: sqlite3.Connection, limit_bytes: int) -> None:
    pages = max(_LEAST_WAL_PAGES, min(_MOST_WAL_PAGES, limit_bytes // 20 // PAGE_BYTES))
    connection.execute(f"PRAGMA wal_autocheckpoint = {pages}")
    connection.execute(f"PRAGMA journal_size_limit = {pages * PAGE_BYTES}")


def trim_logs(folder: Path, limit_bytes: int) -> None:
    """Move the end of each log that has outgrown its share to NAME.log.1, and empty it.

    The file itself must stay, since daemons and their programs hold it open to append to it.
    """
    logs = list(folder.glob("*.log"))
    most = max(_LEAST_LOG_BYTES, int(_LOG_SHARE * limit_bytes / 2 / max(1, len(logs))))
    for log in logs:
        with suppress(OSError):
            size = log.stat().st_size
            if size > most:
                with log.open("r+b") as file:
                    file.seek(size - most)
                    kept = file.read(2 * most)
                    file.truncate(0)
                Path(f"{log}.1").write_bytes(kept)
