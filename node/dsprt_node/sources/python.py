"""Source `python`, and kinds that packages add: the user's code, in a process of its own.

There it can neither hold the node's interpreter lock nor crash the node.
"""

import json
import sys
from pathlib import Path

import msgspec

from dsprt.errors import InputError
from dsprt.inputs.scenario import SourceSpec
from dsprt.inputs.scenario.checks import SOURCE_PLUGINS, check_source_kind
from dsprt_node.sources.command import lines_of, running
from dsprt_node.sources.device import DriverOutput

_HOST = Path(__file__).with_name("python_host.py")


def readings(spec: SourceSpec) -> DriverOutput:
    call = spec.call or _plugin(spec.kind)
    path = Path(spec.path or ".").absolute()
    command = [sys.executable, "-P", str(_HOST), str(path), call]
    with running(command, str(path if path.is_dir() else path.parent)) as process:
        assert process.stdin
        process.stdin.write(msgspec.json.encode(spec.params) + b"\n")
        started = False
        for line in lines_of(process):
            answer = json.loads(line) if line else None
            if isinstance(answer, dict):
                raise InputError(f"source.call = {call!r}: {answer['mistake']}.")
            started |= bool(line)
            if started:
                yield answer
            if line:
                process.stdin.write(b"\n")


def _plugin(kind: str) -> str:
    from importlib.metadata import entry_points

    check_source_kind(kind)
    return entry_points(group=SOURCE_PLUGINS)[kind].value
