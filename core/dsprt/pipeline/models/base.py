"""A model turns one sensor's readings into LLRs. This is the class that plug-ins derive from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from dsprt.common import streams
from dsprt.common.arrays import Bits, Floats, Ints

MAX_READING = 1e100
"""Larger readings are taken as this, so that no family's formula overflows."""


class Drawable(Protocol):
    """What is needed of a law to draw from it. Each built-in `Distribution` has it."""

    def draw(self, bits: Bits) -> Floats: ...

    def from_normal(self, z: Floats) -> Floats: ...


class RandomNumbers:
    """One slot's, for each trial. They are the same live and simulated."""

    def __init__(self, bits: Bits) -> None:
        self.bits = bits
        self.shape = bits.shape
        self._calls = 0

    def uniform(self) -> Floats:
        """Strictly between 0 and 1. Each call gives new numbers."""
        return streams.uniform(self._next_bits())

    def normal(self) -> Floats:
        """With mean 0 and standard deviation 1. Each call gives new numbers."""
        return streams.normal(self._next_bits())

    def reading(self, law: Drawable) -> Floats:
        """One of a built-in family. It can be called only once."""
        return law.draw(self.bits)

    def _next_bits(self) -> Bits:
        self._calls += 1
        return streams.bits(self.bits, self._calls)


class GivenNumbers(RandomNumbers):
    """Made from normal numbers, so that calibration can change each reading by a little."""

    def __init__(self, normals: Callable[[int], Floats], shape: tuple[int, ...]) -> None:
        """`normals` gives the first array of them, the second, and so on."""
        self._normals = normals
        self.shape = shape
        self._calls = 0

    def uniform(self) -> Floats:
        return streams.normal_cdf(self.normal())

    def normal(self) -> Floats:
        self._calls += 1
        return self._normals(self._calls - 1)

    def reading(self, law: Drawable) -> Floats:
        return law.from_normal(self.normal())


class Context(NamedTuple):
    """When a reading was taken. A plug-in's `llr` or `draw` gets it if it has such a parameter."""

    slot: int
    """From 1 in each trial."""
    time: float
    """In seconds: since 1970 for a real sensor or a recording with dates, and else from 0."""
    period: float
    """The seconds between slots. It is 1 if the scenario has no clock.period."""

    def after(self, slots: int) -> "Context":
        return Context(self.slot + slots, self.time + slots * self.period, self.period)


class Model:
    """One sensor in one trial. It may remember earlier readings in its attributes.

    Readings are NumPy arrays: of one number in a live node, and of one for each trial in the
    simulator. So the same arithmetic serves both.
    """

    def __init__(self, h0: Mapping[str, Any], h1: Mapping[str, Any]) -> None:
        """These are the scenario's `model.h0` and `model.h1`."""
        self.h0, self.h1 = h0, h1

    def llr(self, reading: Floats) -> Floats:
        """ln f1(reading) - ln f0(reading), given the earlier readings. Called once in each slot.

        A missing reading is NaN. What is returned for it is ignored.
        """
        raise NotImplementedError

    def draw(self, hypothesis: int, random: RandomNumbers) -> Floats:
        """The next reading under h0 (0) or h1 (1). Only synthetic sources and calibration need it.

        The object that draws is never the one that computes LLRs.
        """
        raise NotImplementedError

    def allows(self, reading: Floats) -> Any:
        """Which readings can occur at all. The others count as missing."""
        return True


class RunningModel(Model):
    """A model as dsprt calls it. A plug-in is wrapped in one.

    A built-in one keeps its state in arrays shaped like its readings, so it can serve many nodes.
    """

    def llrs(self, readings: Floats, context: Context) -> Floats:
        """For a block of slots: [slot] in one trial, or [slot, ...]. `context` is the first's."""
        by_slot = readings[:, None] if readings.ndim == 1 else readings
        llrs = [self._slot_llr(each, context, later) for later, each in enumerate(by_slot)]
        return (llrs[0] if len(llrs) == 1 else np.array(llrs)).reshape(readings.shape)

    def _slot_llr(self, reading: Floats, first: Context, later: int) -> Floats:
        return self.llr(reading)

    def drawn(self, hypothesis: int, random: RandomNumbers, slot: Any) -> Floats:
        return self.draw(hypothesis, random)

    def keep(self, trials: Ints) -> None:
        """Forget all trials but these. Only for a built-in model."""


class Hypotheses(ABC):
    """What a scenario says of one sensor. Unlike a `Model`, it has no state."""

    weight: float
    has_memory: bool
    """Without memory, one model serves any number of nodes, slots and trials at once."""
    is_builtin = True
    has_fixed_h1 = True
    """Whether its LLR is that of one known change, and so has a drift that predicts the delay."""
    follows_slots = False
    """Whether it sees from the context which slots it has missed, and outlasts any gap."""
    period_s = 1.0
    """The seconds between slots, for a model that asks for the time."""
    cost = 1
    """The work of simulating one reading, where that of a Gaussian is 1."""

    @property
    @abstractmethod
    def has_law(self) -> bool:
        """Whether readings can be drawn."""

    @abstractmethod
    def start(self) -> RunningModel:
        """A model that has seen no reading yet."""

    @abstractmethod
    def divergence(self, hypothesis: int) -> float:
        """The paper's D_i: the drift of the unweighted LLR towards the true hypothesis."""

    @abstractmethod
    def unweighted(self) -> Self: ...

    @property
    def is_discrete(self) -> bool:
        """Whether LLRs lie on a lattice, so that error rates are step functions of thresholds."""
        return False

    @property
    def may_sit_still(self) -> bool:
        """Whether a sensor may rightly repeat one value for ever, as far as the model can say."""
        return not self.has_law or self.is_discrete

    def placed(
        self, node: int, neighbours: Sequence[int], ids: Sequence[str], arl: float, tolerate: int
    ) -> Self:
        """As it is at one node of a monitor. Only the learned model cares."""
        return self

    def warnings(self) -> list[str]:
        """Warnings about it. Raises InputError if it plainly cannot serve."""
        return []

    def normal_range(self) -> tuple[float, float] | None:
        """For people to read: where some 99.7% of readings lie under h0, if that can be said."""
        return None

    def plausible(self) -> tuple[float, float]:
        """A range so wide that no working sensor leaves it, under either hypothesis."""
        return -MAX_READING, MAX_READING
