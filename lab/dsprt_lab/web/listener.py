"""The live page's listening socket, and the token that allows a browser to order faults.

Both are made before the sink starts, so that the page's address still works if the sink restarts.
"""

import errno
import os
import socket
from typing import NamedTuple

import click

from dsprt.common.extras import require
from dsprt.errors import InputError
from dsprt.outputs.wire.parties import is_loopback
from dsprt_transport.addresses import EVERYWHERE, LOOPBACK, WEB_PORT, Address
from dsprt_transport.socket_factory import cannot_listen


class WebListener(NamedTuple):
    fd: int
    token: str


def open_web_listener(address: Address | None, insecure: bool) -> WebListener | None:
    """Listen, and print the page's address. Raises InputError."""
    if address is None:
        return None
    require("web", "The live page")
    host, port = address.resolved()
    if not (is_loopback(host) or insecure):
        raise InputError(
            f"On {address.host}, the page and its token would travel unencrypted. Reach it through "
            "`ssh -L`, or give --insecure on a network that you trust."
        )
    try:
        listener = socket.create_server((host, port or WEB_PORT))
    except OSError as error:
        if port or error.errno != errno.EADDRINUSE:
            raise cannot_listen(Address(host, port), error.strerror, "--web") from None
        listener = socket.create_server((host, 0))
    shown = Address(LOOPBACK if host == EVERYWHERE else host, listener.getsockname()[1])
    web_listener = WebListener(listener.detach(), os.urandom(16).hex())
    click.echo(f"Live page: http://{shown}/?token={web_listener.token}", err=True)
    return web_listener
