"""The built-in schemes under lost messages, for many slots of one trial at once.

The losses are drawn in bulk. Where totals are passed on, only which slot of each sensor a node
knows must be followed slot by slot, and the totals are then looked up in bulk too.
"""

from collections.abc import Callable

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.network.faults.links import LinkFaults
from dsprt.pipeline.schemes.along_time import MAX_NODES_BY_SENSOR, SlotRunner
from dsprt.pipeline.schemes.sd import ENTRY_BYTES
from dsprt.simulation.counting import Counts


def lossy_along_time(experiment: Experiment, counts: Counts) -> Callable[[int], SlotRunner] | None:
    """What starts a trial. None for a plug-in, and for faults that do more than drop or repeat."""
    if not experiment.scheme.accelerator or len(experiment.graph) > MAX_NODES_BY_SENSOR:
        return None
    for fault in experiment.faults:
        if fault.stops_nodes or fault.removes_links or fault.kind in ("delay", "corrupt"):
            return None
    runner = _LossyTotals if experiment.scheme.is_separable else _LossyEnsemble
    return lambda trial: runner(experiment, counts, trial)


class _Lossy(SlotRunner):
    def __init__(self, experiment: Experiment, counts: Counts, trial: int) -> None:
        wiring = experiment.wiring
        seed = experiment.scenario.seed
        self._q = wiring.q
        self._counts = counts
        self._senders, self._receivers = arcs = wiring.links.arcs
        self._faults = LinkFaults(enumerate(experiment.faults), seed, wiring.q, arcs, [trial])
        self._struck: list[tuple[int, Bools]] = []

    def count(self, slots: int, stops: Ints) -> None:
        for number, struck in self._struck:
            self._counts.applied[number] += int(np.count_nonzero(struck[:, : slots * self._q]))


class _LossyEnsemble(_Lossy):
    def __init__(self, experiment: Experiment, counts: Counts, trial: int) -> None:
        super().__init__(experiment, counts, trial)
        assert experiment.scheme.accelerator
        self._ensemble = experiment.scheme.accelerator.ensemble(experiment.wiring, 1, 0)

    def run(self, llrs: Floats, first: int) -> Floats:
        """Only cusum inherits anything without a restart, and it leaves that out."""
        ensemble = self._ensemble
        awake = np.ones(llrs.shape[1], dtype=bool)
        dropped, self._struck = self._faults.losses(first, len(llrs))
        heard = (~dropped.T).reshape(len(llrs), self._q, len(dropped), 1)
        statistics = np.empty((*llrs.shape, 1))
        for place, own in enumerate(llrs[..., None]):
            ensemble.add(own, first + place, awake)
            for sub_round in heard[place]:
                ensemble.absorb(ensemble.payloads(), sub_round)
                ensemble.end_sub_round()
            np.subtract(ensemble.statistics(), ensemble.inherited, out=statistics[place])
        return statistics[..., 0]


class _LossyTotals(_Lossy):
    def __init__(self, experiment: Experiment, counts: Counts, trial: int) -> None:
        super().__init__(experiment, counts, trial)
        size = len(experiment.graph)
        self._by_sensor = bool(experiment.tolerate)
        self._relays = experiment.scheme.relays
        self._is_counted = np.isfinite(experiment.lags)
        self._known = np.zeros((size, size))
        self._known_slots = np.zeros((size, size), dtype=np.int64)
        """[node, sensor]: the newest total that it has, and that total's slot."""
        self._places = np.zeros(len(self._senders), dtype=np.int64)
        """Each arc's place among those into its receiver, from 1."""
        for node in range(size):
            own = self._receivers == node
            self._places[own] = 1 + np.arange(own.sum())
        self._degrees = np.bincount(self._senders, minlength=size)
        self._first = 1
        self._entries = np.zeros((0, size), dtype=np.int64)
        """[slot, node]: what each node relayed on one link, in the slots from `_first` on."""

    def count(self, slots: int, stops: Ints) -> None:
        super().count(slots, stops)
        if self._relays:
            numbers = self._first + np.arange(slots)[:, None]
            links = self._degrees * ((stops == 0) | (numbers <= stops))
            entries = int((links * self._entries[:slots]).sum())
            self._counts.add_traffic(int(links.sum()) * self._q, ENTRY_BYTES * entries)

    def run(self, llrs: Floats, first: int) -> Floats:
        count, size = llrs.shape
        nodes = np.arange(size)
        dropped, self._struck = self._faults.losses(first, count)
        self._first = first
        # Each sensor's totals in the order of their slots: those that nodes hold, and the new ones.
        order = np.argsort(self._known_slots, axis=0, kind="stable")
        new = np.cumsum(np.vstack((self._known.diagonal(), llrs)), axis=0)[1:]
        totals = np.vstack((self._known[order, nodes], new))
        new_slots = np.repeat(np.arange(first, first + count)[:, None], size, axis=1)
        slots = np.vstack((self._known_slots[order, nodes], new_slots))
        places = self._newest(np.argsort(order, axis=0), dropped)
        known: Floats = totals[places, nodes]
        self._known = known[-1]
        self._known_slots = slots[places[-1], nodes]
        if self._by_sensor:
            return np.where(self._is_counted, known, np.nan)
        statistics: Floats = known.sum(axis=2)
        return statistics

    def _newest(self, places: Ints, dropped: Bools) -> Ints:
        """[slot, node, sensor]: the place of the newest total that the node has after that slot."""
        size = len(places)
        count = dropped.shape[1] // self._q
        nodes = np.arange(size)
        own = size + np.arange(count)  # The places of the new totals.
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
        sent = np.empty((count, self._q, size, size), dtype=np.int32)
        for slot, sub_rounds in enumerate(heard.reshape(count, self._q, -1, size)):
            places.flat[:: size + 1] = size + slot  # The diagonal: each node's own new total.
            for sub_round, senders in enumerate(sub_rounds):
                sent[slot, sub_round] = places
                places = np.maximum.reduce(places.take(senders, axis=0))
            found[slot] = places
        # The first places of a sensor are those of the nodes that had not heard of it.
        self._entries = (sent >= (self._known_slots == 0).sum(axis=0)).sum(axis=(1, 3))
        return found
