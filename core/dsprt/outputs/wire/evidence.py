"""The one message that neighbours exchange.

It is msgpack like the others, but msgspec decodes and checks it in one pass, which is faster.
"""

from typing import Annotated, Generic, TypeVar

from msgspec import Meta, Struct, msgpack

from dsprt.limits import MAX_Q
from dsprt.outputs.wire.codec import VERSION, Number, Seconds
from dsprt.outputs.wire.control import Bulletin
from dsprt.pipeline.schemes.definition import Count

Payload = TypeVar("Payload")

DROPPED = 1
"""Stands in for a message that an injected fault took, so that nobody waits for it."""
BEACON = 2
"""A sign of life, which repeats the position of the last message sent."""
CATCH_UP = 4
"""The sender went on without the receiver, which should skip to the sender's slot."""
AWAY = 8
"""With DROPPED: the scenario's own network has no link here now, or its trace lost the message."""


class Evidence(Struct, Generic[Payload], array_like=True, gc=False):
    version: Annotated[int, Meta(ge=VERSION, le=VERSION)]
    run: Count
    sender: Count
    receiver: Count
    """`sender` and `receiver` are lives. A life is the number of one process of one node."""
    trial: Number
    slot: Number
    sub_round: Annotated[int, Meta(ge=0, le=MAX_Q)]
    flags: Count
    payload: Payload | None
    sent_s: Seconds | None
    """The sender's own clock, in the frames that measure latency."""
    echo_s: Seconds | None
    """The last `sent_s` that the sender got from the receiver, plus the time since it arrived.

    The receiver subtracts this from its own clock to get the time of a round trip.
    """
    bulletin: Bulletin | None = None
    """In a monitor's beacon, while some node is out of the coordinator's reach."""
    level: float | None = None
    """In a slot's first sub-round: what the sender's learned model tells its neighbours."""


def position(trial: int, slot: int, sub_round: int) -> int:
    """One number that orders all the sub-rounds of a run."""
    return trial << 48 | slot << 7 | sub_round


def frame_bytes(payload: object) -> int:
    """The size of a frame with this payload, early in a paced run."""
    return len(msgpack.encode((VERSION, 2**46, 0, 1, 1, 1, 1, 0, payload, 0.0, 0.0)))
