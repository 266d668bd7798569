"""A network in which the sensors that test.tolerate allows for do their worst."""

from dsprt.common.arrays import Floats, Ints
from dsprt.pipeline.schemes import SteppedNetwork


class WorstCaseNetwork:
    def __init__(self, network: SteppedNetwork, false_llrs: Floats) -> None:
        """In each slot, `false_llrs` is added to the totals. It is [node, sensor]."""
        self._network, self._false_llrs = network, false_llrs[:, None]

    @property
    def inherited(self) -> Floats | float:
        return self._network.inherited

    def step(self, llrs: Floats, slot: int) -> Floats:
        return self._network.step(llrs, slot) + slot * self._false_llrs

    def keep(self, trials: Ints) -> None:
        self._network.keep(trials)
