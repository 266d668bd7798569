import os
import shlex
import tempfile
from importlib.util import find_spec
from pathlib import Path

import click

from dsprt.common.plurals import counted
from dsprt.errors import InputError, printable, suggestion
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.origins import unreal_sources
from dsprt.experiment.preparation import prepare
from dsprt.inputs.replay import with_span
from dsprt.inputs.scenario import Scenario, Sensor
from dsprt.inputs.scenario.checks import runs_a_program
from dsprt.inputs.scenario.writing import toml_value
from dsprt.inputs.text.spelling import spelt_as
from dsprt_coordinator.storage.folders import claim
from dsprt_lab.commands.addresses import web_address, web_option
from dsprt_lab.commands.options import FilePath, ScenarioArgs, scenario_options
from dsprt_lab.deploy.compose import compose_file
from dsprt_lab.deploy.installer import write_installer
from dsprt_lab.deploy.systemd import write_hosts
from dsprt_lab.running.plans import check_live_size, check_notify
from dsprt_transport.addresses import COORDINATOR_PORT, parse_address
from dsprt_transport.keys import Keyring, all_holders, make_keys

_PREFER_SD = (
    "for real sensors and hosts, scheme sd is recommended over ca. Its error bounds hold under any "
    "loss, delay, split or restart, whereas ca's thresholds allow only for the faults that the "
    "scenario declares, and for a node that is cut off alone. Add --scheme sd."
)


@click.group()
def command() -> None:
    """Write the files that start a network in containers, or on real hosts."""


@command.command()
@scenario_options
@click.option("--out", type=FilePath, metavar="DIR", help="Write docker-compose.yml there.")
@click.option(
    "--context", type=FilePath, default=".", metavar="DIR", help="Where dsprt's Dockerfile is."
)
@click.option(
    "--device",
    "devices",
    multiple=True,
    metavar="[ID=]PATH",
    help="A device that a node's own program opens. Repeatable. Default ID: all that run one.",
)
def compose(args: ScenarioArgs, out: Path | None, context: Path, devices: list[str]) -> None:
    """Print a Compose file with one container for each daemon."""
    experiment = _checked(args)
    sets = [f"{key}={toml_value(value)}" for key, value in args.with_absolute_paths().items()]
    file = args.file and args.file.absolute()
    where = os.path.relpath(context, out or ".")
    ids = experiment.graph.ids
    scenario = with_span(experiment.scenario, ids)
    text, notes = compose_file(scenario, ids, file, sets, where, _devices(devices, scenario, ids))
    if not (context / "Dockerfile").exists():
        notes.append(f"{context} has no Dockerfile. Give dsprt's folder as --context.")
    if experiment.scheme.is_consensus and any(scenario.sensor(name).source.is_real for name in ids):
        notes.append(_PREFER_SD)
    for note in notes:
        click.echo(printable(f"Note: {note}"), err=True)
    if out:
        (claim(out) / "docker-compose.yml").write_text(text, encoding="utf-8")
    else:
        click.echo(text, nl=False)


@command.command(short_help="Write a folder for each host.")
@scenario_options
@click.option("--out", type=FilePath, required=True, metavar="DIR", help="A new or empty folder.")
@click.option("--coordinator", required=True, metavar="HOST[:PORT]", help="It gets the sink too.")
@click.option(
    "--host",
    "hosts",
    multiple=True,
    metavar="ID=HOST",
    help="Where a node runs, as the others reach it. Repeatable. Default: the coordinator's host.",
)
@click.option("--keys", type=FilePath, metavar="DIR", help="From `dsprt keys`. Default: new ones.")
@web_option
def systemd(
    args: ScenarioArgs,
    out: Path,
    coordinator: str,
    hosts: list[str],
    keys: Path | None,
    web: str | None,
) -> None:
    """Write a folder for each host, with its units, its scenario and its own keys.

    Beside each folder is a script that installs it.
    """
    experiment = _checked(args)
    ids = experiment.graph.ids
    address = parse_address(coordinator, COORDINATOR_PORT)
    page = web_address(web)
    placed = dict(_placement(text, ids) for text in hosts)
    if keys:
        for holder in all_holders(ids):
            Keyring(keys, holder)  # It raises InputError if a key is missing.
    with tempfile.TemporaryDirectory() as scratch:
        if not keys:
            keys = Path(scratch)
            make_keys(keys, all_holders(ids))
        folders = write_hosts(
            with_span(experiment.scenario, ids), ids, address, placed, keys, claim(out), page
        )
    for folder in folders:
        units = len(list(folder.glob("*.service")))
        script = shlex.quote(str(write_installer(folder)))
        install = f"ssh {shlex.quote(folder.name)} sudo sh < {script}"
        click.echo(printable(f"{folder}: {counted(units, 'unit')}. Install it with: {install}"))
    if experiment.scheme.is_consensus:
        click.echo(f"Note: {_PREFER_SD}", err=True)


def _checked(args: ScenarioArgs) -> Experiment:
    experiment = prepare(args.load_and_warn(), read_recordings=False)
    check_live_size(experiment)
    if find_spec("apprise"):  # Otherwise each node checks its own, when it starts.
        check_notify(experiment.scenario, experiment.graph.ids)
    for text in unreal_sources(experiment.scenario, experiment.graph.ids, is_deployed=True):
        click.echo(printable(f"Warning: {text}"), err=True)
    return experiment


def _placement(text: str, ids: list[str]) -> tuple[str, str]:
    name, equals, host = text.rpartition("=")
    if not equals or not host or ":" in host:
        raise InputError(f"--host {text}: write it as ID=HOST, such as 3=pi-kitchen.local.")
    name = spelt_as(name, ids)
    if name not in ids:
        raise InputError(f"--host {text}: there is no such node. {suggestion(name, ids)}")
    return name, parse_address(host, 0).host


def _devices(texts: list[str], scenario: Scenario, ids: list[str]) -> dict[str, list[Path]]:
    devices: dict[str, list[Path]] = {name: [] for name in ids}
    for text in texts:
        name, equals, rest = text.partition("=/")
        path = Path(f"/{rest}" if equals else text)
        if not path.is_absolute():
            raise InputError(f"--device {text}: write it as [ID=]PATH, such as 3=/dev/i2c-1.")
        name = spelt_as(name, ids) if equals else ""
        if equals and name not in ids:
            raise InputError(f"--device {text}: there is no such node. {suggestion(name, ids)}")
        if path.is_file():
            raise InputError(f"--device {text}: that is an ordinary file, not a device.")
        names = [name] if equals else [n for n in ids if _runs_a_program(scenario.sensor(n))]
        if not names:
            raise InputError(f"--device {text}: no node's source or action runs a program.")
        for name in names:
            devices[name].append(path)
    return devices


def _runs_a_program(sensor: Sensor) -> bool:
    return bool(sensor.action.command) or runs_a_program(sensor.source)
