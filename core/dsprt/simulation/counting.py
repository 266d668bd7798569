"""What live nodes count as they go, counted for a block of simulated trials."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dsprt import __version__
from dsprt.common.arrays import Bools, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.network.faults.sensors import Struck
from dsprt.outputs.wire.records import Counters, LinkCounters, WildReading
from dsprt.pipeline.sensing.conversion import MISSING, WILD
from dsprt.pipeline.sensing.sampler import Readings
from dsprt.simulation.rows import RowBlock


class Counts:
    def __init__(self, experiment: Experiment) -> None:
        self.applied: Counter[int] = Counter()
        """By fault: the messages or readings that it struck, or how often it stopped a node."""
        links = experiment.wiring.links
        is_delayed = any(fault.kind == "delay" for fault in experiment.faults)
        self._arcs = list(zip(*links.arcs, strict=True)) if is_delayed else []
        self.expected, self.late = np.zeros((2, len(self._arcs)), dtype=np.int64)
        """Messages by arc, if any are delayed."""
        self._messages = self._bytes = 0
        """What the nodes have sent before their decisions."""
        self._missing, self._wild = np.zeros((2, len(links)), dtype=np.int64)
        self._first_wild: dict[int, WildReading] = {}

    def add_readings(self, readings: Readings, taken: Bools, trials: Ints, slot: int) -> None:
        """Only those count that were `taken`: by a node that is awake, in a trial that is open."""
        for number, nodes, hit in readings.struck:
            self.applied[number] += int(np.count_nonzero(hit & taken[nodes]))
        kinds = readings.kinds
        if kinds is None:
            return
        self._missing += ((kinds == MISSING) & taken).sum(axis=1)
        wild = (kinds == WILD) & taken
        self._wild += wild.sum(axis=1)
        for node in np.flatnonzero(wild.any(axis=1)).tolist():
            column = wild[node].argmax()
            reading = float(readings.values[node, column])
            self._note_wild(node, WildReading(int(trials[column]), slot, reading))

    def add_struck(self, struck: Sequence[Struck], slots: int) -> None:
        """What faults did to the first so many slots of a replay's readings."""
        for number, _, hit in struck:
            self.applied[number] += int(np.count_nonzero(hit[:, :slots]))

    def add_traffic(self, messages: int, size: int) -> None:
        self._messages += messages
        self._bytes += size

    def add_missing(self, rows: int) -> None:
        self._missing += rows

    def add_rows(self, rows: RowBlock, trials: Sequence[int], offsets: Sequence[int]) -> None:
        """`trials` are those that the rows belong to, and `offsets` the rows before each."""
        self._missing += (rows.kinds == MISSING).sum(axis=1)
        wild = rows.kinds == WILD
        self._wild += wild.sum(axis=1)
        for node in np.flatnonzero(wild.any(axis=1)).tolist():
            column = int(wild[node].argmax())
            row = rows.first + column
            place = bisect_left(offsets, row) - 1
            reading = float(rows.readings[node, column])
            self._note_wild(node, WildReading(trials[place], row - offsets[place], reading))

    def merge(self, other: "Counts") -> None:
        self._missing += other._missing
        self._wild += other._wild
        self.add_traffic(other._messages, other._bytes)
        self.applied += other.applied
        self.expected += other.expected
        self.late += other.late
        for node, wild in other._first_wild.items():
            self._note_wild(node, wild)

    def as_counters(self) -> list[Counters]:
        """As if each node had been one process. The first one has counted faults and traffic."""
        lives = [
            Counters(
                life=node,
                node=node,
                version=__version__,
                missing_samples=int(self._missing[node]),
                wild_readings=int(self._wild[node]),
                first_wild=self._first_wild.get(node),
                messages=self._messages if node == 0 else 0,
                message_bytes=self._bytes if node == 0 else 0,
            )
            for node in range(len(self._missing))
        ]
        lives[0].applied = {str(number): times for number, times in self.applied.items()}
        for (sender, receiver), expected, late in zip(
            self._arcs, self.expected, self.late, strict=True
        ):
            link = LinkCounters(int(sender), expected=int(expected), late=int(late))
            lives[receiver].links.append(link)
        return lives

    def _note_wild(self, node: int, wild: WildReading) -> None:
        known = self._first_wild.get(node)
        if not known or (wild.trial, wild.slot) < (known.trial, known.slot):
            self._first_wild[node] = wild
