"""What faults do to readings: a pure function of (seed, trial, node, slot)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsprt.common import streams
from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.network.faults.fault import Fault


class Struck(NamedTuple):
    """The readings that one fault acted on in one slot."""

    number: int
    nodes: Ints
    readings: Bools
    """[one of these nodes, trial]"""


class SensorFaults:
    """The faults of some sensors in some trials. A live node and the simulator both ask this.

    >>> faults = [Fault("drift", first=3, nodes=[7], value=0.5)]
    >>> SensorFaults(enumerate(faults), 0, [6, 7], [1]).apply(np.ones((2, 1)), slot=4)[0].tolist()
    [[1.0], [2.0]]
    """

    def __init__(
        self, faults: Iterable[tuple[int, Fault]], seed: int, nodes: ArrayLike, trials: ArrayLike
    ) -> None:
        self._nodes = np.asarray(nodes)
        self._active: list[tuple[int, Fault, Ints]] = []
        for number, fault in faults:
            if fault.alters_readings:
                rows = np.flatnonzero(np.isin(nodes, fault.nodes))
                if len(rows):
                    self._active.append((number, fault, rows))
        self._keys = [
            streams.keys(seed, streams.FAULTS + number, self._nodes[rows], trials)
            for number, _, rows in self._active
        ]

    def __bool__(self) -> bool:
        return bool(self._active)

    def apply(self, readings: Floats, slot: int | Ints) -> tuple[Floats, list[Struck]]:
        """`readings` is [node, trial], or [node, slot] for several slots of one trial.

        Faults act in their order, and only where there is a reading.
        """
        readings, struck = readings.astype(float), []
        for (number, fault, rows), keys in zip(self._active, self._keys, strict=True):
            is_on = (fault.first <= slot) & (slot <= fault.last)
            if np.any(is_on):
                own = readings[rows]
                hit = np.isfinite(own) & is_on
                if fault.rate < 1:
                    hit &= streams.uniform(streams.bits(keys, slot)) < fault.rate
                readings[rows] = np.where(hit, _altered(own, fault, slot), own)
                struck.append(Struck(number, self._nodes[rows], hit))
        return readings, struck

    def keep(self, trials: Ints) -> None:
        self._keys = [keys.take(trials, axis=1) for keys in self._keys]


def _altered(readings: Floats, fault: Fault, slot: int | Ints) -> Floats | float:
    match fault.kind:
        case "dropout":
            return np.nan
        case "stuck" | "spike":
            return fault.value
        case "bias":
            return readings + fault.value
        case "drift":
            return readings + (slot - fault.first + 1) * fault.value
    raise NotImplementedError(f"What a {fault.kind} fault does to a reading")
