"""How `dsprt run` starts, places and ends its processes."""

import os
import re
import signal
import subprocess
import sys
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import psutil
import pytest

import dsprt
import dsprt_lab
from dsprt_lab.launcher import spawning
from support import cli

SMALL = {"trials": 5, "network": {"topology": "line:3"}, "test": {"scheme": "sd"}}


def test_forked_daemons_share_their_addresses_and_nothing_else():
    run = cli.start("run", cli.scenario(**SMALL | {"trials": 0}), "--out", "live")
    cli.wait_for_trial("live", 1)
    daemons = psutil.Process(run.pid).children(recursive=True)
    assert {daemon.pid for daemon in daemons} == set(cli.pids("live").values())
    assert all((each.ppid(), os.getpgid(each.pid)) == (run.pid, each.pid) for each in daemons)
    names = ["coordinator", "node 0", "node 1", "node 2", "sink"]
    assert sorted(daemon.name() for daemon in daemons) == names
    maps = [Path(f"/proc/{daemon.pid}/maps").read_text() for daemon in daemons]
    assert len({re.search(r"-(\w+) .*\[stack\]", text)[1] for text in maps}) == 1
    held = [target for daemon in daemons for target in pipes_and_sockets(daemon.pid)]
    assert len(held) == len(set(held))


def pipes_and_sockets(pid):
    targets = set()
    for fd in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            targets.add(str(fd.readlink()))
    return {target for target in targets if target.startswith(("pipe:", "socket:"))}


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("hindrance", [None, "no adoption", "a slow fork server"])
def test_a_run_from_python_leaves_nothing_behind(hindrance, monkeypatch):
    if hindrance == "no adoption":
        monkeypatch.setattr(spawning, "adopting_orphans", partial(nullcontext, False))
    elif hindrance:
        monkeypatch.setattr(spawning, "_FORK_SERVER_TIMEOUT_S", 0.0)
    us = psutil.Process()
    children, files = set(us.children()), pipes_and_sockets(us.pid)
    assert dsprt_lab.run(SMALL).by_node == dsprt.simulate(SMALL).by_node
    assert set(us.children()) <= children
    assert pipes_and_sockets(us.pid) <= files
    orphan = psutil.Process(int(subprocess.check_output("sleep 9 >&2 & echo $!", shell=True)))
    adopter = orphan.ppid()
    orphan.kill()
    assert adopter != us.pid or us.pid == 1


def on_each_start(code, monkeypatch):
    """Every new interpreter runs this first."""
    Path("sitecustomize.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)


THIRD_FORK = """import os, signal, time
forks = []
def fork(real=os.fork):
    forks.append(1)
    if len(forks) == 3:
        {}
    return real()
os.fork = fork
print("a banner", end="")
"""


def test_daemons_that_could_not_be_forked_are_spawned(monkeypatch):
    on_each_start(THIRD_FORK.format("raise BlockingIOError"), monkeypatch)
    assert dsprt_lab.run(SMALL, out="live").status == "complete"
    logs = [log for log in Path("live").glob("*.log") if "a banner" in log.read_text()]
    assert sorted(log.stem for log in logs) == ["node-0", "node-1", "node-2"]


def test_ctrl_c_between_two_forks_leaves_no_zombie(monkeypatch):
    interrupt = "os.kill(os.getppid(), signal.SIGINT); time.sleep(60)"
    code = f"""import dsprt_lab, psutil, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
print("", dsprt_lab.run({SMALL}).status, psutil.Process().children())"""
    on_each_start(THIRD_FORK.format(interrupt), monkeypatch)
    assert cli.Background([sys.executable, "-c", code]).finish() == "a banner interrupted []\n"


def test_a_closed_standard_input_does_no_harm():
    run = cli.start("run", cli.scenario(**SMALL), "--json", preexec_fn=partial(os.close, 0))
    assert run.result()["status"] == "complete"


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("children", [1, 3])
def test_a_signal_during_the_start_leaves_no_child(number, children):
    mark = {"DSPRT_TEST_RUN": str(Path.cwd())}
    run = cli.start("run", "--scheme", "sd", "--trials", 0, env=os.environ | mark)
    cli.wait_for(lambda: len(psutil.Process(run.pid).children(recursive=True)) >= children)
    run.send_signal(number)
    run.finish(130 if number == signal.SIGINT else -number)

    def survivors():
        everyone = psutil.process_iter(["environ"])
        return [one for one in everyone if mark.items() <= (one.info["environ"] or {}).items()]

    cli.wait_for(lambda: not survivors(), "the children to end")


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
@pytest.mark.parametrize("period", ["0", "50ms"])
def test_only_many_unpaced_nodes_are_pinned(period):
    cores = sorted(os.sched_getaffinity(0))[:2]
    flags = "--topology", "ring:8", "--scheme", "sd", "--set", f"clock.period={period}"
    confine = partial(os.sched_setaffinity, 0, cores)
    cli.start("run", *flags, "--trials", 10**6, "--out", "live", preexec_fn=confine)
    cli.wait_for_slots("live", 1)
    taken = [psutil.Process(cli.pids("live")[str(node)]).cpu_affinity() for node in range(8)]
    assert taken == ([cores[:1]] * 4 + [cores[1:]] * 4 if period == "0" else [cores] * 8)


@pytest.mark.slow
def test_two_runs_at_once_do_not_collide():
    flags = ["--topology", "line:2", "--scheme", "sd", "--trials", 30, "--json"]
    one, other = (run.result() for run in [cli.start("run", *flags), cli.start("run", *flags)])
    assert one["out"] != other["out"]
    assert cli.records(one["out"]) == cli.records(other["out"])


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_keeps_what_was_decided_and_leaves_no_child(number):
    run = cli.start(
        "run", "--topology", "line:3", "--scheme", "sd", "--trials", 0, "--out", "run", "--json"
    )
    cli.wait_for_trial("run", 5)
    children = cli.pids("run").values()
    run.send_signal(number)
    if number != signal.SIGKILL:
        summary = run.result(130)
        assert summary["status"] == "interrupted"
        assert len(cli.records("run")) == 3 * summary["trials"]
    cli.wait_for(lambda: all(map(cli.is_gone, children)), "the children to end")
    assert sum(row["decision"] != "undecided" for row in cli.export("run")) >= 12


def test_a_node_daemon_imports_nothing_heavy():
    code = "import sys, dsprt_lab.commands.node, dsprt_lab.launcher.child; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"networkx", "scipy", "rich", "numpy.random", "asyncio", "sqlite3", "paho", "serial"}
    assert "dsprt_node.daemon" in loaded
    assert not heavy & set(loaded)


def test_a_node_imports_no_heavy_library():
    """hashlib loads OpenSSL, which alone adds a tenth to a node's memory."""
    code = "import sys, dsprt_lab.cli, dsprt_lab.commands.node; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"hashlib", "scipy", "networkx"}.isdisjoint(imported)
