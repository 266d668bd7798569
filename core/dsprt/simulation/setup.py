"""Set up a block of trials: how many, and their network and sensors."""

import math

import numpy as np

from dsprt.common.arrays import Ints
from dsprt.experiment.experiment import Experiment
from dsprt.pipeline.schemes import SteppedNetwork
from dsprt.pipeline.sensing.sampler import Sampler
from dsprt.simulation.faulty import FaultyNetwork
from dsprt.simulation.worst_case import WorstCaseNetwork

_CELLS_PER_BLOCK = 2**18
"""Threads take turns between NumPy's calls, so with smaller blocks they wait for each other."""
_CELLS_WITH_MESSAGES = 2**16
"""Where each link or each sensor's total is followed too, a node's cell stands for many numbers."""
_MAX_CELLS_PER_BLOCK = 2**24
"""It limits the memory for messages in flight, and for the totals that lagging nodes need."""
_MOVING_CELLS = 2**19
"""Where nodes move, every pair has a link, and each link takes a dozen arrays."""
_INTERPRETED_CELLS_PER_BLOCK = 2**19
"""For a scheme without arrays, which takes an object for each node in each trial."""
_ARRAY_TRIALS, _ARRAY_CELLS = 8000, 2**22
"""An ArrayScheme's calls handle one node each, so they need many trials to outweigh Python."""
_SPARE_BLOCKS = 0.6
"""Added before rounding up, so that over 40% of a block is split in two, for a second core."""


def block_size(experiment: Experiment) -> int:
    """How many trials to simulate at once. It depends on nothing but the experiment."""
    size = sum(model.cost for model in experiment.models)
    cells = experiment.slot_cost
    if experiment.is_node_by_node:
        return max(1, _INTERPRETED_CELLS_PER_BLOCK // cells)
    in_flight = 1 + sum(
        round(fault.longest_s / float(experiment.scenario.clock.period))
        for fault in experiment.faults
        if fault.kind == "delay"
    )
    if experiment.scheme.on_arrays:
        return max(1, min(_ARRAY_TRIALS, _ARRAY_CELLS // (cells * in_flight)))
    most = _MAX_CELLS_PER_BLOCK // (cells * in_flight * experiment.wiring.q)
    most = min(most, _MAX_CELLS_PER_BLOCK // (experiment.slots_remembered * len(experiment.graph)))
    if experiment.movement:
        most = min(most, _MOVING_CELLS // cells)
    is_plain = not (experiment.has_network_faults or experiment.tolerate)
    wanted = _CELLS_PER_BLOCK if is_plain else _CELLS_WITH_MESSAGES
    return max(1, min(wanted // (cells if experiment.tolerate else size), most))


def blocks_of(experiment: Experiment, trials: Ints) -> list[Ints]:
    """Split the trials evenly."""
    shares = len(trials) / block_size(experiment)
    return np.array_split(trials, min(len(trials), math.ceil(shares + _SPARE_BLOCKS)))


def start_network(experiment: Experiment, seed: int, trials: Ints) -> SteppedNetwork:
    if experiment.has_network_faults or not experiment.fault_free:
        network: SteppedNetwork = FaultyNetwork(experiment, seed, trials)
    else:
        network = experiment.fault_free(len(trials))
    if experiment.false_llrs is None:
        return network
    return WorstCaseNetwork(network, experiment.false_llrs)


def start_sampler(experiment: Experiment, seed: int, trials: Ints) -> Sampler:
    """Sensors that behave exactly as their models say."""
    return Sampler.of_models(experiment.models, experiment.faults, seed, trials)
