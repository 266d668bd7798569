"""Find the number in what a device says: bare, in a delimited field, or at a JSON path."""

import json
import math
import re
from typing import Any

from dsprt.inputs.recordings.cells import CellReader
from dsprt.inputs.scenario import SourceSpec
from dsprt_node.sources.device import IS_MISSING

MAX_MESSAGE_BYTES = 2**16
"""A longer message is refused, so that a device without newlines cannot fill the memory."""
_LINES_AT_ONCE = 16
"""Of a burst only the newest reading counts, so only its last lines are parsed."""
_SEPARATORS = {None: r"\s*[,;\t]\s*|\s+", "space": r"\s+", "tab": r"\t", "|": r"\|"}
_BARE_NAN = re.compile(r"(?<=[:,\[])\s*-?(nan|inf)(?=\s*[,}\]])")


class Parser:
    """Returns a message's reading, or why it has none.

    >>> Parser(SourceSpec(json="AM2301.Temperature"))(b'{"AM2301": {"Temperature": 21.5}}')
    21.5
    >>> Parser(SourceSpec(column=2))(b"17, 4.25, ok")
    4.25
    """

    def __init__(self, spec: SourceSpec) -> None:
        self._spec = spec
        self._number = CellReader([], spec.decimal or ".", spec.missing)
        separator = _SEPARATORS.get(spec.delimiter) or str(spec.delimiter)
        guessed = spec.decimal == "," and not spec.delimiter
        self._separator = re.compile(separator.replace(",", "") if guessed else separator)

    def __call__(self, message: bytes) -> float | str:
        if len(message) > MAX_MESSAGE_BYTES:
            return f"a message is longer than the limit, {MAX_MESSAGE_BYTES:,} bytes"
        spec = self._spec
        text = message.decode(errors="replace").strip()
        if spec.json:
            try:
                text = str(_at_path(json.loads(_BARE_NAN.sub("null", text)), spec.json))
            except (ValueError, RecursionError):
                return "a message is not JSON"
            except (LookupError, TypeError):
                return f"a message has nothing at {spec.json}"
        if spec.column:
            fields = self._separator.split(text)
            if len(fields) < int(spec.column):
                return f"a message has no field {spec.column}"
            text = fields[int(spec.column) - 1]
        value = self._number(text.strip())
        if not math.isnan(value):
            return value
        if spec.max_age and self._number.is_marked_missing(text.strip()):
            return f"{text[:30]!r} {IS_MISSING}"
        return f"{text[:30]!r} is not a number"


def _at_path(content: Any, path: str) -> Any:
    for key in re.findall(r"[^.\[\]]+", path.removeprefix("$")):
        content = content[key] if isinstance(content, dict) else [*content][int(key)]
    return content


class LineSplitter:
    """Whole lines from chunks of bytes, so that a pause in 23.5 never yields 23 and .5."""

    def __init__(self, skip_first: bool = False) -> None:
        self._rest = b""
        self._skipping = skip_first

    def feed(self, chunk: bytes) -> list[bytes]:
        *lines, self._rest = (self._rest + chunk).replace(b"\r", b"\n").split(b"\n")
        if self._skipping and lines:
            lines = lines[1:]
            self._skipping = False
        if len(self._rest) > MAX_MESSAGE_BYTES:
            lines = [*lines, self._rest]
            self._rest = b""
            self._skipping = True
        return [line for line in lines[-2 * _LINES_AT_ONCE :] if line.strip()]
