"""Run ours, or a baseline, once."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

from dsprt.common.parallel import usable_cores
from dsprt_lab.launcher.placement import placements

TIMEOUT_S = 3600
_OWN_HOST = "127.0.7.7"
DSPRT = [sys.executable, "-m", "dsprt_lab"]


def one_long_trial(slots: int, size: int = 12, scheme: str = "ca") -> list[str]:
    return [
        *("--topology", f"ring:{size},2", "--scheme", scheme, "--trials", "1"),
        *("--set", "test.thresholds=[1e12,1e12]", "--set", f"test.max_slots={slots}"),
    ]


def ours(*flags: str, apart: int = 0, watch_memory: bool = False, scenario: str = "") -> dict:
    """The run's summary, with `wall_s` and each kind of daemon's peak resident `megabytes`.

    The first `apart` nodes are started as Compose and systemd do it, each by `dsprt node`.
    """
    peaks: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        began_s = time.perf_counter()
        files = [scenario] if scenario else []
        command = [*DSPRT, "run", *files, *flags, "--json", "--out", folder]
        node = [*DSPRT, "node", *files, "--coordinator", _OWN_HOST, "--id"]
        lone = [_start(stack, [*node, str(k)], stderr=subprocess.DEVNULL).pid for k in range(apart)]
        if apart:
            command += ["--listen", _OWN_HOST, "--remote", ",".join(map(str, range(apart)))]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
            done = threading.Event()
            if watch_memory:
                threading.Thread(target=_watch, args=(Path(folder), lone, peaks, done)).start()
            output, errors = run.communicate(timeout=TIMEOUT_S)
            done.set()
    if run.returncode:
        raise RuntimeError(errors.decode())
    summary = json.loads(output)
    if summary["status"] != "complete":
        raise RuntimeError(f"the run was {summary['status']}: {summary['warnings']}")
    return summary | {"wall_s": time.perf_counter() - began_s, "megabytes": peaks}


def _start(stack: ExitStack, command: list[str], **options: Any) -> subprocess.Popen:
    process = stack.enter_context(subprocess.Popen(command, **options))
    stack.callback(process.kill)
    return process


def _watch(folder: Path, lone: list[int], peaks: dict[str, float], done: threading.Event) -> None:
    while not done.wait(0.5):
        with suppress(OSError, psutil.Error):
            pids = json.loads((folder / "processes.json").read_text())
            nodes = [("node", pid) for pid in pids.pop("nodes").values()]
            for kind, pid in [*nodes, *(("node apart", pid) for pid in lone), *pids.items()]:
                peaks[kind] = max(peaks.get(kind, 0), psutil.Process(pid).memory_info().rss / 1e6)


def ring_of(module: str, size: int, slots: int, placed: bool = False) -> float:
    """Slots a second of a baseline that is one process for each node.

    If `placed`, its processes get what ours do: their cores, and the same addresses.
    """
    program = ["setarch", "-R"] * placed + [sys.executable, "-m", module]
    with ExitStack() as stack:
        nodes = []
        for node, placement in enumerate(placements(size, usable_cores())):
            command, pipe = [*program, str(node), str(size), str(slots)], subprocess.PIPE
            take = placement.apply if placed else None
            nodes.append(
                _start(stack, command, stdin=pipe, stdout=pipe, text=True, preexec_fn=take)
            )
        deadline = threading.Timer(TIMEOUT_S, lambda: [process.kill() for process in nodes])
        deadline.start()
        stack.callback(deadline.cancel)
        ports = " ".join(process.stdout.readline().strip() for process in nodes)
        for process in nodes:
            print(ports, file=process.stdin, flush=True)
        return slots / max(float(process.stdout.readline()) for process in nodes)


def floor(size: int, slots: int) -> float:
    return ring_of("benchmarks.floor", size, slots)


def placed_floor(size: int, slots: int) -> float | None:
    """Some containers forbid `setarch`."""
    is_allowed = shutil.which("setarch") and not subprocess.call(["setarch", "-R", "true"])
    return ring_of("benchmarks.floor", size, slots, placed=True) if is_allowed else None


def helics(slots: int) -> float | None:
    return ring_of("benchmarks.peer_helics", 12, slots) if find_spec("helics") else None


def disropt(slots: int) -> float | None:
    if not (find_spec("disropt") and shutil.which("mpirun")):
        return None
    options = "--oversubscribe --mca pml ob1 --mca btl tcp,self --mca btl_tcp_if_include lo"
    options += " --mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1 -n 12"
    options += " --allow-run-as-root" * (os.geteuid() == 0)
    program = [sys.executable, "-m", "benchmarks.peer_disropt", str(slots)]
    command = ["mpirun", *options.split(), *program]
    return slots / float(subprocess.check_output(command, timeout=TIMEOUT_S).split()[-1])
