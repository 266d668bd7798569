"""The connection from a node or the sink to the coordinator."""

import logging
import os
import struct
import threading
from collections.abc import Iterator
from contextlib import suppress

import zmq

from dsprt.errors import EXIT_FAILED, InputError
from dsprt.outputs.wire.control import Dismiss
from dsprt.outputs.wire.parties import COORDINATOR
from dsprt_transport.addresses import Address
from dsprt_transport.keys import PUBLIC_FILE
from dsprt_transport.polling import PolledSocket
from dsprt_transport.socket_factory import SocketFactory

_log = logging.getLogger(__name__)

_RECONNECT_S = 1.0
"""After this much silence, the coordinator's name is looked up again."""
_FAILED_HANDSHAKES_NOTED = 3
"""So many in a row point to the keys. A single one may come from a restart."""
_HANDSHAKES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_EVENT = struct.Struct("=HI")
"""An event's number and detail, from a monitor socket. The frame after it has the address."""
_FIRST_LOOK_UP_S = 0.05
"""Until there is an address, the loop waits this long for one, to connect in the same pass."""


class DealerSocket(PolledSocket):
    """A DEALER socket whose address can be changed. While disconnected, it drops what is sent."""

    def __init__(self, factory: SocketFactory, server: str) -> None:
        super().__init__(factory.client(zmq.DEALER, server))
        self.socket.routing_id = os.urandom(8).hex().encode()
        self.socket.immediate = 1
        self.address = ""

    def connect_to(self, address: str, reconnect: bool = False) -> None:
        if address != self.address or reconnect:
            with suppress(zmq.ZMQError):
                self.socket.disconnect(f"tcp://{self.address}")
            with suppress(zmq.ZMQError):  # An address from the wire may be no address at all.
                self.socket.connect(f"tcp://{address}")
            self.address = address
            self.ready = True


class CoordinatorConnection:
    """Connects to the coordinator by its host name, and explains failed handshakes.

    The name is looked up on another thread, because a look-up can block. It is looked up again
    after any silence, because the host may have a new address.
    """

    def __init__(self, factory: SocketFactory, address: Address) -> None:
        self._named = address
        self._has_keys = bool(factory.keyring)
        self.dealer = DealerSocket(factory, COORDINATOR)
        self._monitor = factory.monitor(self.dealer.socket, _HANDSHAKES)
        self.sockets = [self.dealer, self._monitor]
        self.send = self.dealer.send
        self._problem = ""
        self._found: Address | None = None
        self._lookup: threading.Thread | None = None
        self._reconnect_s = 0.0
        self._failures = 0

    def complete_address(self, address: str) -> str:
        """Fill in the coordinator's host, if this address from a roster has an empty one."""
        return self.dealer.address.partition(":")[0] + address if address[0] == ":" else address

    def needs_service(self, now_s: float) -> bool:
        """Whether `frames` has anything to do: frames to read, or a look-up to start or use."""
        has_frames = self.dealer.ready or self._monitor.ready
        return has_frames or now_s >= self._reconnect_s or bool(self._found)

    def frames(self, now_s: float) -> Iterator[bytes]:
        """What has arrived. Raises InputError if the coordinator has refused our key."""
        for frame, _ in self.dealer.frames():
            self._reconnect_s = now_s + _RECONNECT_S
            self._failures = 0
            self._problem = ""
            yield frame
        for frame, _ in self._monitor.frames():
            if len(frame) == _EVENT.size:
                self._note_failure(*_EVENT.unpack(frame))
        if now_s >= self._reconnect_s and not (self._lookup and self._lookup.is_alive()):
            self._reconnect_s = now_s + _RECONNECT_S
            self._lookup = threading.Thread(target=self._look_up, daemon=True)
            self._lookup.start()
            self._lookup.join(0 if self.dealer.address else _FIRST_LOOK_UP_S)
        found = self._found
        if found:
            self._found = None
            self.dealer.connect_to(str(found), reconnect=self._failures > 0)

    def with_diagnosis(self, dismissal: Dismiss) -> Dismiss:
        """Add to a failure's reason what is known of why the coordinator is out of reach."""
        if dismissal.exit_status != EXIT_FAILED:
            return dismissal
        return Dismiss(EXIT_FAILED, f"{dismissal.reason} {self._problem}".strip())

    def _look_up(self) -> None:
        try:
            self._found = self._named.resolved()
        except InputError as error:
            self._report(str(error))

    def _note_failure(self, event: int, detail: int) -> None:
        who = f"The coordinator at {self._named}"
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise InputError(f"{who} refused this key: it is not listed in its {PUBLIC_FILE}.")
        if self._has_keys:
            why = "It has no keys, or keys from another `dsprt keys` than these."
        else:
            why = "If it has keys, give this process its own as --keys DIR."
        if detail == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
            raise InputError(f"{who} refused the connection. {why}")
        self._failures += 1
        if self._failures >= _FAILED_HANDSHAKES_NOTED:
            self._report(f"{who} keeps breaking off the handshake. {why}")

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            _log.info("%s", problem)
