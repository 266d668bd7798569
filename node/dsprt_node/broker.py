"""A connection to an MQTT broker, for sources and actions alike."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dsprt.scenario import ActionSpec, SourceSpec
from dsprt.text import read_text
from dsprt_transport.addresses import parse_address

if TYPE_CHECKING:
    from paho.mqtt.client import Client

TIMEOUT_S = 5
_PORT = 1883


@contextmanager
def connected(spec: SourceSpec | ActionSpec) -> Iterator[tuple[Client, Callable[[float], None]]]:
    """The client, and a function that turns its loop once, or raises ConnectionError.

    The caller turns the loop itself, since an error would end paho's own thread silently.
    """
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion

    address = parse_address(str(spec.broker).removeprefix("mqtt://"), _PORT)
    client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
    if spec.username:
        password = spec.password_file and read_text(Path(spec.password_file), 2**20).rstrip("\n")
        client.username_pw_set(spec.username, password)
    verdicts: list[str] = []
    client.on_connect = lambda _, __, ___, reason, ____: verdicts.append(str(reason))

    def turn(timeout_s: float) -> None:
        if client.loop(timeout_s):
            refusal = next((verdict for verdict in verdicts if verdict != "Success"), None)
            raise ConnectionError(f"the broker at {address}: {refusal or 'connection lost'}")

    try:
        client.connect(address.host, address.port, keepalive=TIMEOUT_S)
    except OSError as error:
        raise ConnectionError(f"the broker at {address}: {error.strerror or error}") from None
    try:
        until_s = time.monotonic() + TIMEOUT_S
        while not client.is_connected():
            turn(0.2)
            if time.monotonic() > until_s:
                raise ConnectionError(f"the broker at {address} does not answer")
        yield client, turn
    finally:
        client.disconnect()
