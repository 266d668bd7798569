"""Flags that say where daemons and the live page listen."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from dsprt.outputs.wire.control import WAIT_S
from dsprt_lab.commands.options import CommandFunction, RangedOption, stacked
from dsprt_transport.addresses import COORDINATOR_PORT, WEB_PORT, Address, parse_address
from dsprt_transport.options import Options

web_option = click.option(
    "--web",
    is_flag=False,
    flag_value="",
    metavar="[HOST:PORT]",
    help=f"Serve the live page, by default on loopback at port {WEB_PORT} or a free one.",
)


def network_options(default_port: int, dials: bool) -> Callable[[CommandFunction], CommandFunction]:
    """Add the flags for where a daemon listens, and pass them to the command as `options`.

    A daemon that `dials` the coordinator also gets --coordinator and --advertise.
    """

    def decorate(command: CommandFunction) -> CommandFunction:
        @wraps(command)
        def with_options(
            listen: str, keys: str | None, insecure: bool, wait: float, **values: Any
        ) -> Any:
            advertise = values.pop("advertise", None)
            options = Options(
                coordinator=parse_address(values.pop("coordinator", ""), COORDINATOR_PORT),
                listen=parse_address(listen, default_port),
                advertise=parse_address(advertise, 0) if advertise else None,
                keys=keys,
                insecure=insecure,
                wait_s=wait,
            )
            return command(options=options, **values)

        where = f"loopback, port {default_port}" if default_port else "loopback, any free port"
        host = "HOST[:PORT]"
        dialling = [
            click.option(
                "--coordinator",
                metavar=host,
                default="",
                help="Where the coordinator is. Default: this host.",
            ),
            click.option("--advertise", metavar=host, help="Where others should reach this one."),
        ]
        listening = [
            click.option(
                "--listen",
                metavar=host,
                default="",
                help=f"Where daemons take connections. Default: {where}.",
            ),
            click.option("--keys", metavar="DIR", help="Lock every socket with these keys."),
            click.option("--insecure", is_flag=True, help="Listen beyond loopback without keys."),
            click.option(
                "--wait",
                cls=RangedOption,
                type=click.FloatRange(0.1, 10**9),
                default=WAIT_S,
                metavar="SECONDS",
                help=f"How long an experiment waits for the other daemons. Default: {WAIT_S:g}.",
            ),
        ]
        return stacked(with_options, [*(dialling if dials else []), *listening])

    return decorate


def web_address(web: str | None) -> Address | None:
    """The address from --web. Port 0 means the default port, or a free one if that is taken."""
    return None if web is None else parse_address(f":{web}" if web.isdecimal() else web, 0)
