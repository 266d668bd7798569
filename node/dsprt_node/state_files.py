"""What a node keeps on its own disk. A thread writes it, since an SD card can take a while."""

import os
import queue
import random
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec

from dsprt_node.sources.device import explain

STATE_FOLDER = Path("dsprt-state")


def digest(content: object) -> str:
    """For a file's name, so that several monitors can share a working folder."""
    return f"{random.Random(msgspec.json.encode(content)).getrandbits(48):012x}"


class StateFile:
    """After a power cut it is whole, as one of the writes left it."""

    def __init__(self, name: str, on_failure: Callable[[str], None]) -> None:
        self.path = STATE_FOLDER / name
        self._on_failure = on_failure
        self._waiting: queue.Queue[bytes | None] = queue.Queue()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def write(self, content: bytes | None) -> None:
        """None removes the file."""
        self._waiting.put(content)
        if not self._thread.is_alive():
            self._thread.start()

    def close(self) -> None:
        self._waiting.join()

    def _work(self) -> None:
        while True:
            content = self._waiting.get()
            try:
                if self._waiting.empty():  # Otherwise it is out of date already.
                    self._write(content)
            except OSError as error:
                self._on_failure(explain(error))
            self._waiting.task_done()

    def _write(self, content: bytes | None) -> None:
        if content is None:
            with suppress(FileNotFoundError, NotADirectoryError):
                self.path.unlink()
            return
        STATE_FOLDER.mkdir(exist_ok=True)
        draft = self.path.with_suffix(".new")
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
        folder = os.open(STATE_FOLDER, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
