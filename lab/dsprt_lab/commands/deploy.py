import os
import tempfile
from pathlib import Path

import click

from dsprt.errors import InputError, printable, suggestion
from dsprt.experiment import prepare
from dsprt_coordinator.storage.folders import claim
from dsprt_lab.commands.options import FilePath, Given, scenario_options
from dsprt_lab.deploy.compose import compose_file
from dsprt_lab.deploy.systemd import SITE, write_hosts
from dsprt_lab.live import check_live_size
from dsprt_lab.toml_text import toml_value
from dsprt_transport.addresses import COORDINATOR_PORT, parse_address
from dsprt_transport.keys import Keyring, all_holders, make_keys


@click.group()
def command() -> None:
    """Write the files that start a network in containers, or on real hosts."""


@command.command()
@scenario_options
@click.option("--out", type=FilePath, metavar="DIR", help="Write docker-compose.yml there.")
@click.option(
    "--context", type=FilePath, default=".", metavar="DIR", help="Where dsprt's Dockerfile is."
)
def compose(given: Given, out: Path | None, context: Path) -> None:
    """Print a Compose file with one container for each daemon."""
    check_live_size(experiment := prepare(given.load(), read_recordings=False))
    sets = [f"{key}={toml_value(value)}" for key, value in given.with_absolute_paths().items()]
    file = given.file and given.file.absolute()
    where = os.path.relpath(context, out or ".")
    text = compose_file(experiment.scenario, experiment.graph.ids, file, sets, where)
    if not (context / "Dockerfile").exists():
        click.echo(
            f"Note: {context} has no Dockerfile. Give dsprt's folder as --context.", err=True
        )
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
def systemd(given: Given, out: Path, coordinator: str, hosts: list[str], keys: Path | None) -> None:
    """Write a folder for each host, with its units, its scenario and its own keys."""
    check_live_size(experiment := prepare(given.load(), read_recordings=False))
    ids, address = experiment.graph.ids, parse_address(coordinator, COORDINATOR_PORT)
    placed = dict(_placement(text, ids) for text in hosts)
    for holder in all_holders(ids) if keys else ():
        Keyring(Path(str(keys)), holder)
    with tempfile.TemporaryDirectory() as scratch:
        if not keys:
            make_keys(keys := Path(scratch), all_holders(ids))
        folders = write_hosts(experiment.scenario, ids, address, placed, keys, claim(out))
    for folder in folders:
        units = len(list(folder.glob("*.service")))
        click.echo(printable(f"{folder}: {units} unit(s). Copy it to {folder.name}:{SITE}"))


def _placement(text: str, ids: list[str]) -> tuple[str, str]:
    name, equals, host = text.rpartition("=")
    if not equals or not host or ":" in host:
        raise InputError(f"--host {text}: write it as ID=HOST, such as 3=pi-kitchen.local.")
    if name not in ids:
        raise InputError(f"--host {text}: there is no such node. {suggestion(name, ids)}")
    return name, parse_address(host, 0).host
