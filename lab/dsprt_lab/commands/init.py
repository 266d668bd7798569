from importlib.resources import files
from pathlib import Path

import click

from dsprt.errors import InputError
from dsprt_lab.commands.options import FilePath


@click.command()
@click.argument("file", required=False, type=FilePath)
def command(file: Path | None) -> None:
    """Print a commented scenario that holds the defaults, or write it to a new FILE."""
    text = files("dsprt_lab.commands").joinpath("starter.toml").read_text(encoding="utf-8")
    if not file:
        click.echo(text, nl=False)
        return
    try:
        with file.open("x", encoding="utf-8") as new:
            new.write(text)
    except OSError as error:
        raise InputError(f"{file} cannot be made: {error.strerror}. Give another name.") from None
    click.echo(f"Wrote {file}. Run it with: dsprt run {file}", err=True)
