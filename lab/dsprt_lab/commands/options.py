"""Flags that several commands share."""

import os
from collections.abc import Callable, Collection
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple

import click

from dsprt.errors import printable
from dsprt.inputs.scenario import Scenario, load
from dsprt.inputs.scenario.overrides import parse_setting, parse_value

CommandFunction = Callable[..., Any]
FilePath = click.Path(path_type=Path)

_KEY_FLAGS = {
    "--topology": (
        "network.topology",
        "GRAPH",
        "ring:N,M (N nodes, each linked to M on either side), line:N, star:N, complete:N, "
        "grid:R,C, small-world:N,M, geometric:N,RADIUS, or a graph file.",
    ),
    "--scheme": (
        "test.scheme",
        "NAME",
        "ca (consensus), sd (relay every sample), tree (relay along a tree), local (neighbours' "
        "samples only), central (link all), or your own as MODULE:NAME.",
    ),
    "-q": ("test.q", "N", "Exchanges in each slot."),
    "--alpha": ("test.alpha", "RATE", "The false-alarm rate to keep to."),
    "--beta": ("test.beta", "RATE", "The miss rate to keep to."),
    "--trials": ("trials", "N", "0 lasts as long as the recording or, live, until Ctrl-C."),
    "--truth": ("truth", "h0|h1", "What synthetic sources draw from."),
    "--seed": ("seed", "N", "Fixes the samples and the faults."),
}


class RangedOption(click.Option):
    """A numeric option whose allowed range is shown in error messages, but not in --help."""

    def get_help_extra(self, ctx: click.Context) -> click.types.OptionHelpExtra:
        return {}


set_option = click.option(
    "--set",
    "sets",
    multiple=True,
    metavar="KEY=VALUE",
    help="Set any scenario key. Repeatable. `dsprt init` shows the common ones.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
trace_option = click.option("--trace", is_flag=True, help="Keep every slot's statistics.")
workers_option = click.option(
    "--workers",
    cls=RangedOption,
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Threads. Default: all cores.",
)


def out_option(more: str) -> Callable[[CommandFunction], CommandFunction]:
    return click.option("--out", type=FilePath, metavar="DIR", help=f"A new or empty folder{more}")


class ScenarioArgs(NamedTuple):
    """A scenario as the command line gives it."""

    file: Path | None
    settings: dict[str, Any]

    def load(self) -> Scenario:
        return load(self.file, self.settings)

    def load_and_warn(self) -> Scenario:
        """Load the scenario and print its notes, for a command that has no summary to show them."""
        scenario = self.load()
        for note in scenario.notes:
            click.echo(printable(f"Warning: {note}"), err=True)
        return scenario

    def with_absolute_paths(self) -> dict[str, Any]:
        """The settings with absolute paths, for a process that starts in another folder."""
        settings = dict(self.settings)
        for key, value in self.settings.items():
            may_be_path = key.endswith(
                ("path", "topology", "password_file", "ca_file", "plugin_folder", "weights")
            )
            if may_be_path and os.path.exists(str(value)):  # noqa: PTH110
                settings[key] = str(Path(value).absolute())
        return settings


def stacked(
    command: CommandFunction, decorators: list[Callable[[CommandFunction], CommandFunction]]
) -> CommandFunction:
    """Apply the decorators as if they were written above the command, in this order."""
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def setting_options(
    command: CommandFunction, only: Collection[str] = _KEY_FLAGS
) -> CommandFunction:
    """--set and the common keys' flags, passed on as `settings`."""
    offered = {flag: _KEY_FLAGS[flag] for flag in only}

    @wraps(command)
    def with_settings(sets: list[str], **values: Any) -> Any:
        settings = dict(map(parse_setting, sets))
        for flag, (key, *_) in offered.items():
            text = values.pop(flag.lstrip("-"))
            if text:  # Compose passes an unset variable as "".
                settings[key] = text if flag == "--topology" else parse_value(text)
        return command(settings=settings, **values)

    flags = [
        click.option(flag, metavar=metavar, help=text)
        for flag, (_, metavar, text) in offered.items()
    ]
    return stacked(with_settings, [*flags, set_option])


def scenario_options(
    command: CommandFunction, only: Collection[str] = _KEY_FLAGS
) -> CommandFunction:
    """[SCENARIO] with its settings, passed on as `args`."""

    @wraps(command)
    def with_args(scenario: Path | None, settings: dict[str, Any], **values: Any) -> Any:
        return command(args=ScenarioArgs(scenario, settings), **values)

    argument = click.argument("scenario", required=False, type=FilePath)
    return stacked(with_args, [argument, partial(setting_options, only=only)])


graph_options = partial(scenario_options, only=["--topology"])
"""For a command that needs nothing of a scenario but its nodes."""
