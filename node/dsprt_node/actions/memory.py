"""Remember on disk that an incident is open, so that its end is told even after a power cut.

The file exists only during an incident. A thread writes it, since an SD card can take a while.
"""

import os
import queue
import random
import threading
from contextlib import suppress
from pathlib import Path

import msgspec

from dsprt.scenario import ActionSpec
from dsprt_node.actions.waiting import Problems
from dsprt_node.machine.notices.own_incidents import OpenIncident
from dsprt_node.sources.device import explain

STATE_FOLDER = Path("dsprt-state")


def to_remember(
    sensors: list[str] | None, is_waiting: bool, before: OpenIncident | None
) -> OpenIncident | None:
    """`sensors` are those of the open incident. While a message `is_waiting`, it may be its end."""
    if sensors is not None:
        return OpenIncident(list(sensors), is_delivered=not is_waiting)
    return before._replace(is_delivered=False) if before and is_waiting else None


class IncidentMemory:
    def __init__(self, spec: ActionSpec, node: str, problems: Problems) -> None:
        """The file is named by the node and its action, so monitors can share a working folder."""
        digest = random.Random(msgspec.json.encode((node, spec))).getrandbits(48)
        self._file, self._problems = STATE_FOLDER / f"incident-{digest:012x}.json", problems
        self.remembered = self._read()
        self._waiting: queue.Queue[OpenIncident | None] = queue.Queue()
        threading.Thread(target=self._work, daemon=True).start()

    def update(self, sensors: list[str] | None, is_waiting: bool) -> None:
        new = to_remember(sensors, is_waiting, self.remembered)
        if new != self.remembered:
            self.remembered = new
            self._waiting.put(new)

    def close(self) -> None:
        self._waiting.join()

    def _read(self) -> OpenIncident | None:
        try:
            return msgspec.json.decode(self._file.read_bytes(), type=OpenIncident)
        except OSError:
            return None
        except msgspec.DecodeError:  # That it is there says enough.
            return OpenIncident([], is_delivered=False)

    def _work(self) -> None:
        while True:
            incident = self._waiting.get()
            try:
                if self._waiting.empty():  # Otherwise it is out of date already.
                    self._write(incident)
            except OSError as error:
                self._problems.add(
                    "it cannot note its incident on disk, so after a power cut it may not tell of "
                    f"its end: {explain(error)}"
                )
            self._waiting.task_done()

    def _write(self, incident: OpenIncident | None) -> None:
        if not incident:
            with suppress(FileNotFoundError, NotADirectoryError):
                self._file.unlink()
            return
        STATE_FOLDER.mkdir(exist_ok=True)
        with self._file.open("wb") as file:
            file.write(msgspec.json.encode(incident))
            file.flush()
            os.fsync(file.fileno())
