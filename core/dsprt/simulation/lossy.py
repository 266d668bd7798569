"""The schemes that pass totals on, under lost messages, for many slots of one trial at once.

Only which slot of each sensor a node knows must be followed slot by slot. The totals are then
looked up in bulk.
"""

from collections.abc import Callable

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.experiment.preparation import Experiment
from dsprt.faults.links import LinkFaults
from dsprt.schemes.along_time import MAX_NODES_BY_SENSOR, SlotRunner
from dsprt.simulation.counting import Counts


def lossy_along_time(experiment: Experiment, counts: Counts) -> Callable[[int], SlotRunner] | None:
    """What starts a trial. None for other schemes, and for faults that delay or stop a node."""
    is_served = experiment.scenario.test.scheme in ("sd", "local", "central")
    if not is_served or len(experiment.graph) > MAX_NODES_BY_SENSOR:
        return None
    if any(fault.stops_nodes or fault.kind == "delay" for fault in experiment.faults):
        return None
    return lambda trial: _LossyTotals(experiment, counts, trial)


class _LossyTotals:
    def __init__(self, experiment: Experiment, counts: Counts, trial: int) -> None:
        wiring, size = experiment.wiring, len(experiment.graph)
        self._q, self._counts, self._by_sensor = wiring.q, counts, bool(experiment.tolerate)
        self._relays = experiment.scenario.test.scheme == "sd"
        self._senders, self._receivers = arcs = wiring.links.arcs
        seed = experiment.scenario.seed
        self._faults = LinkFaults(enumerate(experiment.faults), seed, wiring.q, arcs, [trial])
        self._is_counted = np.isfinite(experiment.lags)
        self._known = np.zeros((size, size))
        self._known_slots = np.zeros((size, size), dtype=np.int64)
        """[node, sensor]: the newest total that it has, and that total's slot."""
        self._struck: list[tuple[int, Bools]] = []
        self._places = np.zeros(len(self._senders), dtype=np.int64)
        """Each arc's place among those into its receiver, from 1."""
        for node in range(size):
            own = self._receivers == node
            self._places[own] = 1 + np.arange(own.sum())

    def run(self, llrs: Floats, first: int) -> Floats:
        (count, size), nodes = llrs.shape, np.arange(llrs.shape[1])
        dropped, self._struck = self._faults.losses(first, count)
        # Each sensor's totals in the order of their slots: those that nodes hold, and the new ones.
        order = np.argsort(self._known_slots, axis=0, kind="stable")
        new = np.cumsum(np.vstack((self._known.diagonal(), llrs)), axis=0)[1:]
        totals = np.vstack((self._known[order, nodes], new))
        new_slots = np.repeat(np.arange(first, first + count)[:, None], size, axis=1)
        slots = np.vstack((self._known_slots[order, nodes], new_slots))
        places = self._newest(np.argsort(order, axis=0), dropped)
        known: Floats = totals[places, nodes]
        self._known, self._known_slots = known[-1], slots[places[-1], nodes]
        if self._by_sensor:
            return np.where(self._is_counted, known, np.nan)
        statistics: Floats = known.sum(axis=2)
        return statistics

    def count(self, slots: int) -> None:
        for number, struck in self._struck:
            self._counts.applied[number] += int(np.count_nonzero(struck[:, : slots * self._q]))

    def _newest(self, places: Ints, dropped: Bools) -> Ints:
        """[slot, node, sensor]: the place of the newest total that the node has after that slot."""
        size, count = len(places), dropped.shape[1] // self._q
        nodes, own = np.arange(size), size + np.arange(count)
        found = np.zeros((count, size, size), dtype=np.int64)
        if not self._relays:
            is_heard = ~dropped.reshape(-1, count, self._q).all(axis=2)
            found[:, self._receivers, self._senders] = (is_heard * own).T
            found[:, nodes, nodes] = own[:, None]
            newest: Ints = np.maximum(np.maximum.accumulate(found), places)
            return newest
        # [sub-round, place, node]: whom it hears. It hears itself in place of a lost message.
        heard = np.tile(nodes, (dropped.shape[1], self._places.max(initial=0) + 1, 1))
        heard[:, self._places, self._receivers] = np.where(
            dropped.T, self._receivers, self._senders
        )
        for slot, sub_rounds in enumerate(heard.reshape(count, self._q, -1, size)):
            places.flat[:: size + 1] = size + slot
            for senders in sub_rounds:
                places = np.maximum.reduce(places.take(senders, axis=0))
            found[slot] = places
        return found
