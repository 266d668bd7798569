"""Set a damaged run.sqlite aside, and save the rows that can still be read from it."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any

from dsprt_coordinator.storage.reader import DamagedStoreError, StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME, PAGE_BYTES, TABLES
from dsprt_coordinator.storage.store import Store, move_with_log

DAMAGED = f"{FILE_NAME}.damaged"
_KEYS = {
    "incidents": "raised",
    "health": "row",
    "events": "clock_s",
    "outcomes": "trial",
    "alarms": "slot",
    "excerpts": "rowid",
    "labels": "row",
    "counters": "life",
    "orders": "number",
    "pruned": "name",
    "learned": "node",
    "upkeep": "number",
    "readings": "rowid",
    "samples": "trial",
}
"""The tables that hold records, each with the column by which its pages are ordered."""
_MAGIC = b"SQLite format 3\0"
_PAGE_COUNT = slice(28, 32)
"""Where the header has the file's size. With 0 there, SQLite takes the real size."""


def is_damaged(folder: Path) -> bool:
    """Raises InputError if the file cannot be read for another reason."""
    if not (folder / FILE_NAME).stat().st_size:  # SQLite would delete an empty file's log.
        return True
    try:
        with StoredRun(folder) as run:
            run.check()
    except DamagedStoreError:
        return True
    return False


def set_aside(folder: Path) -> Path:
    """Rename the file and its write-ahead log. Returns the new name. Raises OSError."""
    names = (folder / f"{DAMAGED}-{number}" for number in count(1))
    kept = next(name for name in names if not name.exists())
    move_with_log(folder / FILE_NAME, kept)
    return kept


def salvage(damaged: Path, store: Store, run: int, is_resumed: bool) -> None:
    """Copy its readable rows into the store, unless they are of another run. Raises RunError.

    If the file no longer says which run it held, it is taken to be one that `is_resumed`.
    """
    with (
        suppress(OSError, sqlite3.Error),
        tempfile.TemporaryDirectory(dir=store.folder) as scratch,
        closing(sqlite3.connect(_patched_copy(damaged, Path(scratch)))) as connection,
    ):
        connection.execute("PRAGMA writable_schema = ON")  # Or a file cut short is refused whole.
        ids = list(_rows(connection, "SELECT id FROM run"))
        if ids == [(run,)] or (is_resumed and not ids):
            for table, key in _KEYS.items():
                for order in ("ASC", "DESC"):  # Each stops at the first damaged page.
                    query = f"SELECT * FROM {table} ORDER BY {key} {order}"
                    store.restore_rows(table, _rows(connection, query))


def _patched_copy(damaged: Path, scratch: Path) -> Path:
    """A copy in which lost pages at the start are those of an empty store.

    They hold the schema and each table's root, so the log's newer pages can then be read.
    """
    copy = scratch / "copy"
    empty = scratch / "empty"
    shutil.copyfile(damaged, copy)
    with suppress(FileNotFoundError):
        shutil.copyfile(f"{damaged}-wal", f"{copy}-wal")
    with closing(sqlite3.connect(empty)) as connection:
        connection.executescript(f"BEGIN; {TABLES} COMMIT;")
    pages = bytearray(empty.read_bytes())
    pages[_PAGE_COUNT] = bytes(4)
    with copy.open("r+b") as file:
        for start in range(0, len(pages), PAGE_BYTES):
            file.seek(start)
            page = file.read(PAGE_BYTES)
            if not any(page) or (start == 0 and not page.startswith(_MAGIC)):
                file.seek(start)
                file.write(pages[start : start + PAGE_BYTES])
    return copy


def _rows(connection: sqlite3.Connection, query: str) -> Iterator[tuple[Any, ...]]:
    """As many as can be read, without those that a lost page has left with zeros in a text."""
    with suppress(sqlite3.Error):
        for row in connection.execute(query):
            if not any(isinstance(cell, str) and "\0" in cell for cell in row):
                yield row
