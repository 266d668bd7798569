from pathlib import Path

import click

from dsprt.common.plurals import counted
from dsprt.errors import InputError, printable, suggestion
from dsprt.experiment.preparation import prepare
from dsprt.inputs.text.spelling import spelt_as
from dsprt.outputs.wire.parties import node_holder
from dsprt_lab.commands.options import FilePath, ScenarioArgs, graph_options
from dsprt_transport.keys import PUBLIC_FILE, all_holders, make_keys


@click.command()
@graph_options
@click.option("--out", type=FilePath, default="keys", metavar="DIR", help="Default: keys.")
@click.option("--renew", multiple=True, metavar="ID", help="Replace this node's key. Repeatable.")
def command(args: ScenarioArgs, out: Path, renew: list[str]) -> None:
    """Make a key for the coordinator, the sink and each node. Keys that are there stay."""
    ids = prepare(args.load_and_warn(), read_recordings=False).graph.ids
    for name in renew:
        if spelt_as(name, ids) not in ids:
            raise InputError(f"--renew {name}: there is no such node. {suggestion(name, ids)}")
    new = make_keys(out, all_holders(ids), map(node_holder, renew))
    made = counted(len(new), "key")
    click.echo(printable(f"Made {made} in {out}. Pass it to each daemon as --keys."))
    click.echo(f"Give each host {PUBLIC_FILE}, and only the .secret files of what runs there.")
