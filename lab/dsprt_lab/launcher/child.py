"""The entry point of each daemon that the launcher starts.

It reads its configuration as one line of standard input. When that input is closed, the launcher
has gone, and the daemon shuts down.
"""

import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import NoReturn

import msgspec

from dsprt.errors import EXIT_INTERRUPTED
from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario import Scenario
from dsprt_lab.launcher.linux import set_process_name, wake_when_orphaned
from dsprt_lab.launcher.placement import Placement
from dsprt_lab.running.process import exit_after, exit_status_of
from dsprt_lab.web.listener import WebListener
from dsprt_transport.logs import start_log
from dsprt_transport.options import Options

EXIT_PLANNED_CRASH = 75
_SHUTDOWN_GRACE_S = 1.5


class NodeConfig(msgspec.Struct, tag=True):
    options: Options
    name: str
    scenario: Scenario
    placement: Placement


class CoordinatorConfig(msgspec.Struct, tag=True):
    options: Options
    plan: Plan
    run: int


class SinkConfig(msgspec.Struct, tag=True):
    options: Options
    folder: str
    web_listener: WebListener | None


DaemonConfig = NodeConfig | CoordinatorConfig | SinkConfig


def _serve() -> int:
    start_log()
    # If this process is stopped (SIGSTOP) when the launcher dies, it must be woken to see that its
    # input has closed.
    wake_when_orphaned()
    line = sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return EXIT_INTERRUPTED
    name, config = msgspec.json.decode(line, type=tuple[str, DaemonConfig])
    set_process_name(name)
    threading.Thread(target=_end_with_launcher, daemon=True).start()
    if isinstance(config, NodeConfig):
        from dsprt_node.daemon import serve_node

        config.placement.apply()
        dismissal = serve_node(config.name, config.scenario, config.options, surveyed=True)
        return exit_status_of(dismissal) if dismissal else EXIT_PLANNED_CRASH
    if isinstance(config, CoordinatorConfig):
        from dsprt_coordinator.daemon import serve_coordinator

        return exit_status_of(serve_coordinator(config.plan, config.run, config.options))
    from dsprt_lab.running.sink import run_sink

    return exit_status_of(run_sink(Path(config.folder), config.options, config.web_listener))


def _end_with_launcher() -> None:
    """Wait until the launcher has gone, and then end this daemon.

    SIGTERM comes first, so that the run is closed properly. After a grace period, SIGKILL ends the
    whole process group, which includes any program that the daemon started.
    """
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_SHUTDOWN_GRACE_S)
    os.killpg(os.getpid(), signal.SIGKILL)


def main() -> NoReturn:
    exit_after(_serve)


if __name__ == "__main__":
    main()
