"""Flags that several commands share."""

import os
from collections.abc import Callable, Collection
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple

import click

from dsprt.errors import EXIT_BAD_INPUT, EXIT_FAILED, InputError, RunError
from dsprt.scenario import Scenario, load
from dsprt.scenario.overrides import parse_setting, parse_value
from dsprt.wire.control import WAIT_S, Dismiss
from dsprt_transport.addresses import COORDINATOR_PORT, WEB_PORT, Address, parse_address
from dsprt_transport.options import Options

Command = Callable[..., Any]
FilePath = click.Path(path_type=Path)

_KEY_FLAGS = {
    "--topology": (
        "network.topology",
        "GRAPH",
        "ring:N,M (N nodes, each linked to M on either side), line:N, star:N, complete:N, "
        "grid:R,C, small-world:N,M, or a graph file.",
    ),
    "--scheme": (
        "test.scheme",
        "NAME",
        "ca (consensus), sd (relay every sample), tree (relay along a tree), local (neighbours' "
        "samples only) or central (link all).",
    ),
    "-q": ("test.q", "N", "Exchanges in each slot."),
    "--alpha": ("test.alpha", "RATE", "The false-alarm rate to keep to."),
    "--beta": ("test.beta", "RATE", "The miss rate to keep to."),
    "--trials": ("trials", "N", "0 lasts as long as the recording or, live, until Ctrl-C."),
    "--truth": ("truth", "h0|h1", "What synthetic sources draw from."),
    "--seed": ("seed", "N", "Fixes the samples and the faults."),
}


class Ranged(click.Option):
    """A number whose range is named when it is broken, and does not clutter the help."""

    def get_help_extra(self, ctx: click.Context) -> click.types.OptionHelpExtra:
        return {}


set_option = click.option(
    "--set",
    "sets",
    multiple=True,
    metavar="KEY=VALUE",
    help="Set any scenario key. Repeatable. `dsprt init` shows keys and defaults.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
trace_option = click.option("--trace", is_flag=True, help="Keep every slot's statistics.")
workers_option = click.option(
    "--workers",
    cls=Ranged,
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Threads. Default: all cores.",
)
web_option = click.option(
    "--web",
    is_flag=False,
    flag_value="",
    metavar="[HOST:PORT]",
    help=f"Serve the live page, by default on loopback at port {WEB_PORT} or a free one.",
)


def out_option(more: str) -> Callable[[Command], Command]:
    return click.option("--out", type=FilePath, metavar="DIR", help=f"A new or empty folder{more}")


class Given(NamedTuple):
    """A scenario as the command line gives it."""

    file: Path | None
    settings: dict[str, Any]

    def load(self) -> Scenario:
        return load(self.file, self.settings)

    def with_absolute_paths(self) -> dict[str, Any]:
        """The settings, fit for a process that starts in another folder."""
        settings = dict(self.settings)
        for key, value in self.settings.items():
            may_be_path = key.endswith(("path", "topology", "password_file"))
            if may_be_path and os.path.exists(str(value)):  # noqa: PTH110
                settings[key] = str(Path(value).absolute())
        return settings


def _stacked(command: Command, decorators: list[Callable[[Command], Command]]) -> Command:
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def setting_options(command: Command, only: Collection[str] = _KEY_FLAGS) -> Command:
    """--set and the common keys' flags, passed on as `settings`."""
    offered = {flag: _KEY_FLAGS[flag] for flag in only}

    @wraps(command)
    def with_settings(sets: list[str], **values: Any) -> Any:
        settings = dict(map(parse_setting, sets))
        for flag, (key, *_) in offered.items():
            if text := values.pop(flag.lstrip("-")):  # Compose passes an unset variable as "".
                settings[key] = text if flag == "--topology" else parse_value(text)
        return command(settings=settings, **values)

    flags = [click.option(flag, metavar=of[1], help=of[2]) for flag, of in offered.items()]
    return _stacked(with_settings, [*flags, set_option])


def scenario_options(command: Command, only: Collection[str] = _KEY_FLAGS) -> Command:
    """[SCENARIO] with its settings, passed on as `given`."""

    @wraps(command)
    def with_given(scenario: Path | None, settings: dict[str, Any], **values: Any) -> Any:
        return command(given=Given(scenario, settings), **values)

    argument = click.argument("scenario", required=False, type=FilePath)
    return _stacked(with_given, [argument, partial(setting_options, only=only)])


graph_options = partial(scenario_options, only=["--topology"])
"""For a command that needs nothing of a scenario but its nodes."""


def network_options(default_port: int, dials: bool) -> Callable[[Command], Command]:
    """How a daemon listens, and whom it `dials`, passed on as `options`."""

    def decorate(command: Command) -> Command:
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
        host, wait = "HOST[:PORT]", click.FloatRange(0.1, 10**9)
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
                cls=Ranged,
                type=wait,
                default=WAIT_S,
                metavar="SECONDS",
                help=f"How long to wait for the other daemons. Default: {WAIT_S:g}.",
            ),
        ]
        return _stacked(with_options, [*(dialling if dials else []), *listening])

    return decorate


def web_address(web: str | None) -> Address | None:
    """Port 0 stands for the usual port, or any other if that is taken."""
    return None if web is None else parse_address(f":{web}" if web.isdecimal() else web, 0)


def exit_status_of(dismissal: Dismiss) -> int:
    """Raises the error that a daemon ended with."""
    if dismissal.exit_status == EXIT_BAD_INPUT:
        raise InputError(dismissal.reason)
    if dismissal.exit_status == EXIT_FAILED:
        raise RunError(dismissal.reason)
    return dismissal.exit_status
