"""Hosts whose SQLite is older than this one's."""

import re
import sqlite3
from pathlib import Path

import pytest

from dsprt.errors import InputError
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.storage import store

NEWER_SYNTAX = r"ON CONFLICT\s+DO|RETURNING|DROP COLUMN|->>|\) STRICT|\biif\(|\bOVER \(|NULLS "


def test_no_statement_needs_more_than_sqlite_3_24():
    source = "".join(map(Path.read_text, Path(store.__file__).parents[1].rglob("*.py")))
    assert "ON CONFLICT (" in source
    assert re.findall(NEWER_SYNTAX, source) == []


def test_a_sink_refuses_an_older_one_at_its_start(monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    with pytest.raises(InputError, match=r"needs 3\.24 or later"):
        FolderStorage(None, lambda folder: None)
