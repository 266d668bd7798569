"""Find the run that a user means."""

from pathlib import Path

import click

from dsprt.errors import InputError, printable
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME


def open_run(folder: Path) -> StoredRun:
    """A folder of runs stands for the one that started last. Raises InputError."""
    if not (folder / FILE_NAME).exists() and (inside := sorted(folder.glob(f"*/{FILE_NAME}"))):
        folder = _newest([file.parent for file in inside])
        _tell(f"Note: taking the newest run there, {folder}.")
    run = StoredRun(folder)
    for warning in run.warnings:
        _tell(f"Warning: {warning}")
    return run


def _newest(folders: list[Path]) -> Path:
    """By the time stored in each run, since copying changes the times of its files."""
    starts, errors = [], []
    for folder in folders:
        try:
            with StoredRun(folder) as run:
                starts.append((run.started_at, folder, run.id))
        except InputError as error:
            errors.append(error)
    if not starts:
        raise errors[-1]
    for problem in errors:
        _tell(f"Warning: {problem} It is passed over, though it may be the newest.")
    last, newest, its_id = max(starts)
    # Early versions stored the time only to the second.
    for started, folder, run_id in starts:
        if run_id != its_id and started == last:
            _tell(f"Warning: {folder} started in the same second, and may be newer than {newest}.")
    return newest


def _tell(text: str) -> None:
    click.echo(printable(text), err=True)
