"""Remember on disk that an incident is open, so that its end is told even after a power cut.

The file exists only during an incident.
"""

import msgspec

from dsprt.inputs.scenario import ActionSpec
from dsprt_node.actions.waiting import Problems
from dsprt_node.machine.notices.own_incidents import OpenIncident
from dsprt_node.state_files import StateFile, digest


def to_remember(
    sensors: list[str] | None, is_waiting: bool, before: OpenIncident | None
) -> OpenIncident | None:
    """`sensors` are those of the open incident. While a message `is_waiting`, it may be its end."""
    if sensors is not None:
        return OpenIncident(list(sensors), is_delivered=not is_waiting)
    return before._replace(is_delivered=False) if before and is_waiting else None


class IncidentMemory:
    def __init__(self, spec: ActionSpec, node: str, problems: Problems) -> None:
        self._file = StateFile(f"incident-{digest((node, spec))}.json", self._fail)
        self._problems = problems
        self.remembered = self._read()

    def update(self, sensors: list[str] | None, is_waiting: bool) -> None:
        new = to_remember(sensors, is_waiting, self.remembered)
        if new != self.remembered:
            self.remembered = new
            self._file.write(msgspec.json.encode(new) if new else None)

    def close(self) -> None:
        self._file.close()

    def _read(self) -> OpenIncident | None:
        try:
            return msgspec.json.decode(self._file.path.read_bytes(), type=OpenIncident)
        except OSError:
            return None
        except msgspec.DecodeError:  # That it is there says enough.
            return OpenIncident([], is_delivered=False)

    def _fail(self, why: str) -> None:
        self._problems.add(
            "it cannot note its incident on disk, so after a power cut it may not tell of "
            f"its end: {why}"
        )
