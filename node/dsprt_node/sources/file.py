"""Source `file`: a number in a file that is opened afresh for each reading."""

from pathlib import Path

from dsprt.scenario import SourceSpec
from dsprt_node.sources.device import DriverOutput, polled
from dsprt_node.sources.text import MAX_MESSAGE_BYTES, Parser


def readings(spec: SourceSpec) -> DriverOutput:
    path, parse = Path(str(spec.path)), Parser(spec)
    return polled(lambda: parse(contents(path)))


def contents(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_MESSAGE_BYTES + 1)
