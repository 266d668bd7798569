"""Wait for sockets, signals and deadlines in one plain loop."""

import select
import signal
import socket
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import zmq

Socket = zmq.Socket[bytes]

_NO_WAIT = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_FRAMES_AT_ONCE = 1000
"""So that a flood on one socket cannot starve the others, or the clock."""


class Letter(NamedTuple):
    token: bytes
    frame: bytes
    host: str
    signer: str | None


class Port:
    """A socket that never blocks to send. What it cannot queue is lost, as on any link.

    ZeroMQ's descriptor signals only once, and sending can swallow that signal. So a port is
    `ready` from then until it has been read dry.
    """

    def __init__(self, zmq_socket: Socket, has_keys: bool = False) -> None:
        self.socket, self._has_keys = zmq_socket, has_keys
        self._recv = zmq_socket.recv  # Looking it up on pyzmq's socket is slow.
        self.fd: int = zmq_socket.fileno()
        self.ready = True

    def send(self, frame: bytes, token: bytes | None = None) -> None:
        self.ready = True
        try:
            if token is not None:
                self.socket.send(token, _MORE)
            self.socket.send(frame, _NO_WAIT)
        except zmq.Again:
            pass

    def may_have_frames(self) -> bool:
        self.ready = self.ready or bool(select.select([self.fd], (), (), 0)[0])
        return self.ready

    def frames(self) -> Iterator[tuple[bytes, str | None]]:
        """Each waiting frame, with the holder of the key that sent it."""
        try:
            for _ in range(_FRAMES_AT_ONCE if self.ready else 0):
                if self._has_keys:
                    frame = self._recv(_NO_WAIT, copy=False)
                    yield frame.bytes, _signer(frame)
                else:
                    yield self._recv(_NO_WAIT), None
        except zmq.Again:
            self.ready = False

    def await_frame(self) -> tuple[bytes, str | None] | None:
        """Block for one frame, but no longer than the socket's RCVTIMEO."""
        self.ready = True
        try:
            if self._has_keys:
                frame = self._recv(copy=False)
                return frame.bytes, _signer(frame)
            return self._recv(), None
        except zmq.Again:
            return None

    def letters(self) -> Iterator[Letter]:
        """The same for a ROUTER socket."""
        try:
            for _ in range(_FRAMES_AT_ONCE if self.ready else 0):
                token, frame = self._recv(_NO_WAIT), self._recv(_NO_WAIT, copy=False)
                while frame.more:
                    frame = self._recv(_NO_WAIT, copy=False)
                signer = _signer(frame) if self._has_keys else None
                yield Letter(token, frame.bytes, _property(frame, "Peer-Address"), signer)
        except zmq.Again:
            self.ready = False


def _signer(frame: zmq.Frame) -> str:
    return unquote(_property(frame, "User-Id")) or "nobody"


def _property(frame: zmq.Frame, name: Any) -> str:
    return str(frame.get(name))


class Waiter:
    """Make it on the main thread, after the ports: select() takes only low descriptors."""

    def __init__(self, ports: Iterable[Port]) -> None:
        self._ports = {port.fd: port for port in ports}
        self._bell, self._clapper = socket.socketpair()
        self._clapper.setblocking(False)
        self._fds = [*self._ports, self._bell.fileno()]
        self.told_to_stop = False
        signal.set_wakeup_fd(self._clapper.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        self.told_to_stop = True

    def wait(self, until_s: float) -> float:
        """Sleep until a port is ready, a signal comes, or the time. Returns the time."""
        timeout_s = max(0.0, until_s - time.monotonic())
        for port in self._ports.values():
            if port.ready:
                timeout_s = 0.0
        for fd in select.select(self._fds, (), (), timeout_s)[0]:
            if fd in self._ports:
                self._ports[fd].ready = True
            else:
                self._bell.recv(4096)
        return time.monotonic()
