import click

from dsprt.experiment.preparation import prepare
from dsprt.planning.contract import check_plugins
from dsprt_lab.commands.options import Given, scenario_options
from dsprt_lab.terminal.console import say


@click.command()
@scenario_options
def command(given: Given) -> None:
    """Check that the scenario's own scheme and models keep the promises that runs rely on."""
    for passed in check_plugins(prepare(given.load_and_warn(), read_recordings=False)):
        say(f"Passed: {passed}")
