"""Drive the real `dsprt` command."""

import csv
import io
import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import tomli_w

from dsprt.errors import InputError
from dsprt_coordinator.storage.reader import StoredRun

ROOT = Path(__file__).resolve().parents[2]
DSPRT = [sys.executable, "-m", "dsprt_lab"]
PATIENCE_S = 120

_background = []


def dsprt(*arguments, status=0):
    command = [*DSPRT, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=10 * PATIENCE_S)
    assert done.returncode == status, done.stderr + done.stdout
    assert "Traceback" not in done.stderr
    return done


def result_of(*arguments, status=0):
    return json.loads(dsprt(*arguments, "--json", status=status).stdout)


def export(folder, *flags):
    return list(csv.DictReader(io.StringIO(dsprt("export", folder, *flags).stdout)))


def records(folder):
    """Each (trial, node, decision, stopping time, reason)."""
    with StoredRun(folder) as run:
        return [(o.trial, o.node, o.decision, o.slot, o.reason) for of in run.trials() for o in of]


def scenario(name="scenario.toml", **tables):
    Path(name).write_text(tomli_w.dumps(tables))
    return name


class Background(subprocess.Popen):
    """Its output goes to files, so that it never blocks. It ends with the test."""

    def __init__(self, command, **options):
        self._out, self._err = (Path(f"{secrets.token_hex(4)}.{end}").absolute() for end in "oe")
        with self._out.open("w") as out, self._err.open("w") as err:
            super().__init__([*map(str, command)], stdout=out, stderr=err, **options)
        _background.append(self)

    @property
    def log(self):
        return self._err.read_text()

    def finish(self, status=0):
        assert self.wait(PATIENCE_S) == status, self.log + self._out.read_text()
        assert "Traceback" not in self.log
        return self._out.read_text()

    def result(self, status=0):
        return json.loads(self.finish(status))


def start(*arguments, **options):
    return Background([*DSPRT, *arguments], **options)


def end_background_processes():
    while _background:
        with _background.pop() as process:
            process.kill()


def wait_for(condition, what="it"):
    """The condition's first true value."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"waited in vain for {what}"
        time.sleep(0.01)
    return value


def stored(folder, read):
    """What `read` finds in a run that may not have begun."""
    with suppress(InputError), StoredRun(folder) as run:
        return read(run)


def wait_for_trial(folder, trial):
    wait_for(lambda: (stored(folder, StoredRun.last_trial) or 0) >= trial, f"trial {trial}")


def wait_for_slots(folder, count):
    query = "SELECT coalesce(max(slot), 0) FROM samples"
    wait_for(lambda: (stored(folder, lambda run: run.one(query)[0]) or 0) >= count, "slots")


def pids(folder):
    """Each daemon's, by "coordinator", "sink" or a node's id."""
    wait_for(Path(folder, "processes.json").exists)
    listed = json.loads(Path(folder, "processes.json").read_text())
    return listed.pop("nodes") | listed


def orders_to(run):
    """A function that gives an order through the live page of a run in the background."""
    address = wait_for(lambda: re.search(r"(http://\S+)/\?token=(\w+)", run.log), "the page")
    headers = {"Authorization": f"Bearer {address[2]}", "Content-Type": "application/json"}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def is_taken(order):
        request = urllib.request.Request(
            f"{address[1]}/orders", json.dumps(order).encode(), headers
        )
        with suppress(OSError), opener.open(request, timeout=PATIENCE_S):
            return True

    return lambda order: wait_for(lambda: is_taken(order), "the page to take the order")


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def own_host():
    """A loopback address that no other test has, so that fixed ports never collide."""
    return f"127.{1 + secrets.randbelow(250)}.{secrets.randbelow(250)}.{1 + secrets.randbelow(250)}"


def tool(name, root=False):
    """A program's path. Without it the test skips, unless all tools are said to be there."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not path or (root and os.geteuid()):
        give_up = pytest.fail if os.environ.get("DSPRT_TESTS_NEED_TOOLS") else pytest.skip
        give_up(f"needs {name}" + ", as root" * root)
    return path
