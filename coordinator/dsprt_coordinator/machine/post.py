"""What the coordinator's machine asks its shell to send and to log."""

from dataclasses import dataclass, field

from dsprt.wire.codec import encode
from dsprt.wire.control import Message
from dsprt_coordinator.machine.members import Origin


@dataclass(frozen=True)
class CoordinatorOutputs:
    frames: list[tuple[bytes, bytes]] = field(default_factory=list)
    """Each with the routing_id of the process that it is for."""
    log: list[str] = field(default_factory=list)

    def send(self, origin: Origin, message: Message) -> None:
        self.frames.append((origin.routing_id, encode(message)))
