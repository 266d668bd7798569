"""The shell around the sink's machine."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import zmq

from dsprt.wire.control import Dismiss, Hello
from dsprt.wire.parties import SINK
from dsprt_coordinator.sink.machine import Sink
from dsprt_coordinator.sink.shelf import FolderShelf
from dsprt_transport.dialer import Dialer
from dsprt_transport.logs import Throttle
from dsprt_transport.network import Network
from dsprt_transport.options import Options
from dsprt_transport.ports import Waiter

Watcher = Callable[[Sink, float], None]
"""Called on every turn of the loop, with the time. It must not block."""


def serve_sink(
    shelf: FolderShelf,
    options: Options,
    watch: Watcher | None = None,
    on_end: Callable[[Path], None] | None = None,
) -> Dismiss:
    """Store one run. `on_end` is called before any daemon exits. Raises InputError."""
    with closing(shelf), Network(options, SINK) as network:
        dialer = Dialer(network, options.coordinator)
        port, address = network.listen(zmq.ROUTER)
        waiter, log = Waiter([port, *dialer.ports]), Throttle(__name__)
        hello = Hello(role="sink", address=address, cause=options.cause)
        sink, wake_s = Sink(hello, shelf, options.wait_s, time.monotonic()), 0.0
        while not sink.exit:
            now_s = waiter.wait(wake_s)
            for frame in dialer.frames(now_s):
                sink.from_coordinator(frame, now_s)
            for token, frame, _, signer in port.letters():
                sink.from_node(token, frame, signer, now_s)
            if waiter.told_to_stop:
                sink.stop(now_s)
            wake_s = sink.advance(now_s)
            if watch:
                watch(sink, now_s)
            if sink.end and on_end and shelf.folder:
                on_end(shelf.folder)
                on_end = None
            for frame in sink.to_coordinator:
                dialer.send(frame)
            for token, frame in sink.to_nodes:
                port.send(frame, token)
            del sink.to_coordinator[:], sink.to_nodes[:]
            log.write(sink.log, now_s)
    return dialer.explained(sink.exit)
