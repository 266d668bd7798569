"""A monitor of three thermometers in files, whose daemons a test starts and kills one by one."""

import json
from pathlib import Path

from support import cli, monitors
from support.devices import write

IDS = ["hall", "attic", "cellar"]
NORMAL, HOT = 8, 12
RECORD = ["sh", "-c", 'cat >> "$DSPRT_NODE.actions"']


def scenario(**tables):
    for name in IDS:
        set_reading(name, NORMAL)
    defaults = {
        "trials": 0,
        "network": {"topology": {"links": [IDS[:2], IDS[1:], IDS[::2]]}},
        "test": {"scheme": "sd", "rule": "cusum"},
        "clock": {"period": "100ms"},
        "model": {"h0": {"mean": 8.0, "sd": 0.4}, "h1": {"mean": 10.0, "sd": 0.4}},
        "action": {"on": "incident", "command": RECORD},
        "nodes": {name: {"source": {"kind": "file", "path": f"{name}.v"}} for name in IDS},
    }
    return cli.scenario(**defaults | tables)


def set_reading(name, value):
    write(f"{name}.v", f"{value}\n")


def states(name):
    return [message["state"] for message in monitors.actions(name)]


def wait_for_state(name, state):
    """The node's last message, once that has this state."""
    cli.wait_for(lambda: states(name)[-1:] == [state], f"{name} to tell {state}")
    return monitors.actions(name)[-1]


class Site(monitors.Monitor):
    """Its runs go to runs/, as those of the systemd units do."""

    def __init__(self, present=("coordinator", "sink", *IDS), out=(), wait_s=3600, **tables):
        self.file, self.host, self.daemons = scenario(**tables), cli.own_host(), {}
        self._out, self._wait_s = out, wait_s
        self.start(*present)

    def start(self, *names):
        dial = ["--coordinator", self.host, "--wait", 3600]
        for name in names:
            arguments = {
                "coordinator": ["coordinator", self.file, "--listen", self.host],
                "sink": ["sink", *dial, *self._out, "--json", "--web", f"{self.host}:7780"],
            }.get(name, ["node", self.file, "--id", name, *dial])
            if name == "coordinator":
                arguments += ["--wait", self._wait_s]
            self.daemons[name] = cli.start(*arguments)

    def kill_all(self):
        for name in self.daemons:
            self.kill(name)

    def wait_until_well(self):
        return self.wait_until(lambda status: status["ok"] and self.sensors_read(status))

    def wait_for_state(self, state):
        return self.wait_until(lambda status: status["state"] == state)

    def headline(self):
        """The page's, which must also be the first line of `dsprt status`."""

        def agreed():  # The state can change between the two questions.
            line = json.loads(monitors.get(self.host, "/state")[1])["monitor"]["line"]
            status = cli.start("status", self.host)
            status.wait()
            return " ".join(status.finish(status.returncode).split()).startswith(line) and line

        return cli.wait_for(agreed, "the page and `status` to agree")

    @staticmethod
    def store():
        return max(Path("runs").glob("*/run.sqlite"))
