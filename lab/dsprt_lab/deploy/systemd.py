"""A folder for each host, with its units, its scenario and only its own secret keys."""

import re
import shutil
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import Scenario
from dsprt.inputs.scenario.writing import as_table, toml_text
from dsprt.inputs.text.spelling import node_path
from dsprt.outputs.wire.parties import COORDINATOR, SINK, node_holder
from dsprt_lab.deploy import DEPLOYED_WAIT_S
from dsprt_lab.deploy.installer import SITE
from dsprt_transport.addresses import FIRST_NODE_PORT, SINK_PORT, WEB_PORT, Address
from dsprt_transport.keys import all_holders, copy_keys

_LONE_KEYS = ("rule", "arl", "thresholds", "hold", "change_at")
_UNIT = """\
[Unit]
Description=dsprt {description}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
Type=notify
TimeoutStartSec=30min
WatchdogSec=60
User=dsprt
WorkingDirectory={site}
Environment=PATH=/opt/dsprt/venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
ExecStart=/usr/bin/env dsprt {arguments} --keys keys --wait {wait_s}
Restart={restart}
RestartSec=2
SuccessExitStatus=130
NoNewPrivileges=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""


def write_hosts(
    scenario: Scenario,
    ids: Sequence[str],
    coordinator: Address,
    hosts: Mapping[str, str],
    keys: Path,
    out: Path,
    page: Address | None = None,
) -> list[Path]:
    """`hosts` gives the address that each node advertises. The rest run beside the coordinator."""
    nodes_on: dict[str, list[int]] = defaultdict(list, {coordinator.host: []})
    for node, name in enumerate(ids):
        nodes_on[hosts.get(name, coordinator.host)].append(node)
    for host, nodes in nodes_on.items():
        folder = out / host
        names = [ids[node] for node in nodes]
        folder.mkdir()
        holders = [*map(node_holder, names)]
        dial = ["--coordinator", str(coordinator), "--advertise", host]
        if host == coordinator.host:
            holders += [COORDINATOR, SINK]
            listen = ["--listen", f"0.0.0.0:{coordinator.port}"]
            # The nodes and the sink always restart, and wait for the next run. The coordinator
            # restarts only after a failure, because starting it starts a run.
            _write_unit(
                folder, "coordinator", ["coordinator", "scenario.toml", *listen], "on-failure"
            )
            sink = ["sink", *dial, "--listen", f"0.0.0.0:{SINK_PORT}"]
            if page:  # The sockets keep their keys. --insecure only lets the page leave loopback.
                sink.append(f"--web={page.host}:{page.port or WEB_PORT}")
                if not page.is_loopback:
                    sink.append("--insecure")
            _write_unit(folder, "sink", sink)
        plain = all(re.fullmatch(r"[a-z0-9_-]{1,60}", name) for name in ids)
        for node, name in zip(nodes, names, strict=True):
            own = [f"--id={name}", *dial, "--listen", f"0.0.0.0:{FIRST_NODE_PORT + node}"]
            _write_unit(folder, f"node-{name if plain else node}", ["node", "scenario.toml", *own])
        copy_keys(keys, folder / "keys", holders, known=all_holders(ids))
        is_whole = host == coordinator.host
        plugins = Plugins.named_by(scenario, ids if is_whole else names)
        _write_scenario(folder, scenario, names, is_whole, plugins)
    return [out / host for host in nodes_on]


def _write_unit(folder: Path, name: str, arguments: list[str], restart: str = "always") -> None:
    line = " ".join(map(_word, arguments))
    text = _UNIT.format(
        wait_s=DEPLOYED_WAIT_S, description=name, site=SITE, arguments=line, restart=restart
    )
    (folder / f"dsprt-{name}.service").write_text(text, encoding="utf-8")


def _word(argument: str) -> str:
    """Quote one argument so that systemd expands nothing in it."""
    if re.fullmatch(r"[\w.:=/-]+", argument):
        return argument
    escaped = re.sub(r"[%$]", r"\g<0>\g<0>", re.sub(r'["\\]', r"\\\g<0>", argument))
    return f'"{escaped}"'


def _write_scenario(
    folder: Path, scenario: Scenario, names: list[str], whole: bool, plugins: Plugins
) -> None:
    """Write a host's scenario.toml, and copy the files that it names into the host's folder.

    The coordinator's host gets the `whole` scenario. Any other gets only its own sensors.
    """
    files = _Files(folder)
    table: dict[str, Any] = (
        as_table(scenario.without_secrets())
        if whole
        else {"clock": as_table(scenario.clock), "nodes": {}}
    )
    if whole and scenario.network.file:
        if scenario.network.trace:
            del table["network"]["topology"]
        key = "trace" if scenario.network.trace else "topology"
        table["network"][key] = files.take(scenario.network.file)
    if whole and scenario.test.weights_file:
        table["test"]["weights"] = files.take(scenario.test.weights_file)
    if scenario.test.scheme in plugins.digests:
        table.setdefault("test", {"scheme": scenario.test.scheme})
    if scenario.watches_any_change:  # Such a model needs this rule.
        table.setdefault("test", {})["rule"] = scenario.test.rule
    if scenario.is_monitor and not whole:  # Its nodes need these to watch without the coordinator.
        test = as_table(scenario.test)
        own = {key: test[key] for key in _LONE_KEYS if key in test}
        table |= {"trials": 0, "seed": scenario.seed, "truth": scenario.truth}
        table["test"] = table.get("test", {}) | own
    if scenario.plugin_folder:
        table["plugin_folder"] = "plugins"
        for file in plugins.files:
            copy = folder / "plugins" / file.relative_to(scenario.plugin_folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)
    for name in names:
        sensor = as_table(scenario.sensor(name))
        table["nodes"][name] = sensor
        for section in (sensor["source"], sensor["action"]):
            files.take_all(section, name)
    if any(scenario.sensor(name).action.notify for name in names):  # Its addresses hold secrets.
        (folder / "scenario.toml").touch(mode=0o600)
    (folder / "scenario.toml").write_text(toml_text(table), encoding="utf-8")


class _Files:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._taken: dict[Path, str] = {}

    def take_all(self, section: dict[str, Any], name: str) -> None:
        for key in ("password_file", "ca_file"):
            if key in section:
                section[key] = self.take(Path(section[key]))
        path = Path(node_path(section.get("path", ""), name))
        if section.get("kind") == "replay" or ("call" in section and path.is_file()):
            section["path"] = self.take(path)
        elif "command" in section or "call" in section:
            module = section.get("call", "").partition(":")[0]
            for word in (*section.get("command", ()), module, f"{module}.py"):
                self._take_program(path, word)
            section["path"] = "."

    def take(self, path: Path) -> str:
        """Copy a file into the host's folder, and return the path that the host should use.

        A file that does not exist on this machine is assumed to be on the host already.
        """
        if path not in self._taken and path.is_file():
            self._taken[path] = f"files/{len(self._taken)}-{path.name}"
            (self._folder / "files").mkdir(exist_ok=True)
            shutil.copy(path, self._folder / self._taken[path])
        return self._taken.get(path, str(path))

    def _take_program(self, home: Path, word: str) -> None:
        relative = Path(word)
        is_inside = len(word) < 200 and not relative.is_absolute() and ".." not in relative.parts
        if is_inside and (home / relative).is_file():
            (self._folder / relative).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(home / relative, self._folder / relative)
