"""A scenario's [[faults]], with their nodes and links looked up."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dsprt.common import streams
from dsprt.errors import InputError, suggestion
from dsprt.inputs.scenario.durations import seconds
from dsprt.inputs.scenario.schema import FaultSpec
from dsprt.limits import ENDLESS
from dsprt.network import Graph
from dsprt.network.faults.fault import SENSOR_FAULTS, Fault, absences


def resolve(specs: Sequence[FaultSpec], graph: Graph, links: Graph, seed: int) -> list[Fault]:
    """Look up the faults' nodes and links. `links` are those that the scheme uses."""
    index = {name: node for node, name in enumerate(graph.ids)}
    faults = []
    for number, spec in enumerate(specs):
        for name in [*(spec.nodes or ()), *(name for link in spec.links or () for name in link)]:
            if str(name) not in index:
                hint = suggestion(str(name), graph.ids)
                raise InputError(f"faults.{number} names node {name!r}, which is not there. {hint}")
        pairs = [(index[str(one)], index[str(other)]) for one, other in spec.links or ()]
        for one, other in pairs:
            if other not in graph.neighbours[one] and other not in links.neighbours[one]:
                raise InputError(
                    f"faults.{number}.links: {graph.ids[one]!r} and {graph.ids[other]!r} are not "
                    "neighbours. Name a link of the graph."
                )
        first, last = spec.slots or (1, ENDLESS)
        rate = 1.0 if spec.rate is None else spec.rate
        timing = seconds(spec.time), seconds(spec.jitter)
        nodes = sorted({index[str(name)] for name in spec.nodes or ()})
        if spec.count is not None:
            nodes = _chosen_nodes(spec.count, len(graph), seed, number)
        elif spec.kind in SENSOR_FAULTS:
            nodes = nodes or list(range(len(graph)))
        if spec.kind == "corrupt" and not (spec.value or spec.sd):
            rate = 0.0
        if spec.count != 0 or pairs:
            burst, sizes = spec.burst or 1.0, (spec.value or 0.0, spec.sd or 0.0)
            faults.append(Fault(spec.kind, first, last, rate, burst, *timing, pairs, nodes, *sizes))
    for node, name in enumerate(graph.ids):
        planned = absences(faults, node)
        if any(one.last >= next_.first for one, next_ in pairwise(planned)):
            raise InputError(f"faults: node {name!r} is stopped twice at once. Part the slots.")
    return faults


def _chosen_nodes(count: int, size: int, seed: int, number: int) -> list[int]:
    """A larger count takes the same nodes and more, so that a sweep over it changes one thing."""
    if count > size:
        raise InputError(f"faults.{number}.count = {count}, but there are only {size} nodes.")
    ranks = streams.keys(seed, streams.CHOICE_OF_NODES, np.arange(size), number).ravel()
    return sorted(np.argsort(ranks)[:count].tolist())
