"""Find the run that a user means."""

from pathlib import Path

import click

from dsprt.errors import printable
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME


def open_run(folder: Path) -> StoredRun:
    """A folder of runs stands for the newest in it. Raises InputError."""
    if not (folder / FILE_NAME).exists() and (inside := list(folder.glob(f"*/{FILE_NAME}"))):
        folder = max(inside, key=lambda file: file.stat().st_mtime).parent
        click.echo(printable(f"Note: taking the newest run there, {folder}."), err=True)
    run = StoredRun(folder)
    for warning in run.warnings:
        click.echo(printable(f"Warning: {warning}"), err=True)
    return run
