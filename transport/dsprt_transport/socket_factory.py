"""Make every socket with the same bounds, time-outs and keys."""

import logging
import threading
from pathlib import Path
from typing import Self
from urllib.parse import quote

import zmq
from zmq.utils import z85

from dsprt.errors import InputError
from dsprt.outputs.wire.codec import MAX_PLAN_BYTES
from dsprt_transport.addresses import Address
from dsprt_transport.advertising import AdvertisedAddress
from dsprt_transport.keys import Keyring
from dsprt_transport.options import Options
from dsprt_transport.polling import PolledSocket, Socket

_log = logging.getLogger(__name__)

_SOCKET_OPTIONS = {
    zmq.LINGER: 300,  # Milliseconds in which a closed socket may still send its last frames.
    # The frames that may queue for one peer, which bounds the memory.
    zmq.SNDHWM: 256,
    zmq.RCVHWM: 256,
    zmq.MAXMSGSIZE: MAX_PLAN_BYTES,
    # A host that loses power does not close its connections. These options detect a dead connection
    # and reconnect within seconds.
    zmq.TCP_MAXRT: 2000,
    zmq.CONNECT_TIMEOUT: 1000,
    zmq.HANDSHAKE_IVL: 10_000,
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 1,
    zmq.BACKLOG: 512,  # All the nodes of a large network may connect at once.
}
_REFUSALS_LOGGED = 20
"""Later ones are not logged, so that a process that keeps trying cannot fill the log."""


class SocketFactory:
    """Makes all the sockets of one process, and closes them on exit."""

    def __init__(self, options: Options, holder: str) -> None:
        """`holder` names this process's key. Raises InputError."""
        self._options = options
        self._listen = options.checked_listen()
        self.keyring = Keyring(Path(options.keys), holder) if options.keys else None
        self._context: zmq.Context[Socket] = zmq.Context()
        self._sockets: set[Socket] = set()
        if self.keyring:
            zap_socket = self._context.socket(zmq.REP)
            zap_socket.bind("inproc://zeromq.zap.01")
            threading.Thread(
                target=_authenticate, args=(zap_socket, self.keyring), daemon=True
            ).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for socket in self._sockets:
            socket.close()
        self._context.term()

    def listen(self, kind: int) -> tuple[PolledSocket, AdvertisedAddress]:
        """A listening socket, and the address to give out for it. Raises InputError."""
        socket = self._socket(kind)
        options = self._options
        if self.keyring:
            socket.curve_secretkey = self.keyring.secret
            socket.curve_server = True
            # Without these, CURVE would accept any key once `_authenticate` had stopped.
            socket.zap_domain = b"dsprt"
            socket.zap_enforce_domain = 1
        if kind == zmq.ROUTER:
            socket.router_handover = 1
        if options.listening_fd is not None:
            socket.use_fd = options.listening_fd
        try:
            socket.bind(f"tcp://{self._listen}")
        except zmq.ZMQError as error:
            raise cannot_listen(self._listen, zmq.strerror(error.errno or 0)) from None
        port = int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        address = AdvertisedAddress(Address(self._listen.host, port), options.advertise)
        return PolledSocket(socket, bool(self.keyring)), address

    def client(self, kind: int, server: str) -> Socket:
        """A socket that will connect only to the holder of this key. Raises InputError."""
        socket = self._socket(kind)
        if self.keyring:
            socket.curve_serverkey = self.keyring.public(server)
            socket.curve_publickey = self.keyring.own_public
            socket.curve_secretkey = self.keyring.secret
        return socket

    def monitor(self, socket: Socket, events: int) -> PolledSocket:
        monitor = socket.get_monitor_socket(events)
        self._sockets.add(monitor)
        return PolledSocket(monitor)

    def discard(self, socket: Socket) -> None:
        self._sockets.remove(socket)
        socket.close(linger=0)

    def _socket(self, kind: int) -> Socket:
        socket = self._context.socket(kind)
        self._sockets.add(socket)
        for option, value in _SOCKET_OPTIONS.items():
            socket.set(option, value)
        return socket


def cannot_listen(address: Address, why: str | None, flag: str = "--listen") -> InputError:
    advice = f"Stop what holds the port, or give another as {flag} HOST:PORT."
    return InputError(f"Cannot listen on {address}: {why}. {advice}")


def _authenticate(zap_socket: Socket, keyring: Keyring) -> None:
    """Answer ZeroMQ's authentication requests (ZAP, RFC 27), and name the holder of each key."""
    refusals = 0
    try:
        while True:
            version, request, _, host, _, mechanism, *keys = zap_socket.recv_multipart()
            holder = keyring.holder_of(z85.encode(keys[0])) if mechanism == b"CURVE" else None
            answer = [b"200", b"", quote(holder).encode()] if holder else [b"400", b"", b""]
            zap_socket.send_multipart([version, request, *answer, b""])
            if not holder and refusals < _REFUSALS_LOGGED:
                refusals += 1
                _log.info("Refused a process at %s: its key is not listed.", host.decode())
    except zmq.ContextTerminated:
        zap_socket.close(linger=0)
