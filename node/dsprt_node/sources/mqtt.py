"""Source `mqtt`: one reading in each message on a topic."""

import time
from collections import deque

from dsprt.errors import InputError
from dsprt.scenario import SourceSpec
from dsprt_node.broker import TIMEOUT_S, Connection, connected
from dsprt_node.sources.device import IDLE_S, DriverOutput
from dsprt_node.sources.text import Parser

IF_SILENT = (
    "no message has come yet: check source.topic, and that the broker's ACL lets this client read "
    "it, since a broker may grant a subscription and then deny its messages"
)


def readings(spec: SourceSpec) -> DriverOutput:
    """At most once (QoS 0), and never a retained message: either could repeat a reading."""
    parse, messages = Parser(spec), deque[bytes | bytearray](maxlen=16)
    levels = str(spec.topic).split("/")
    if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
        raise InputError(f"source.topic = {spec.topic!r}: + and # must each fill a whole level.")
    with connected(spec) as (client, poll):
        client.on_message = lambda _, __, got: None if got.retain else messages.append(got.payload)
        _subscribe((client, poll), str(spec.topic))
        while True:
            poll(IDLE_S)
            yield None
            while messages:
                yield parse(bytes(messages.popleft()))


def _subscribe(connection: Connection, topic: str) -> None:
    """Wait until the broker grants it. Raises OSError."""
    (client, poll), answers = connection, []
    client.on_subscribe = lambda _, __, ___, reasons, ____: answers.extend(reasons)
    client.subscribe(topic)
    until_s = time.monotonic() + TIMEOUT_S
    while not answers:
        if time.monotonic() > until_s:
            raise TimeoutError(f"the broker does not answer the subscription to {topic}")
        try:
            poll(IDLE_S)
        except ConnectionError as error:
            hint = "which is how some brokers refuse one"
            raise ConnectionError(f"{error} on the subscription to {topic}, {hint}") from None
    if answers[0].is_failure:
        raise PermissionError(f"the broker refused the subscription to {topic}: check its ACL")
