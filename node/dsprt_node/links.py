"""A node's sockets to its neighbours and to the sink, kept in step with the roster."""

from contextlib import suppress

import zmq
from msgspec.structs import replace

from dsprt.wire.control import Assignment, Peer, Roster
from dsprt.wire.parties import SINK, node_holder
from dsprt_transport.dialer import Dialer, Line
from dsprt_transport.network import Network
from dsprt_transport.ports import Socket

_NO_WAIT = int(zmq.NOBLOCK)
_BLOCK_MS = 100
_send = zmq.backend.Socket.send  # Without pyzmq's wrapper, whose options we do not use.


class Links:
    """One PULL socket hears all neighbours, and one PUSH socket speaks to each."""

    def __init__(self, network: Network, dialer: Dialer) -> None:
        self._network, self._dialer = network, dialer
        self.inbox, self.address = network.listen(zmq.PULL)
        self.inbox.socket.rcvtimeo = _BLOCK_MS
        self.sink = Line(network, SINK)
        self._followed: tuple[Roster, str] | None = None
        self._peers: dict[int, Peer] = {}
        self._sockets: dict[int, Socket] = {}

    def follow(self, roster: Roster, assignment: Assignment) -> None:
        """A neighbour's new process gets a new socket, so that nothing stale is queued for it."""
        followed, line = self._followed, self._dialer.line.address
        if followed and followed[0] is roster and followed[1] == line:
            return
        self._followed = roster, line
        names = {neighbour.node: neighbour.id for neighbour in assignment.neighbours}
        self.sink.point_at(self._dialer.reach(roster.sink))
        for peer in (replace(p, address=self._dialer.reach(p.address)) for p in roster.peers):
            if peer.node in names and peer != self._peers.get(peer.node):
                if old := self._sockets.get(peer.node):
                    self._network.discard(old)
                socket = self._network.client(zmq.PUSH, node_holder(names[peer.node]))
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
