"""Source `serial`: one reading on each line from a serial port."""

import time

from dsprt.inputs.scenario import SourceSpec
from dsprt_node.sources.device import IDLE_S, DriverOutput
from dsprt_node.sources.serial_lock import reserved
from dsprt_node.sources.text import LineSplitter, Parser

IF_SILENT = "no whole line has come yet: check source.baud, and that a newline ends each reading"
_BAUD = 9600
_GATHER_S = 0.002
"""A pause after each read, so that bytes come in chunks and cost little."""


def readings(spec: SourceSpec) -> DriverOutput:
    """Any error closes the port: held open, a replugged device would get another name."""
    import serial

    parse = Parser(spec)
    lines = LineSplitter(skip_first=True)  # The first line may lack its start.
    with (
        reserved(str(spec.path)) as keep_others_out,
        serial.Serial(spec.path, spec.baud or _BAUD, timeout=IDLE_S) as port,
    ):
        keep_others_out()
        while True:
            yield None
            yield from map(parse, lines.feed(port.read(port.in_waiting or 1)))
            time.sleep(_GATHER_S)
