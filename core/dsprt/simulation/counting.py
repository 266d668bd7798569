"""What live nodes count as they go, counted for a block of simulated trials."""

import numpy as np

from dsprt.arrays import Bools, Ints
from dsprt.models.conversion import MISSING, WILD
from dsprt.simulation.paths import Readings
from dsprt.wire.records import Counters, WildReading


class Counts:
    def __init__(self, size: int) -> None:
        self._missing, self._wild = np.zeros((2, size), dtype=np.int64)
        self._first_wild: dict[int, WildReading] = {}

    def add_readings(self, readings: Readings, taken: Bools, trials: Ints, slot: int) -> None:
        """Only those count that were `taken`: by a node that is awake, in a trial that is open."""
        self._missing += ((readings.kinds == MISSING) & taken).sum(axis=1)
        wild = (readings.kinds == WILD) & taken
        self._wild += wild.sum(axis=1)
        for node in np.flatnonzero(wild.any(axis=1)).tolist():
            column = wild[node].argmax()
            reading = float(readings.values[node, column])
            self._note_wild(node, WildReading(int(trials[column]), slot, reading))

    def merge(self, other: "Counts") -> None:
        self._missing += other._missing
        self._wild += other._wild
        for node, wild in other._first_wild.items():
            self._note_wild(node, wild)

    def as_counters(self) -> list[Counters]:
        """As if each node had been one process."""
        return [
            Counters(
                life=node,
                node=node,
                missing_samples=int(self._missing[node]),
                wild_readings=int(self._wild[node]),
                first_wild=self._first_wild.get(node),
            )
            for node in range(len(self._missing))
        ]

    def _note_wild(self, node: int, wild: WildReading) -> None:
        known = self._first_wild.get(node)
        if not known or (wild.trial, wild.slot) < (known.trial, known.slot):
            self._first_wild[node] = wild
