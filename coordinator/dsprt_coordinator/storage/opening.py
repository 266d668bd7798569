"""Open run.sqlite for reading, whichever of SQLite's side files came with it.

While a run is written, its newest records are in the write-ahead log, run.sqlite-wal. The log
outlasts a writer that was killed, or that stopped while a reader had the file open.
"""

import os
import sqlite3
from pathlib import Path

_WAL_MODE_AT = 18
"""This byte of an SQLite file is 2 while the file has a write-ahead log."""


def log_of(path: Path) -> Path:
    return Path(f"{path.resolve()}-wal")


def lacks_log(path: Path) -> bool:
    """Whether the file was left with a log, and that is now absent or empty. Raises OSError."""
    try:
        return log_of(path).stat().st_size == 0
    except FileNotFoundError:
        # Closing a file drops this process's locks on it, so never do this beside a live log.
        with path.open("rb") as file:
            return file.read(_WAL_MODE_AT + 1)[_WAL_MODE_AT:] == b"\x02"


def connect(path: Path, without_log: bool) -> sqlite3.Connection:
    """It needs no right to write in the folder. Raises sqlite3.Error."""
    uri, log = f"{path.resolve().as_uri()}?mode=ro", log_of(path)
    if without_log and not log.exists():
        return sqlite3.connect(f"{uri}&immutable=1", uri=True)  # Or SQLite makes an empty log.
    has_index = Path(f"{path.resolve()}-shm").exists()
    if log.exists() and not has_index and not os.access(log.parent, os.W_OK):
        # A writer would have made the log's index. With none at work, it can be built in memory.
        connection = sqlite3.connect(f"{uri}&vfs=unix-none", uri=True)
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        return connection
    return sqlite3.connect(uri, uri=True)
