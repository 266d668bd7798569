"""Name and claim a run's folder. An earlier run is never overwritten."""

import fcntl
import os
import secrets
import time
from pathlib import Path

from dsprt.errors import InputError

RUNS = Path("runs")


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
        raise InputError(
            f"{folder} cannot be made: {error.strerror}. Give another --out."
        ) from None
    return folder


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
