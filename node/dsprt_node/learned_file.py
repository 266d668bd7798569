"""Keep what a node's model has learned on its disk, so that it outlasts a power cut."""

import zlib

import msgspec

from dsprt.inputs.scenario import SourceSpec
from dsprt.pipeline.learning.saving import check_state
from dsprt_node.machine.learning import LearnedMemory, Saved
from dsprt_node.sources.device import explain
from dsprt_node.state_files import STATE_FOLDER, StateFile, digest

_SENSOR_KEYS = (
    *("kind", "device", "channel", "topic", "command", "call", "params"),
    *("column", "json", "sensor", "scale", "offset"),
)
"""Those of a source that say which sensor it reads, and on what scale."""
_MAX_BYTES = 2**20
"""No more is read, so a longer file counts as damaged."""


class LearnedFile:
    """It holds a checksum on its first line, and then `Saved` as JSON."""

    def __init__(self, node: str, source: SourceSpec) -> None:
        sensor = [getattr(source, key) for key in _SENSOR_KEYS]
        if source.kind not in ("command", "python"):  # Their path only says where the program is.
            sensor.append(source.path)
        self._prefix = f"learned-{digest(node)}"
        self._problems: list[str] = []
        self._file = StateFile(f"{self._prefix}-{digest(sensor)}.json", self._fail)
        self.memory = LearnedMemory(self._read(), is_for_one_run=source.kind == "replay")
        self.memory.problems = self._problems
        self._has_failed = False

    def save(self) -> None:
        self.memory.is_due = False
        if self.memory.learning:
            content = msgspec.json.encode(self.memory.latest)
            self._file.write(b"%d\n%s" % (zlib.crc32(content), content))

    def close(self) -> None:
        self.save()
        self._file.close()

    def _read(self) -> Saved | None:
        try:
            with self._file.path.open("rb") as file:
                checksum, _, content = file.read(_MAX_BYTES).partition(b"\n")
            if checksum != b"%d" % zlib.crc32(content):
                raise ValueError
            saved = msgspec.json.decode(content, type=Saved)
            check_state(saved.state)
        except (FileNotFoundError, NotADirectoryError):
            if any(STATE_FOLDER.glob(f"{self._prefix}-*.json")):
                self._start_afresh("what it had learned is for another source")
        except OSError as error:
            self._start_afresh(f"{self._file.path} cannot be read: {explain(error)}")
        except (ValueError, msgspec.MsgspecError):
            self._start_afresh(f"{self._file.path} is damaged")
        else:
            return saved
        return None

    def _start_afresh(self, why: str) -> None:
        self._problems.append(f"it learns afresh, because {why}.")

    def _fail(self, why: str) -> None:
        if not self._has_failed:
            self._has_failed = True
            self._problems.append(
                f"it cannot save what it has learned in {STATE_FOLDER}, so after a restart it "
                f"would have to learn again: {why}"
            )
