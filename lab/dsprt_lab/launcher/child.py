"""A daemon under the launcher. It reads its brief from standard input, and ends when that does."""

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
from dsprt.scenario import Scenario
from dsprt_lab.launcher.linux import set_process_name, wake_when_orphaned
from dsprt_lab.launcher.placement import Placement
from dsprt_lab.running.process import exit_after, exit_status_of
from dsprt_lab.web.listener import Door
from dsprt_transport.logs import start_log
from dsprt_transport.options import Options

EXIT_PLANNED_CRASH = 75
_ORPHAN_S = 1.5


class NodeBrief(msgspec.Struct, tag=True):
    options: Options
    name: str
    scenario: Scenario
    placement: Placement


class CoordinatorBrief(msgspec.Struct, tag=True):
    options: Options
    plan: Plan
    run: int


class SinkBrief(msgspec.Struct, tag=True):
    options: Options
    folder: str
    door: Door | None


Brief = NodeBrief | CoordinatorBrief | SinkBrief


def _serve() -> int:
    start_log()
    wake_when_orphaned()  # A stopped process would not see its input end.
    if not (line := sys.stdin.buffer.readline()).endswith(b"\n"):
        return EXIT_INTERRUPTED
    name, brief = msgspec.json.decode(line, type=tuple[str, Brief])
    set_process_name(name)
    threading.Thread(target=_end_with_launcher, daemon=True).start()
    if isinstance(brief, NodeBrief):
        from dsprt_node.daemon import serve_node

        brief.placement.take()
        dismissal = serve_node(brief.name, brief.scenario, brief.options, surveyed=True)
        return exit_status_of(dismissal) if dismissal else EXIT_PLANNED_CRASH
    if isinstance(brief, CoordinatorBrief):
        from dsprt_coordinator.daemon import serve_coordinator

        return exit_status_of(serve_coordinator(brief.plan, brief.run, brief.options))
    from dsprt_lab.running.sink import run_sink

    return exit_status_of(run_sink(Path(brief.folder), brief.options, brief.door))


def _end_with_launcher() -> None:
    """First in good order, so that the run is closed; then with whatever this process started."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_ORPHAN_S)
    os.killpg(os.getpid(), signal.SIGKILL)


def main() -> NoReturn:
    exit_after(_serve)


if __name__ == "__main__":
    main()
