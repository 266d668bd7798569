from importlib.resources import files
from pathlib import Path

import click

from dsprt.errors import InputError
from dsprt_lab.commands.options import FilePath


@click.command()
@click.argument("file", required=False, type=FilePath)
@click.option("--monitor", is_flag=True, help="A monitor that learns a site from its sensors.")
def command(file: Path | None, monitor: bool) -> None:
    """Print a commented scenario with the common keys, or write it to a new FILE."""
    name = "monitor.toml" if monitor else "starter.toml"
    text = files("dsprt_lab.commands").joinpath(name).read_text(encoding="utf-8")
    if not file:
        click.echo(text, nl=False)
        return
    try:
        with file.open("x", encoding="utf-8") as new:
            new.write(text)
    except OSError as error:
        raise InputError(f"{file} cannot be made: {error.strerror}. Give another name.") from None
    advice = "List your sensors in it, and run" if monitor else "Run"
    click.echo(f"Wrote {file}. {advice} it with: dsprt run {file}", err=True)
