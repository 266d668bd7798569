import http.client
from contextlib import closing

import click
import msgspec

from dsprt.errors import EXIT_FAILED, EXIT_FINISHED
from dsprt.outputs.incidents.joining import describe
from dsprt_lab.commands.options import json_option
from dsprt_lab.status.schema import NetworkStatus
from dsprt_lab.status.wording import (
    SENSOR_HEADINGS,
    further_problems,
    remarks,
    sensor_rows,
    state_line,
)
from dsprt_lab.terminal.console import print_json, print_table, say
from dsprt_transport.addresses import WEB_PORT, Address, parse_address

_TIMEOUT_S = 8.0
_MAX_BYTES = 2**23
_INCIDENTS_SHOWN = 3


@click.command()
@click.argument("address", metavar="[HOST:PORT]", default="")
@json_option
def command(address: str, as_json: bool) -> int:
    """Ask a running network whether all is well. Its sink must have been started with --web.

    The exit status is 1 if a node, a link or a sensor is in trouble, or if nothing answers. An
    incident is no such trouble. The default address is this host, at port 7780.
    """
    host = address.removeprefix("http://").partition("/")[0]
    status = _ask(parse_address(f":{host}" if host.isdecimal() else host, WEB_PORT))
    if as_json:
        print_json(status)
    else:
        _show(status)
    return EXIT_FINISHED if status.ok else EXIT_FAILED


def _ask(address: Address) -> NetworkStatus:
    try:
        with closing(http.client.HTTPConnection(*address, timeout=_TIMEOUT_S)) as connection:
            connection.request("GET", "/health")
            return msgspec.json.decode(
                connection.getresponse().read(_MAX_BYTES), type=NetworkStatus
            )
    except OSError as error:
        problem = (
            f"Nothing answers at {address}: {error.strerror or error}. Has the sink got --web?"
        )
    except (msgspec.MsgspecError, http.client.HTTPException, UnicodeError):
        problem = f"What answers at {address} is no dsprt sink, or an older one."
    return NetworkStatus(state="unknown", problems=[problem])


def _show(status: NetworkStatus) -> None:
    say(state_line(status), "bold")
    if status.nodes:  # Those in trouble come first, since a long table is cut short.
        nodes = sorted(status.nodes, key=lambda node: node.health == "ok")
        print_table(SENSOR_HEADINGS, sensor_rows(nodes))
    for incident in status.earlier_incidents[-_INCIDENTS_SHOWN:][len(status.incidents) :]:
        say(f"In an earlier run: {describe(incident)}")
    for incident in status.incidents[-_INCIDENTS_SHOWN:]:
        say(describe(incident))
    for remark in remarks(status):
        say(remark)
    for problem in further_problems(status):
        say(f"Problem: {problem}", "red")
    for warning in status.warnings:
        say(f"Warning: {warning}", "yellow")
    if status.ok and not status.warnings:
        say("All nodes, links and sensors are well.", "green")
