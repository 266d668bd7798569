"""Run the sink daemon, with its run folder, its log and, if asked for, the live page."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from dsprt.outputs.wire.control import Dismiss
from dsprt_coordinator.sink.daemon import serve_sink
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_lab.web.listener import WebListener
from dsprt_transport.logs import start_log
from dsprt_transport.options import Options


def run_sink(
    out: Path | None,
    options: Options,
    web_listener: WebListener | None,
    on_end: Callable[[Path], None] | None = None,
    own_log: bool = False,
) -> Dismiss:
    storage = FolderStorage(out, lambda folder: start_log(folder / "sink.log") if own_log else None)
    with ExitStack() as stack:
        watch = None
        if web_listener:
            from dsprt_lab.web.server import serving

            watch = stack.enter_context(serving(web_listener, storage))
        return serve_sink(storage, options, watch, on_end)
