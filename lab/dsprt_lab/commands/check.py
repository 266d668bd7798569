import click

from dsprt.experiment.preparation import prepare
from dsprt.planning.contract import check_plugins
from dsprt_lab.commands.options import ScenarioArgs, scenario_options
from dsprt_lab.terminal.console import say


@click.command()
@scenario_options
def command(args: ScenarioArgs) -> None:
    """Check that the scenario's own scheme and models keep the promises that runs rely on."""
    for passed in check_plugins(prepare(args.load_and_warn(), read_recordings=False)):
        say(f"Passed: {passed}")
