"""When the nodes of a simulated network are crashed or paused."""

from dsprt.experiment.experiment import Experiment
from dsprt.network.faults.fault import Absence, absences


def all_absences(experiment: Experiment) -> list[tuple[int, Absence]]:
    """Each planned absence with its node, in the order of the nodes."""
    nodes = range(len(experiment.graph))
    return [(node, away) for node in nodes for away in absences(experiment.faults, node)]
