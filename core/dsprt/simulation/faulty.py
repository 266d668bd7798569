"""A network under planned faults, message by message."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from dsprt.common.arrays import Bits, Bools, Floats, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.inputs.scenario.durations import seconds
from dsprt.network.faults.links import Effects, LinkFaults
from dsprt.pipeline.pacing import deadline_s
from dsprt.pipeline.schemes import Ensemble
from dsprt.pipeline.schemes.ensemble import ArcSums
from dsprt.simulation.absences import all_absences
from dsprt.simulation.counting import Counts
from dsprt.simulation.node_by_node import NodeByNode


class _SubRound(NamedTuple):
    """What became of its messages. The arrays are [arc, trial]."""

    effects: Effects
    used: Bools
    """Whether both ends were awake."""
    late: Bools | None


def _start_ensemble(experiment: Experiment, seed: int, trials: Ints, restarts: int) -> Ensemble:
    scheme, wiring = experiment.scheme, experiment.wiring
    if scheme.accelerator:
        return scheme.accelerator.ensemble(wiring, len(trials), restarts)
    if scheme.on_arrays:
        return scheme.on_arrays(wiring, seed, trials)
    return NodeByNode(scheme, wiring, seed, trials)


class FaultyNetwork:
    """Does to an ensemble what live nodes do to their schemes."""

    def __init__(self, experiment: Experiment, seed: int, trials: Ints) -> None:
        wiring, faults = experiment.wiring, experiment.faults
        self._q = wiring.q
        self._size = len(wiring.links)
        self._scheme = experiment.scheme
        self._senders, self._receivers = wiring.links.arcs
        self._absences = all_absences(experiment)
        restarts = sum(away.crash for _, away in self._absences)
        self._ensemble = _start_ensemble(experiment, seed, trials, restarts)
        self._links = LinkFaults(enumerate(faults), seed, wiring.q, wiring.links.arcs, trials)
        delayed = any(fault.kind == "delay" for fault in faults)
        self._period_s = seconds(experiment.scenario.clock.period) if delayed else 0.0
        self._takes_late = experiment.scheme.facts.uses_late_messages
        self._into = ArcSums(self._receivers, self._size)
        self._slot = 0
        self._sub_rounds: list[_SubRound] = []
        self._in_flight: deque[tuple[tuple[Any, ...], Floats]] = deque()
        """Each sub-round's payloads, and when they arrive. Infinity stands for never."""
        self._by_sensor = bool(experiment.tolerate)
        self.inherited: Floats | float = 0.0
        self._counted: tuple[Counts, Bools] | None = None

    def count_traffic(self, counts: Counts, is_undecided: Bools) -> None:
        """Add what these nodes send in the next slot. The array is [node, trial]."""
        self._counted = counts, is_undecided

    def use_keys(self, keys: Bits) -> None:
        """Draw the next slot's faults, and the scheme's own random numbers, from these streams.

        There is one for each node and trial. A link's faults follow its receiver's.
        """
        self._links.use_keys(keys)
        self._ensemble.use_keys(keys)

    def step(self, llrs: Floats, slot: int) -> Floats:
        awake = np.ones(self._size, dtype=bool)
        for node, away in self._absences:
            awake[node] &= not away.first <= slot <= away.last
            if away.crash and slot == away.first:
                self._restart(node)
        weights = self._links.weights(slot)
        if weights is not None:
            self._ensemble.use_weights(weights)
        self._ensemble.add(llrs, slot, awake)
        self._slot = slot
        self._sub_rounds = []
        used = (awake[self._senders] & awake[self._receivers])[:, None]
        clock_s = np.full(llrs.shape, (slot - 1) * self._period_s)
        for sub_round in range(1, self._q + 1):
            effects = self._links.effects(slot, sub_round)
            payloads = self._ensemble.payloads()
            self._count_traffic(payloads, effects, awake)
            if effects.noise:
                payloads = self._ensemble.corrupted(payloads, effects.noise)
            if self._period_s:
                due_s = deadline_s(self._period_s, self._q, slot, sub_round)
                arrival_s = clock_s[self._senders] + effects.delay_s * ~effects.dropped
                end_s = np.maximum(clock_s, self._into.max(np.minimum(arrival_s, due_s) * used))
                sent_s = np.where(used & ~effects.dropped, arrival_s, np.inf)
                self._deliver_until(end_s, payloads, sent_s, awake)
                clock_s = end_s
                self._sub_rounds.append(_SubRound(effects, used, arrival_s > due_s))
            else:
                self._ensemble.absorb(payloads, used & ~effects.dropped)
                self._sub_rounds.append(_SubRound(effects, used, None))
            self._ensemble.end_sub_round()
        if self._by_sensor:
            statistics, self.inherited = self._ensemble.by_sensor()
        else:
            statistics = self._ensemble.statistics()
            self.inherited = self._ensemble.inherited
        return statistics

    def count(self, counts: Counts, is_open: Bools) -> None:
        """Add what the faults did in the last slot, in the trials that were open."""
        trials = int(np.count_nonzero(is_open))
        for _, away in self._absences:
            counts.applied[away.number] += trials if away.first == self._slot else 0
        for effects, used, late in self._sub_rounds:
            for number, arcs, struck in effects.struck:
                counts.applied[number] += int(np.count_nonzero(struck & used[arcs] & is_open))
            if late is not None:
                counts.expected += trials * used[:, 0]
                counts.late += np.count_nonzero(late & used & is_open, axis=1)

    def _count_traffic(self, payloads: tuple[Any, ...], effects: Effects, awake: Bools) -> None:
        if not self._counted:
            return
        counts, is_undecided = self._counted
        is_sent = (is_undecided & awake[:, None])[self._senders]
        if effects.absent is not None:
            is_sent &= ~effects.absent
        if self._scheme.has_fixed_size:
            messages = int(np.count_nonzero(is_sent))
            counts.add_traffic(messages, messages * self._scheme.message_bytes(None))
        else:
            counts.add_traffic(*self._ensemble.traffic(payloads, is_sent))

    def _deliver_until(
        self, end_s: Floats, newest: tuple[Any, ...], arrival_s: Floats, awake: Bools
    ) -> None:
        """A node ends a sub-round at `end_s`: once all have been heard, or at the deadline."""
        if not self._takes_late:
            self._in_flight.clear()
        self._in_flight.append((newest, arrival_s))
        superseded = np.zeros(arrival_s.shape, dtype=bool)
        for payloads, arrives_s in reversed(self._in_flight):
            heard = (arrives_s <= end_s[self._receivers]) & awake[self._receivers, None]
            if (heard & ~superseded).any():
                self._ensemble.absorb(payloads, heard & ~superseded)
            superseded |= heard
            arrives_s[superseded] = np.inf
        while self._in_flight and np.isinf(self._in_flight[0][1]).all():
            self._in_flight.popleft()

    def _restart(self, node: int) -> None:
        self._ensemble.restart(node)
        for _, arrives_s in self._in_flight:
            arrives_s[(self._senders == node) | (self._receivers == node)] = np.inf

    def keep(self, trials: Ints) -> None:
        self._ensemble.keep(trials)
        self._links.keep(trials)
        self._in_flight = deque(
            (tuple(part[..., trials] for part in payloads), arrives_s[:, trials])
            for payloads, arrives_s in self._in_flight
        )
