"""Wait for sockets, signals and deadlines in one plain loop."""

import select
import signal
import socket
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import zmq

from dsprt_transport.watchdog import Watchdog

Socket = zmq.Socket[bytes]

_NO_WAIT = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_FRAMES_AT_ONCE = 1000
"""The most frames read in one go, so that one busy socket cannot delay others or a deadline."""


class RoutedFrame(NamedTuple):
    """A frame from a ROUTER socket, with what is known of its sender."""

    routing_id: bytes
    frame: bytes
    host: str
    signer: str | None


class PolledSocket:
    """A socket that never blocks to send. A frame that it cannot queue is lost.

    ZeroMQ's file descriptor becomes readable only once for any number of frames, and a send can
    clear it. So `ready` is set by either event, and stays set until a read finds no frame.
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
        if not self.ready:
            return
        try:
            for _ in range(_FRAMES_AT_ONCE):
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
        """Each frame that is waiting on a ROUTER socket, with its sender."""
        if not self.ready:
            return
        try:
            for _ in range(_FRAMES_AT_ONCE):
                routing_id = self._recv(_NO_WAIT)
                frame = self._recv(_NO_WAIT, copy=False)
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
    """Waits for sockets and for SIGINT or SIGTERM.

    Create it on the main thread, which alone may handle signals. Create it right after the sockets,
    because select() accepts only low descriptor numbers.
    """

    def __init__(self, sockets: Iterable[PolledSocket]) -> None:
        self._sockets = {polled.fd: polled for polled in sockets}
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        self._wakeup_writer.setblocking(False)
        self._fds = [*self._sockets, self._wakeup_reader.fileno()]
        self.stop_requested = False
        self._watchdog = Watchdog()
        signal.set_wakeup_fd(self._wakeup_writer.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        self.stop_requested = True

    def wait(self, until_s: float) -> float:
        """Sleep until a socket is ready, a signal comes, or it is `until_s`. Returns the time."""
        timeout_s = max(0.0, until_s - time.monotonic())
        for polled in self._sockets.values():
            if polled.ready:
                timeout_s = 0.0
        for fd in select.select(self._fds, (), (), timeout_s)[0]:
            if fd in self._sockets:
                self._sockets[fd].ready = True
            else:
                self._wakeup_reader.recv(4096)
        now_s = time.monotonic()
        if now_s >= self._watchdog.due_s:
            self._watchdog.give_sign_of_life(now_s)
        return now_s
