"""Classes and DataFrames in a scenario, which itself holds only plain data.

A class gets a name that only this process knows. A DataFrame is written to a file that lasts as
long as this process, so that it is read by the same rules as any recording.
"""

import os
import threading
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from dsprt.errors import InputError

_objects: dict[str, Any] = {}
"""By the text that stands for each."""
_writing = threading.Lock()


def class_name(code: type) -> str:
    """A notebook's cell makes a new class each time that it runs, and each gets its own name."""
    name, number = f"in-memory:{code.__name__}", 1
    while _objects.setdefault(name, code) is not code:
        number += 1
        name = f"in-memory-{number}:{code.__name__}"
    return name


def given_class(name: str) -> type | None:
    code = _objects.get(name)
    return code if isinstance(code, type) else None


def frame_file(frame: Any) -> str:
    """The index is a column too if it has a name, or holds times. It is then named `time`."""
    if frame.ndim == 1:
        frame = frame.to_frame()
    if frame.columns.nlevels > 1:
        raise InputError("A DataFrame's columns must have one level of names. Join the levels.")
    if frame.index.dtype.kind == "M" and not frame.index.name and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    with _writing:  # A Dask worker loads scenarios in several threads.
        folder = Path(_temporary_folder().name)
        frame.to_csv(folder / "new", index=any(frame.index.names), na_rep="NaN", encoding="utf-8")
        file = (folder / "new").replace(folder / f"DataFrame-{_digest(folder / 'new')}.csv")
    _objects[str(file)] = frame
    return str(file)


def with_objects(value: Any) -> Any:
    """Plain data with its classes and DataFrames put back, for another process to load."""
    if isinstance(value, dict):
        return {key: with_objects(item) for key, item in value.items()}
    return _objects.get(value, value) if isinstance(value, str) else value


@cache
def _temporary_folder() -> Any:
    from tempfile import TemporaryDirectory  # A node stays light.

    return TemporaryDirectory(prefix="dsprt-")


def _digest(file: os.PathLike[str]) -> str:
    crc, adler = 0, 1
    with Path(file).open("rb") as content:
        while block := content.read(2**20):
            crc, adler = zlib.crc32(block, crc), zlib.adler32(block, adler)
    return f"{crc:08x}{adler:08x}"
