"""Source `mqtt`: one reading in each message on a topic."""

from collections import deque

from dsprt.errors import InputError
from dsprt.scenario import SourceSpec
from dsprt_node.broker import connected
from dsprt_node.sources.feed import IDLE_S, Readings
from dsprt_node.sources.text import Parser


def readings(spec: SourceSpec) -> Readings:
    """At most once (QoS 0), and never a retained message: either could repeat a reading."""
    parse, messages = Parser(spec), deque[bytes | bytearray](maxlen=16)
    levels = str(spec.topic).split("/")
    if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
        raise InputError(f"source.topic = {spec.topic!r}: + and # must each fill a whole level.")
    with connected(spec) as (client, turn):
        client.on_message = lambda _, __, got: None if got.retain else messages.append(got.payload)
        client.subscribe(str(spec.topic))
        while True:
            turn(IDLE_S)
            yield None
            while messages:
                yield parse(bytes(messages.popleft()))
