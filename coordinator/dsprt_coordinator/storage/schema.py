"""The layout of run.sqlite. Any change to it needs a new version, and a migration from this one."""

import sqlite3
from contextlib import closing

from dsprt.errors import InputError

FILE_NAME = "run.sqlite"
FORMAT_VERSION = 4
HEALTH_FORMAT = 2
INCIDENTS_FORMAT = 3
READINGS_FORMAT = 4
"""The first formats with the tables of `ADDED_IN_2`, `ADDED_IN_3` and `ADDED_IN_4`."""
PAGE_BYTES = 4096
"""SQLite's default, which the store keeps."""
_OLDEST_SQLITE = (3, 24)
"""The first that has ON CONFLICT ... DO UPDATE."""

ADDED_IN_2 = """
CREATE TABLE IF NOT EXISTS health (
    row INTEGER, node INTEGER, trouble TEXT, began INTEGER, clock_s REAL,
    PRIMARY KEY (row, node, trouble, began)
) WITHOUT ROWID;
"""
ADDED_IN_3 = """
CREATE TABLE IF NOT EXISTS incidents (
    raised INTEGER, node INTEGER, last_alarm INTEGER NOT NULL, cleared INTEGER,
    alarms INTEGER NOT NULL, raised_at REAL, cleared_at REAL, evidence TEXT NOT NULL,
    PRIMARY KEY (raised, node)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS excerpts (
    raised INTEGER, node INTEGER, first INTEGER NOT NULL, readings TEXT NOT NULL,
    levels TEXT NOT NULL, PRIMARY KEY (raised, node)
);
CREATE TABLE IF NOT EXISTS pruned (name TEXT PRIMARY KEY, until REAL NOT NULL) WITHOUT ROWID;
"""
ADDED_IN_4 = """
CREATE TABLE IF NOT EXISTS readings (
    row INTEGER, node INTEGER, rows_before INTEGER, time REAL NOT NULL, packed BLOB NOT NULL,
    low REAL, high REAL, PRIMARY KEY (row, node, rows_before)
);
CREATE TABLE IF NOT EXISTS learned (node INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS upkeep (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
"""
"""An older run is read as if these tables were empty, and gets them if a sink resumes it."""

TABLES = f"""
CREATE TABLE run (
    format_version INTEGER NOT NULL, package_version TEXT NOT NULL, id INTEGER NOT NULL,
    mode TEXT NOT NULL, started TEXT NOT NULL, scenario TEXT NOT NULL, plan TEXT NOT NULL,
    status TEXT, elapsed_s REAL
);
CREATE TABLE nodes (node INTEGER PRIMARY KEY, id TEXT NOT NULL);
CREATE TABLE outcomes (
    trial INTEGER, node INTEGER, decision TEXT NOT NULL, slot INTEGER NOT NULL, statistic REAL,
    reason TEXT, rows_before INTEGER NOT NULL, seconds REAL, PRIMARY KEY (trial, node)
) WITHOUT ROWID;
CREATE TABLE alarms (
    slot INTEGER, node INTEGER, statistic REAL NOT NULL, seconds REAL, PRIMARY KEY (slot, node)
) WITHOUT ROWID;
CREATE TABLE samples (
    trial INTEGER, slot INTEGER, node INTEGER, llr REAL NOT NULL, statistic REAL NOT NULL,
    PRIMARY KEY (trial, slot, node)
) WITHOUT ROWID;
CREATE TABLE labels (
    row INTEGER, node INTEGER, hypothesis INTEGER NOT NULL, PRIMARY KEY (row, node)
) WITHOUT ROWID;
CREATE TABLE events (
    clock_s REAL, text TEXT, node INTEGER, kind TEXT NOT NULL, PRIMARY KEY (clock_s, text)
) WITHOUT ROWID;
CREATE TABLE counters (life INTEGER PRIMARY KEY, serial INTEGER NOT NULL, json TEXT NOT NULL);
CREATE TABLE orders (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
{ADDED_IN_2}{ADDED_IN_3}{ADDED_IN_4}"""


def check_sqlite() -> None:
    """Raise InputError if this Python's SQLite cannot keep a run."""
    have = f"This Python has SQLite {sqlite3.sqlite_version}"
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        oldest = ".".join(map(str, _OLDEST_SQLITE))
        raise InputError(f"{have}, but storing a run needs {oldest} or later. Upgrade SQLite.")
    with closing(sqlite3.connect(":memory:")) as connection:
        try:
            connection.execute("SELECT json_extract('[1]', '$[0]')")
        except sqlite3.OperationalError:
            raise InputError(f"{have} without its JSON functions. Upgrade SQLite.") from None
