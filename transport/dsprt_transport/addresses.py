"""Hosts and ports. ZeroMQ gets only numeric hosts, since its name look-ups block all sockets."""

import re
import socket
from typing import NamedTuple

from dsprt.errors import InputError
from dsprt.outputs.wire.parties import is_loopback

LOOPBACK = "127.0.0.1"
EVERYWHERE = "0.0.0.0"
COORDINATOR_PORT = 7770
SINK_PORT = 7771
WEB_PORT = 7780
FIRST_NODE_PORT = 7800
"""Deployments give node number i, counting from 0, this port plus i."""


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    def resolved(self) -> "Address":
        """With a numeric host. It may block. Raises InputError."""
        try:
            return Address(socket.gethostbyname(self.host), self.port)
        except (OSError, UnicodeError):
            raise InputError(f"The host name {self.host!r} is not known.") from None


def parse_address(text: str, default_port: int) -> Address:
    """HOST, HOST:PORT or :PORT. Raises InputError.

    >>> str(parse_address("pi.local", 7770)), str(parse_address(":80", 7770))
    ('pi.local:7770', '127.0.0.1:80')
    """
    match = re.fullmatch(r"(?:tcp://)?(\*|\w[\w.-]*|)(?::(\d{1,5}))?", text.strip(), re.ASCII)
    if not match or int(match[2] or 0) > 65535:
        raise InputError(f"{text!r} is not HOST or HOST:PORT, with a name or an IPv4 address.")
    host = {"": LOOPBACK, "*": EVERYWHERE}.get(match[1], match[1])
    return Address(host, int(match[2] or default_port))
