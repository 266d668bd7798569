"""A Compose file with one container for each daemon. It suits Compose 1.29 and 2 alike."""

import json
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import Scenario, Sensor
from dsprt.inputs.scenario.writing import toml_key, toml_value
from dsprt.inputs.text.spelling import node_path
from dsprt_lab.deploy import DEPLOYED_WAIT_S
from dsprt_lab.deploy.access import ContainerAccess
from dsprt_node.state_files import STATE_FOLDER
from dsprt_transport.addresses import COORDINATOR_PORT, WEB_PORT

_EXPERIMENT_HEAD = """\
# Written by `dsprt deploy compose`. Run it with:
#
#     docker compose up --build --exit-code-from sink
#
# That command ends the run as soon as any container exits. To have a daemon that dies restarted:
#
#     DSPRT_RESTART=on-failure docker compose up --build --detach
#"""
_MONITOR_HEAD = """\
# Written by `dsprt deploy compose`. Start it with:
#
#     docker compose up --build --detach
#
# It then runs until `docker compose down`, also after a reboot.
#"""
_COMMON = """\
# DSPRT_SCHEME switches the scheme, and DSPRT_ARGS adds to the coordinator's arguments. The network
# is private and no ZeroMQ port is published, so the daemons need no keys.

x-daemon: &daemon
  build: {context}
  init: true
  restart: "${{DSPRT_RESTART:-{restart}}}"
  environment: {{LG_WD: /tmp}}  # Importing lgpio makes files there, and mounts are read-only.
  logging: {{driver: json-file, options: {{max-size: 5m, max-file: "2"}}}}

volumes:
  runs:"""
_OPEN = "--listen 0.0.0.0 --insecure"


def compose_file(
    scenario: Scenario,
    ids: Sequence[str],
    file: Path | None,
    sets: Sequence[str],
    context: str,
    devices: Mapping[str, Sequence[Path]],
) -> tuple[str, list[str]]:
    """The text, and notes for the user.

    `file` and `sets` give the scenario. `devices` are those that each node's own programs open.
    """
    own = [file] if file else []
    if scenario.plugin_folder:  # Containers start in another folder.
        sets = [*sets, f"plugin_folder={toml_value(scenario.plugin_folder)}"]
    given = _arguments([*map(str, own), *(f"--set={setting}" for setting in sets)])
    # A monitor on a recording comes to an end, and must not start over.
    is_endless = scenario.is_monitor and all(
        scenario.sensor(name).source.kind != "replay" for name in ids
    )
    restart = "unless-stopped" if is_endless else "no"
    lines = [
        _MONITOR_HEAD if is_endless else _EXPERIMENT_HEAD,
        _COMMON.format(context=_quoted(_escaped(context)), restart=restart),
        *(["  state:"] if scenario.is_monitor else []),
        "\nservices:",
    ]
    notes = []
    named = [
        scenario.network.file,
        scenario.test.weights_file,
        *Plugins.named_by(scenario, ids).files,
    ]
    lines += _service(
        "coordinator",
        f"coordinator{given} {_OPEN} --scheme=${{DSPRT_SCHEME:-}} ${{DSPRT_ARGS:-}}",
        _reading([*own, *filter(None, named)]),
    )
    dial = f"--coordinator coordinator:{COORDINATOR_PORT} --wait {DEPLOYED_WAIT_S} {_OPEN}"
    lines += _service("sink", f"sink {dial} --web 0.0.0.0:{WEB_PORT}", ContainerAccess())
    lines += [
        '    volumes: ["runs:/home/dsprt/runs"]',
        f'    ports: ["127.0.0.1:${{DSPRT_WEB_PORT:-{WEB_PORT}}}:{WEB_PORT}"]',
    ]
    plain = all(re.fullmatch(r"[a-z0-9]{1,30}", name) for name in ids)
    for node, name in enumerate(ids):
        access = _reading([*own, *Plugins.named_by(scenario, [name]).files])
        settings = _add_sensor(access, scenario.sensor(name), name)
        access.volumes = [f"state:/home/dsprt/{STATE_FOLDER}"] if scenario.is_monitor else []
        for device in devices.get(name, ()):
            access.add_device(device)
        command = f"node{given}{_arguments(settings)} --id={_escaped(shlex.quote(name))} {dial}"
        lines += _service(f"node-{name if plain else node}", command, access)
        notes += access.notes
    return "\n".join(lines) + "\n", list(dict.fromkeys(notes))


def _reading(files: list[Path]) -> ContainerAccess:
    access = ContainerAccess()
    for file in files:
        access.add_fixed(file)
    return access


def _add_sensor(access: ContainerAccess, sensor: Sensor, name: str) -> list[str]:
    """Returns the arguments that tell the node where its source is in the container."""
    source = sensor.source
    for key, addresses in (
        ("source.broker", [source.broker]),
        ("action.broker", [sensor.action.broker]),
        ("action.notify", sensor.action.notify or []),
    ):
        for address in filter(None, addresses):
            access.add_address(key, address)
    paths = [sensor.action.path, sensor.action.password_file, source.password_file]
    paths += [sensor.action.ca_file, source.ca_file]
    if source.kind not in ("file", "serial"):
        paths.append(source.path)
    for path in filter(None, paths):
        access.add_fixed(Path(node_path(path, name)))
    values: dict[str, object] = {}
    if source.kind == "file":
        values["path"] = str(access.add_changing(Path(str(source.path))))
    elif source.kind == "serial":
        device = Path(str(source.path))
        access.add_device(device)
        values["path"] = str(device)
    elif source.kind == "replay" and source.time:  # It sees no other node's recording.
        values = {"start": source.start, "end": source.end}
    node = toml_key(name).replace("=", "\\u003D")  # A setting is split at its first equals sign.
    return [f"--set=nodes.{node}.source.{key}={toml_value(value)}" for key, value in values.items()]


def _service(name: str, command: str, access: ContainerAccess) -> Iterator[str]:
    yield f"  {name}:"
    yield "    <<: *daemon"
    yield f"    command: {_quoted(command)}"
    if access.mounts or access.volumes:
        yield "    volumes:"
    yield from (f"      - {_quoted(volume)}" for volume in access.volumes)
    for paths in access.mounts.items():
        target, source = (_quoted(_escaped(str(path))) for path in paths)
        yield f"      - {{type: bind, source: {source}, target: {target}, read_only: true}}"
    for key, items in (
        ("devices", [f"{device}:{device}" for device in access.devices]),
        ("device_cgroup_rules", access.device_rules),
        ("group_add", access.groups),
    ):
        quoted = [_quoted(_escaped(item)) for item in dict.fromkeys(items)]
        if quoted:
            yield f"    {key}: [{', '.join(quoted)}]"


def _arguments(words: list[str]) -> str:
    return "".join(f" {_escaped(shlex.quote(word))}" for word in words)


def _escaped(text: str) -> str:
    """Compose would fill in a variable after a single $."""
    return text.replace("$", "$$")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
