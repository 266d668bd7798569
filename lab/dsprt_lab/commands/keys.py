from pathlib import Path

import click

from dsprt.errors import printable
from dsprt.experiment.preparation import prepare
from dsprt_lab.commands.options import FilePath, ScenarioArgs, graph_options
from dsprt_transport.keys import PUBLIC_FILE, all_holders, make_keys


@click.command()
@graph_options
@click.option("--out", type=FilePath, default="keys", metavar="DIR", help="Default: keys.")
def command(args: ScenarioArgs, out: Path) -> None:
    """Make a key for the coordinator, the sink and each node. Keys that are there stay."""
    ids = prepare(args.load_and_warn(), read_recordings=False).graph.ids
    new = make_keys(out, all_holders(ids))
    click.echo(printable(f"Made {len(new)} key(s) in {out}. Pass it to each daemon as --keys."))
    click.echo(f"Give each host {PUBLIC_FILE}, and only the .secret files of what runs there.")
