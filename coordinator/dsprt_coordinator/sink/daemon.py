"""The shell around the sink's machine."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import zmq

from dsprt.outputs.wire.control import Dismiss, Hello
from dsprt.outputs.wire.parties import SINK
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.sink.machine import Sink
from dsprt_transport.connection import CoordinatorConnection
from dsprt_transport.logs import RateLimitedLog
from dsprt_transport.options import Options
from dsprt_transport.polling import Poller
from dsprt_transport.socket_factory import SocketFactory

LoopCallback = Callable[[Sink, float], None]
"""Called once in each pass of the sink's loop, with the time. It must not block."""


def serve_sink(
    storage: FolderStorage,
    options: Options,
    on_loop: LoopCallback | None = None,
    on_end: Callable[[Path], None] | None = None,
) -> Dismiss:
    """Store one run. `on_end` is called before any daemon exits. Raises InputError."""
    with closing(storage), SocketFactory(options, SINK) as factory:
        coordinator = CoordinatorConnection(factory, options.coordinator)
        router, address = factory.listen(zmq.ROUTER)
        poller = Poller([router, *coordinator.sockets])
        log = RateLimitedLog(__name__)
        hello = Hello(role="sink", address=address.current, cause=options.cause)
        sink = Sink(hello, storage, options.wait_s, time.monotonic())
        wake_s = 0.0
        while not sink.exit:
            now_s = poller.wait(wake_s)
            for frame in coordinator.frames(now_s):
                sink.from_coordinator(frame, now_s)
            for routing_id, frame, _, signer in router.routed_frames():
                sink.from_node(routing_id, frame, signer, now_s)
            if poller.stop_requested:
                sink.stop(now_s)
            sink.address = address.current
            wake_s = sink.advance(now_s)
            if on_loop:
                on_loop(sink, now_s)
            if sink.end and on_end and storage.folder:
                on_end(storage.folder)
                on_end = None
            for frame in sink.to_coordinator:
                coordinator.send(frame)
            for routing_id, frame in sink.to_nodes:
                router.send(frame, routing_id)
            sink.to_coordinator.clear()
            sink.to_nodes.clear()
            log.write(sink.log, now_s)
    return coordinator.with_diagnosis(sink.exit)
