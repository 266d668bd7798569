import click

from dsprt.experiment.preparation import prepare
from dsprt.planning.design import design_of
from dsprt_lab.commands.options import ScenarioArgs, json_option, scenario_options
from dsprt_lab.terminal.console import print_json
from dsprt_lab.terminal.progress import working
from dsprt_lab.terminal.summary import show_design


@click.command()
@scenario_options
@json_option
@click.option(
    "--compare/--no-compare",
    default=None,
    help="Work out the other schemes too. Default: yes, but not with --json.",
)
def command(args: ScenarioArgs, as_json: bool, compare: bool | None) -> None:
    """Show each node's thresholds, and the error rates and stopping times to expect."""
    scenario = args.load()
    with working("Working out the design"):
        experiment = prepare(scenario, read_recordings=False)
        design = design_of(experiment, not as_json if compare is None else compare)
    if as_json:
        print_json(design)
    else:
        show_design(design, scenario)
