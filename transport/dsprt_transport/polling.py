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


class RoutedFrame(NamedTuple):
    routing_id: bytes
    frame: bytes
    host: str
    signer: str | None


class PolledSocket:
    """A socket that never blocks to send. What it cannot queue is lost, as on any link.

    ZeroMQ's descriptor signals only once, and sending can swallow that signal. So a polled is
    `ready` from then until it has been read dry.
    """

    def __init__(self, zmq_socket: Socket, has_keys: bool = False) -> None:
        self.socket, self._has_keys = zmq_socket, has_keys
        self._recv = zmq_socket.recv  # Looking it up on pyzmq's socket is slow.
        self.fd: int = zmq_socket.fileno()
        self.ready = True

    def send(self, frame: bytes, routing_id: bytes | None = None) -> None:
        self.ready = True
        try:
            if routing_id is not None:
                self.socket.send(routing_id, _MORE)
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

    def wait_for_frame(self) -> tuple[bytes, str | None] | None:
        """Block for one frame, but no longer than the socket's RCVTIMEO."""
        self.ready = True
        try:
            if self._has_keys:
                frame = self._recv(copy=False)
                return frame.bytes, _signer(frame)
            return self._recv(), None
        except zmq.Again:
            return None

    def routed_frames(self) -> Iterator[RoutedFrame]:
        """The same for a ROUTER socket."""
        try:
            for _ in range(_FRAMES_AT_ONCE if self.ready else 0):
                routing_id, frame = self._recv(_NO_WAIT), self._recv(_NO_WAIT, copy=False)
                while frame.more:
                    frame = self._recv(_NO_WAIT, copy=False)
                signer = _signer(frame) if self._has_keys else None
                yield RoutedFrame(routing_id, frame.bytes, _property(frame, "Peer-Address"), signer)
        except zmq.Again:
            self.ready = False


def _signer(frame: zmq.Frame) -> str:
    return unquote(_property(frame, "User-Id")) or "nobody"


def _property(frame: zmq.Frame, name: Any) -> str:
    return str(frame.get(name))


class Poller:
    """Make it on the main thread, after the sockets: select() takes only low descriptors."""

    def __init__(self, sockets: Iterable[PolledSocket]) -> None:
        self._sockets = {polled.fd: polled for polled in sockets}
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        self._wakeup_writer.setblocking(False)
        self._fds = [*self._sockets, self._wakeup_reader.fileno()]
        self.stop_requested = False
        signal.set_wakeup_fd(self._wakeup_writer.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        self.stop_requested = True

    def wait(self, until_s: float) -> float:
        """Sleep until a polled is ready, a signal comes, or the time. Returns the time."""
        timeout_s = max(0.0, until_s - time.monotonic())
        for polled in self._sockets.values():
            if polled.ready:
                timeout_s = 0.0
        for fd in select.select(self._fds, (), (), timeout_s)[0]:
            if fd in self._sockets:
                self._sockets[fd].ready = True
            else:
                self._wakeup_reader.recv(4096)
        return time.monotonic()
