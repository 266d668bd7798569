"""What the built-in schemes send, worked out from the slots in which the nodes stopped."""

import numpy as np

from dsprt.common.arrays import Ints
from dsprt.experiment.experiment import Experiment
from dsprt.network.faults.fault import absences


def is_counted_by_message(experiment: Experiment) -> bool:
    """Whether only the messages themselves can tell, so that `traffic_until` does not serve."""
    scheme = experiment.scheme
    if not scheme.accelerator or any(fault.removes_links for fault in experiment.faults):
        return True
    return scheme.relays and experiment.has_network_faults


def traffic_until(experiment: Experiment, slots: Ints) -> tuple[int, int]:
    """The messages and bytes of all nodes, each up to its slot. `slots` is [node, trial]."""
    links, q = experiment.wiring.links, experiment.wiring.q
    scheme = experiment.scheme
    degrees = np.array([len(own) for own in links.neighbours], dtype=float)
    awake = slots.sum(axis=1)
    for node in {node for fault in experiment.faults if fault.stops_nodes for node in fault.nodes}:
        for away in absences(experiment.faults, node):
            awake[node] -= (slots[node].clip(away.first - 1, away.last) - (away.first - 1)).sum()
    messages = float(degrees @ awake) * q
    if not scheme.relays:
        return int(messages), int(messages * scheme.message_bytes(None))
    # A sensor h hops away is missing from a node's first h messages on each link.
    diameter = int(links.hops.max())
    sent_rounds = np.minimum(slots * q, diameter)
    lacking = np.take_along_axis(experiment.wiring.entries_lacking, sent_rounds, axis=1).sum(axis=1)
    entries = messages * len(links) - float(degrees @ lacking)
    return int(messages), int(entries * scheme.message_bytes([None]))
