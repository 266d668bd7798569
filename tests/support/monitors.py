"""A monitor of three real nodes, whose sensors a test can shift or break."""

import http.client
import json
import signal
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path

from support import cli
from support.devices import write

IDS = ["hall", "attic", "cellar"]
DRIVER = """
import random

def read(name):
    return float(open(f"{name}.level").read()) + random.gauss(0, 1)
"""
RECORD = ["sh", "-c", 'cat >> "$DSPRT_NODE.actions"']


def shift(name, level):
    """A level that is no number breaks the sensor."""
    write(f"{name}.level", str(level))


def scenario(ids=IDS, **tables):
    write("driver.py", DRIVER)
    write("graph.txt", "".join(f"{one} {other}\n" for one, other in pairwise(ids)))
    for name in ids:
        shift(name, 0)
    python = {"kind": "python", "call": "driver:read", "interval": "20ms"}
    defaults = {
        "trials": 0,
        "network": {"topology": "graph.txt"},
        "test": {"scheme": "sd", "rule": "cusum", "arl": 1e9, "hold": "2s"},
        "model": {"h1": {"mean": 2.0}},
        "clock": {"period": "50ms"},
        "action": {"on": "incident", "command": RECORD},
        "nodes": {name: {"source": python | {"params": {"name": name}}} for name in ids},
    }
    return cli.scenario(**defaults | tables)


def actions(name):
    """What the node's command has been given so far."""
    file = Path(f"{name}.actions")
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def wait_for_actions(count, ids=IDS):
    cli.wait_for(lambda: all(len(actions(name)) >= count for name in ids), f"action {count}")


def get(host, path):
    """The status and the body of the page's answer, or None and nothing."""
    connection = http.client.HTTPConnection(host, 7780, timeout=cli.PATIENCE_S)
    with suppress(OSError, http.client.HTTPException), closing(connection):
        connection.request("GET", path)
        answer = connection.getresponse()
        return answer.status, answer.read()
    return None, b""


class Monitor:
    """Its daemons are started by hand, so none comes back until the test starts it again."""

    def __init__(self, **tables):
        self.file, self.host, self.daemons = scenario(**tables), cli.own_host(), {}
        for name in ("coordinator", "sink", *IDS):
            self.start(name)
        self.wait_until(lambda status: status["ok"] and self.sensors_read(status))

    def start(self, name):
        dial = ["--coordinator", self.host]
        arguments = {
            "coordinator": ["coordinator", self.file, "--listen", self.host],
            "sink": ["sink", *dial, "--out", "run", "--json", "--web", f"{self.host}:7780"],
        }.get(name, ["node", self.file, "--id", name, *dial])
        self.daemons[name] = cli.start(*arguments)

    def kill(self, name):
        self.daemons[name].kill()
        self.daemons[name].wait()

    @staticmethod
    def sensors_read(status):
        return all(node["reading"] is not None for node in status["nodes"])

    def wait_until(self, condition):
        """The first status that meets the condition."""

        def status():
            found = json.loads(get(self.host, "/health")[1] or "null")
            return found and condition(found) and found

        return cli.wait_for(status, "the monitor's status")

    def finish(self):
        self.daemons["coordinator"].send_signal(signal.SIGINT)
        return self.daemons["sink"].result(130)
