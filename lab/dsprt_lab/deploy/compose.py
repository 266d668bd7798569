"""A Compose file with one container for each daemon. It suits Compose 1.29 and 2 alike."""

import json
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from dsprt.graphs import is_generated
from dsprt.scenario import Scenario
from dsprt_transport.addresses import COORDINATOR_PORT, WEB_PORT

_HEAD = """\
# Written by `dsprt deploy compose`. Run it with:
#
#     docker compose up --build --exit-code-from sink
#
# DSPRT_SCHEME switches the scheme, and DSPRT_ARGS adds to the coordinator's arguments. The network
# is private and no ZeroMQ port is published, so the daemons need no keys.

x-daemon: &daemon
  build: {context}
  init: true

volumes:
  runs:

services:"""
_OPEN = "--listen 0.0.0.0 --insecure"


def compose_file(
    scenario: Scenario, ids: Sequence[str], file: Path | None, sets: Sequence[str], context: str
) -> str:
    """`file` and `sets` give the scenario. What it names is mounted at the same path."""
    own, topology = [file] if file else [], scenario.network.topology
    words = [*map(str, own), *(f"--set={setting}" for setting in sets)]
    given = "".join(f" {_escaped(shlex.quote(word))}" for word in words)
    lines = [_HEAD.format(context=_quoted(_escaped(context)))]
    lines += _service(
        "coordinator",
        f"coordinator{given} {_OPEN} --scheme=${{DSPRT_SCHEME:-}} ${{DSPRT_ARGS:-}}",
        [*own, *([] if is_generated(topology) else [Path(topology)])],
    )
    dial = f"--coordinator coordinator:{COORDINATOR_PORT} {_OPEN}"
    lines += _service("sink", f"sink {dial} --web 0.0.0.0:{WEB_PORT}", [])
    lines += [
        '    volumes: ["runs:/home/dsprt/runs"]',
        f'    ports: ["127.0.0.1:${{DSPRT_WEB_PORT:-{WEB_PORT}}}:{WEB_PORT}"]',
    ]
    plain = all(re.fullmatch(r"[a-z0-9]{1,30}", name) for name in ids)
    for node, name in enumerate(ids):
        sensor = scenario.sensor(name)
        is_port = sensor.source.kind == "serial"
        paths = [sensor.action.path, sensor.action.password_file, sensor.source.password_file]
        paths += [] if is_port else [sensor.source.path]
        named = [Path(path.replace("{node}", name)) for path in paths if path]
        command = f"node{given} --id={_escaped(shlex.quote(name))} {dial}"
        lines += _service(f"node-{name if plain else node}", command, [*own, *named])
        if is_port:
            lines.append(f"    devices: [{_quoted(_escaped(str(sensor.source.path)))}]")
    return "\n".join(lines) + "\n"


def _service(name: str, command: str, mounts: list[Path]) -> Iterator[str]:
    yield f"  {name}:"
    yield "    <<: *daemon"
    yield f"    command: {_quoted(command)}"
    if mounts := [path for path in dict.fromkeys(mounts) if not path.is_relative_to("/sys")]:
        yield "    volumes:"
    for path in (_quoted(_escaped(str(path))) for path in mounts):
        yield f"      - {{type: bind, source: {path}, target: {path}, read_only: true}}"


def _escaped(text: str) -> str:
    """Compose would fill in a variable after a single $."""
    return text.replace("$", "$$")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
