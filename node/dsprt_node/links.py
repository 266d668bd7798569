"""A node's sockets to its neighbours and to the sink, kept in step with the roster."""

from contextlib import suppress

import zmq
from msgspec.structs import replace

from dsprt.wire.control import Assignment, Peer, Roster
from dsprt.wire.parties import SINK, node_holder
from dsprt_transport.connection import CoordinatorConnection, DealerSocket
from dsprt_transport.polling import Socket
from dsprt_transport.socket_factory import SocketFactory

_NO_WAIT = int(zmq.NOBLOCK)
_BLOCK_MS = 100
_send = zmq.backend.Socket.send  # Without pyzmq's wrapper, whose options we do not use.


class NodeSockets:
    """One PULL socket hears all neighbours, and one PUSH socket speaks to each."""

    def __init__(self, factory: SocketFactory, coordinator: CoordinatorConnection) -> None:
        self._factory, self._coordinator = factory, coordinator
        self.inbox, self.address = factory.listen(zmq.PULL)
        self.inbox.socket.rcvtimeo = _BLOCK_MS
        self.sink = DealerSocket(factory, SINK)
        self._followed: tuple[Roster, str] | None = None
        self._peers: dict[int, Peer] = {}
        self._sockets: dict[int, Socket] = {}

    def follow(self, roster: Roster, assignment: Assignment) -> None:
        """A neighbour's new process gets a new socket, so that nothing stale is queued for it."""
        followed, coordinator_address = self._followed, self._coordinator.dealer.address
        if followed and followed[0] is roster and followed[1] == coordinator_address:
            return
        self._followed = roster, coordinator_address
        names = {neighbour.node: neighbour.id for neighbour in assignment.neighbours}
        self.sink.connect_to(self._coordinator.complete_address(roster.sink))
        for peer in (
            replace(p, address=self._coordinator.complete_address(p.address)) for p in roster.peers
        ):
            if peer.node in names and peer != self._peers.get(peer.node):
                if old := self._sockets.get(peer.node):
                    self._factory.discard(old)
                socket = self._factory.client(zmq.PUSH, node_holder(names[peer.node]))
                self._peers[peer.node], self._sockets[peer.node] = peer, socket
                with suppress(zmq.ZMQError):
                    socket.connect(f"tcp://{peer.address}")

    def send(self, frames: list[tuple[int, bytes]]) -> None:
        for node, frame in frames:
            try:  # noqa: SIM105
                _send(self._sockets[node], frame, _NO_WAIT)
            except (zmq.Again, KeyError):
                pass  # The neighbour is gone. The machine will notice its silence.
        frames.clear()
