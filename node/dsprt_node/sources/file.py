"""Source `file`: a number in a file that is opened afresh for each reading."""

import os
import stat
import time
from pathlib import Path

from dsprt.inputs.scenario import SourceSpec
from dsprt_node.sources.device import AgedReading, DriverOutput, polled
from dsprt_node.sources.text import MAX_MESSAGE_BYTES, Parser


def readings(spec: SourceSpec) -> DriverOutput:
    path = Path(str(spec.path))
    parse = Parser(spec)
    age = FileAge()

    def read() -> AgedReading | str:
        value = parse(contents(path))
        return value if isinstance(value, str) else AgedReading(value, age.of(path))

    return polled(read)


def contents(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_MESSAGE_BYTES + 1)


class FileAge:
    """How long ago a file was last written.

    The time of day is used only for a write that came before the first look, or for a file that
    has gone back to an older version. A Pi's clock jumps when it is set, and a file server's may
    differ from it.
    """

    def __init__(self) -> None:
        self._modified_ns: int | None = None
        self._written_s = 0.0

    def of(self, path: Path) -> float:
        status = path.stat()
        now_s = time.monotonic()
        if not _is_ordinary(path, status):
            return 0.0
        if self._modified_ns is None or status.st_mtime_ns < self._modified_ns:
            self._written_s = now_s - max(0.0, time.time() - status.st_mtime)
        elif status.st_mtime_ns > self._modified_ns:
            self._written_s = now_s
        self._modified_ns = status.st_mtime_ns
        return now_s - self._written_s


def _is_ordinary(path: Path, status: os.stat_result) -> bool:
    """The files of sysfs, proc and the like are made as they are read, and take up no blocks."""
    takes_blocks = status.st_blocks or os.statvfs(path).f_blocks
    return stat.S_ISREG(status.st_mode) and bool(takes_blocks)
