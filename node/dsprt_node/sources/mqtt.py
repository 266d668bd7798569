"""Source `mqtt`: one reading in each message on a topic."""

from collections import deque
from typing import Any

from dsprt.errors import InputError
from dsprt.inputs.scenario import SourceSpec
from dsprt_node.broker import Connection, connected
from dsprt_node.sources.device import IDLE_S, DriverOutput
from dsprt_node.sources.text import Parser

IF_SILENT = (
    "no message has come yet: check source.topic, and that the broker's ACL lets this client read "
    "it, since a broker may grant a subscription and then deny its messages"
)
_MESSAGES_KEPT = 16
"""Of a burst only the newest reading counts, so only its last messages are parsed."""


def readings(spec: SourceSpec) -> DriverOutput:
    """At most once (QoS 0), and never a retained message: either could repeat a reading."""
    parse = Parser(spec)
    messages: deque[bytes | bytearray] = deque(maxlen=_MESSAGES_KEPT)
    levels = str(spec.topic).split("/")
    if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
        raise InputError(f"source.topic = {spec.topic!r}: + and # must each fill a whole level.")

    def on_message(_client: object, _userdata: object, message: Any) -> None:
        if not message.retain:
            messages.append(message.payload)

    with connected(spec) as connection:
        connection.client.on_message = on_message
        _subscribe(connection, str(spec.topic))
        while True:
            connection.poll(IDLE_S)
            yield None
            while messages:
                yield parse(bytes(messages.popleft()))


def _subscribe(connection: Connection, topic: str) -> None:
    """Wait until the broker grants it. Raises OSError."""
    answers: list[Any] = []
    connection.client.on_subscribe = lambda _, __, ___, reasons, ____: answers.extend(reasons)
    connection.client.subscribe(topic)
    try:
        connection.wait_for(answers, f"the broker does not answer the subscription to {topic}")
    except ConnectionError as error:
        hint = "which is how some brokers refuse one"
        raise ConnectionError(f"{error} on the subscription to {topic}, {hint}") from None
    if answers[0].is_failure:
        raise PermissionError(f"the broker refused the subscription to {topic}: check its ACL")
