"""Frames to messages and back. Whatever a peer sends, the only error is ProtocolError."""

from functools import cache
from typing import Annotated, Any

import msgpack
import msgspec
from msgspec import Meta

from dsprt.errors import ProtocolError
from dsprt.limits import ENDLESS, MAX_NODES

VERSION = 1
MAX_FRAME_BYTES = 2**20
MAX_PLAN_BYTES = 2**24
"""The limit for frames from the coordinator, one of which holds the whole plan."""
MAX_TEXT_CHARS = 2000

Number = Annotated[int, Meta(ge=0, le=ENDLESS)]
"""A trial, a slot or a row."""
NodeIndex = Annotated[int, Meta(ge=0, lt=MAX_NODES)]
Seconds = Annotated[float, Meta(ge=-1e12, le=1e12)]
ShortText = Annotated[str, Meta(max_length=MAX_TEXT_CHARS)]


class VersionError(ProtocolError):
    """The frame belongs to another version of the protocol."""


def encode(message: msgspec.Struct) -> bytes:
    frame: bytes = msgpack.packb((VERSION, msgspec.to_builtins(message)))
    return frame


def decode(frame: bytes, expected: Any, max_bytes: int = MAX_FRAME_BYTES) -> Any:
    """The message in a frame. `expected` is its type, or a union of types."""
    items = unpack(frame, max_bytes)
    try:
        return msgspec.convert(items, _envelope(expected)).message
    except (msgspec.ValidationError, RecursionError, OverflowError) as error:
        raise ProtocolError(f"a message is malformed: {str(error)[:200]!r}") from None


def unpack(frame: bytes, max_bytes: int = MAX_FRAME_BYTES) -> tuple[Any, ...]:
    """Every frame is an array that starts with the version."""
    if len(frame) > max_bytes:
        raise ProtocolError(f"a frame of {len(frame):,} bytes is above the limit, {max_bytes:,}")
    try:
        items = msgpack.unpackb(frame, use_list=False)
    except Exception:  # msgpack documents that decoding may raise any kind.
        raise ProtocolError("a frame is not msgpack") from None
    if type(items) is not tuple or not items or type(items[0]) is not int:
        raise ProtocolError("a frame does not start with a version")
    if items[0] != VERSION:
        raise VersionError(f"a frame is of protocol version {items[0]}, not {VERSION}")
    return items


@cache
def _envelope(expected: Any) -> Any:
    """msgspec studies a struct once, but a bare union at every call: ten times the work."""
    return msgspec.defstruct("Envelope", [("version", int), ("message", expected)], array_like=True)
