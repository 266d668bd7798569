"""The library's entry points."""

from collections.abc import Mapping
from typing import Any

from dsprt.experiment.preparation import prepare
from dsprt.planning.contract import check_plugins
from dsprt.planning.design import Design, design_of
from dsprt.results.summary import Summary
from dsprt.scenario import ScenarioLike, load
from dsprt.simulation.run import Simulation, check_simulable
from dsprt.thresholds.choice import choose_thresholds


def simulate(
    scenario: ScenarioLike = None,
    settings: Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
) -> Summary:
    """Run a scenario without sockets, on `workers` threads or all cores. Raises InputError.

    >>> simulate(settings={"test.scheme": "sd", "trials": 10}).decisions
    {'h0': 0, 'h1': 120, 'undecided': 0}
    """
    experiment = prepare(load(scenario, settings))
    check_simulable(experiment)
    thresholds = choose_thresholds(experiment)
    simulation = Simulation(experiment, (thresholds.a, thresholds.b))
    summary = simulation.summarise(experiment.notes + thresholds.notes, workers)
    if summary.status == "interrupted":
        raise KeyboardInterrupt
    return summary


def design(
    scenario: ScenarioLike = None,
    settings: Mapping[str, Any] | None = None,
    *,
    compare: bool = False,
) -> Design:
    """Thresholds, with the error rates and delays to expect. Raises InputError.

    With `compare`, the other schemes are worked out too.

    >>> round(design().sigma2, 4)
    0.6511
    """
    return design_of(prepare(load(scenario, settings), read_recordings=False), compare)


def check(scenario: ScenarioLike = None, settings: Mapping[str, Any] | None = None) -> list[str]:
    """Try the scenario's plug-ins. Returns the checks that passed, or raises InputError."""
    return list(check_plugins(prepare(load(scenario, settings), read_recordings=False)))
