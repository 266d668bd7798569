"""A connection to an MQTT broker, for sources and actions alike."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dsprt.errors import InputError
from dsprt.inputs.scenario import ActionSpec, SourceSpec
from dsprt.inputs.text.encodings import read_text
from dsprt_transport.addresses import parse_address

if TYPE_CHECKING:
    from ssl import SSLContext

    from paho.mqtt.client import Client

TIMEOUT_S = 5
"""How long the broker may take to answer. It is also MQTT's keep-alive time."""
_POLL_S = 0.2
"""The longest single wait on the connection, between two checks of that time."""
_PORT, _TLS_PORT = 1883, 8883
_MAX_PASSWORD_FILE_BYTES = 2**20


class Connection(NamedTuple):
    client: Client
    poll: Callable[[float], None]
    """Runs the client's network loop once, for up to that long. Raises ConnectionError."""

    def wait_for(self, answers: list[Any], complaint: str) -> None:
        """Poll until a callback has added an answer. Raises OSError."""
        until_s = time.monotonic() + TIMEOUT_S
        while not answers:
            if time.monotonic() > until_s:
                raise TimeoutError(complaint)
            self.poll(_POLL_S)


class _HandshakeError(ConnectionError):
    """The broker was reached, but may not speak this version of MQTT."""


@contextmanager
def connected(
    spec: SourceSpec | ActionSpec, will: tuple[str, str] | None = None
) -> Iterator[Connection]:
    """Connect to the broker. The caller must keep calling the connection's poll function.

    paho's own thread is not used, because an error would end it silently. An action tries MQTT 5
    first, because only that version reports a refused message. `will` is a topic and a text, which
    the broker publishes and retains if the connection breaks.
    """
    with ExitStack() as stack:
        connection = None
        if isinstance(spec, ActionSpec):
            with suppress(_HandshakeError):
                connection = stack.enter_context(_session(spec, will, is_version_5=True))
        yield connection or stack.enter_context(_session(spec, will, is_version_5=False))


@contextmanager
def _session(
    spec: SourceSpec | ActionSpec, will: tuple[str, str] | None, is_version_5: bool
) -> Iterator[Connection]:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion

    has_tls = bool(spec.ca_file) or str(spec.broker).startswith("mqtts://")
    host = str(spec.broker).removeprefix("mqtt://").removeprefix("mqtts://")
    address = parse_address(host, _TLS_PORT if has_tls else _PORT)
    broker = f"the broker at {address}"
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id=_id_with_will() if will else _new_id(),
        protocol=MQTTProtocolVersion.MQTTv5 if is_version_5 else MQTTProtocolVersion.MQTTv311,
        reconnect_on_failure=False,
    )
    if spec.username:
        file = spec.password_file
        password = file and read_text(Path(file), _MAX_PASSWORD_FILE_BYTES).rstrip("\n")
        client.username_pw_set(spec.username, password)
    if has_tls:
        client.tls_set_context(_tls_context(spec.ca_file))
    if will:
        client.will_set(*will, qos=1, retain=True)
    answers: list[str] = []
    client.on_connect = lambda _, __, ___, reason, ____: answers.append(str(reason))

    def poll(timeout_s: float) -> None:
        if client.loop(timeout_s):
            raise ConnectionError(f"{broker}: connection lost")

    def await_acceptance() -> None:
        until_s = time.monotonic() + TIMEOUT_S
        status = MQTTErrorCode.MQTT_ERR_SUCCESS
        while not (answers or status):
            if time.monotonic() > until_s:
                raise ConnectionError(f"{broker} does not answer")
            try:
                status = client.loop(_POLL_S)
            except Exception:  # paho raises many kinds of error on an answer that it cannot parse.
                status = MQTTErrorCode.MQTT_ERR_PROTOCOL
        if status == MQTTErrorCode.MQTT_ERR_PROTOCOL and not answers:
            raise _HandshakeError(f"{broker} refused the connection: it does not speak MQTT 3.1.1")
        if not answers:
            hint = "it may be full"
            if not has_tls:
                hint += ", or need TLS: write the broker as mqtts://HOST"
            raise _HandshakeError(f"{broker} closed the connection without an answer: {hint}")
        if answers[0] != "Success":
            kind = _HandshakeError if "protocol" in answers[0].lower() else ConnectionError
            raise kind(f"{broker} refused the connection: {answers[0]}")

    try:
        client.connect(address.host, address.port, keepalive=TIMEOUT_S)
    except OSError as error:
        raise ConnectionError(f"{broker}: {error.strerror or error}") from None
    try:
        await_acceptance()
        yield Connection(client, poll)
    except Exception:
        socket = client.socket()
        if will and socket:
            socket.close()  # Without a goodbye, so that the broker publishes the will.
        raise
    finally:
        with suppress(OSError, ValueError):
            client.disconnect()


def _new_id() -> str:
    """Every broker must take 23 letters and digits. Two clients with one id evict each other."""
    return f"dsprt{os.urandom(9).hex()}"


_id_with_will = cache(_new_id)
"""A new connection must evict a broken one, or that one's will could come after "online"."""


def _tls_context(ca_file: str | None) -> SSLContext:
    """It checks the broker's certificate and name, by `ca_file` or the system's authorities."""
    import ssl

    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        why = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"ca_file {ca_file} cannot be used: {why}.") from None
    if ca_file:
        # Python 3.13 refuses an authority without a key usage, as Mosquitto's manual makes one.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
