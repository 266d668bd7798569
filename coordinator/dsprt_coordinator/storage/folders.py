"""Name and claim a run's folder. An earlier run is never overwritten."""

import fcntl
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from dsprt.errors import InputError

RUNS = Path("runs")
_FULL_BYTES = 2**20
"""A disk with less room than this is called full."""


class UnwritableError(InputError):
    """A run's folder cannot be made or changed."""


def new_run_id() -> int:
    """The time, so that folders sort, and 16 random bits."""
    return int(time.time()) << 16 | secrets.randbits(16)


def folder_of(run: int) -> Path:
    return RUNS / f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime(run >> 16))}-{run & 0xFFFF:04x}"


def claim(folder: Path, mark: str | None = None) -> Path:
    """Make the folder, or take an empty one. Raises InputError.

    The file `mark` is created in it, so that of two processes that claim it at once, one fails.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Give a new or empty folder as --out.")
        if mark:
            (folder / mark).touch(exist_ok=False)
    except FileExistsError:
        raise InputError(f"{folder} is taken. Give a new or empty folder as --out.") from None
    except OSError as error:
        problem = f"{folder} cannot be made: {error.strerror}.{disk_trouble(folder)}"
        raise UnwritableError(f"{problem} Mend that, or give another --out.") from None
    return folder


def disk_trouble(folder: Path) -> str:
    """A sentence to add to an error, if the folder's disk is full or read-only."""
    real = Path(os.path.realpath(folder))
    disk = next(filter(os.path.ismount, [real, *real.parents]), real)
    with suppress(OSError):
        status = os.statvfs(disk)
        if status.f_flag & os.ST_RDONLY:
            return f" The disk at {disk} is read-only."
        has_no_room = status.f_bavail * status.f_frsize < _FULL_BYTES
        if status.f_blocks and (has_no_room or (status.f_files and not status.f_favail)):
            return f" The disk at {disk} is full."
    return ""


def lock(folder: Path) -> int:
    """Keep other writers out until the returned descriptor is closed. Raises InputError."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"Another run is writing to {folder}. Give another --out.") from None
    except OSError:
        pass  # Some network file systems have no locks.
    return descriptor
