"""A scheme, written as what one node does. This is the class that plug-ins derive from."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from dsprt.common.arrays import Floats


@dataclass(frozen=True)
class Safeguards:
    """How `ca` departs from the paper's recursion under faults. The defaults leave it as it is."""

    lone_weight: float | None = None
    """What the node's own LLRs count for while it hears nobody."""
    seeding_rounds: int = 0
    """How many sub-rounds a node without an estimate waits for a neighbour that has one."""
    stale_slots: int = 0
    """After how many slots without an exchange a node's estimate is too old to use."""


@dataclass(frozen=True)
class NodeInfo:
    """What a node knows of the network. Nodes are numbered from 0, in the graph's order."""

    index: int
    size: int
    """How many nodes the network has."""
    weights: dict[int, Any]
    """For each neighbour, this node's entry of the consensus matrix W."""
    q: int = 1
    restarted: bool = False
    """Whether this process took over from an earlier one, in the middle of the trial."""
    life: int = 0
    """Tells this process from the node's earlier ones."""
    seed: int = 0
    trial: int = 0
    skews: Mapping[int, float] = field(default_factory=dict)
    """Half of what each weight exceeds the opposite one by, if W is not symmetric."""
    safeguards: Safeguards = Safeguards()
    only_heard: frozenset[int] = frozenset()
    only_sent_to: frozenset[int] = frozenset()
    """The neighbours whose links work one way: towards this node, or away from it."""

    @property
    def neighbours(self) -> list[int]:
        return list(self.weights)

    @property
    def hears(self) -> list[int]:
        return [j for j in self.weights if j not in self.only_sent_to]

    @property
    def sends_to(self) -> list[int]:
        return [j for j in self.weights if j not in self.only_heard]

    @cached_property
    def random(self) -> random.Random:
        """Random numbers that are the same live and simulated."""
        return random.Random(f"{self.seed} {self.trial} {self.index} {self.restarted}")


class Scheme:
    """One node's part in one trial.

    In each slot, the node calls `add`. Then, q times, it calls `message` for each neighbour that
    it sends to, and `receive` once. At the end of the slot it calls `statistic`.
    """

    uses_late_messages: ClassVar[bool] = False
    """Whether a message that missed its sub-round is still of use, as a running total is."""
    wald_bound_holds: ClassVar[bool] = False
    """Whether the statistic is always a sum of distinct LLRs, so that Wald's thresholds hold."""
    inherited: float = 0.0
    """How much of the statistic is history that a restarted node took over. cusum leaves it out."""

    def __init__(self, node: NodeInfo) -> None:
        """A plug-in's constructor also gets `test.params`, as keyword arguments."""
        self.node = node

    def add(self, llr: float, slot: int) -> None:
        """Take this node's own LLR. It is 0 if the reading is missing."""
        raise NotImplementedError

    def message(self, neighbour: int) -> Any:
        """What to send that neighbour in this sub-round."""
        raise NotImplementedError

    def receive(self, heard: Mapping[int, Any]) -> None:
        """End a sub-round with the newest message of each neighbour that was heard, if any was."""
        raise NotImplementedError

    def statistic(self) -> float:
        """What the rule compares with the thresholds, on the scale of summed LLRs."""
        raise NotImplementedError

    def neighbour_restarted(self, neighbour: int) -> None:
        """That neighbour is a new process, which remembers nothing."""

    def use_weights(self, weights: Mapping[int, Any]) -> None:
        """With network.speed, this comes before each `add`. A neighbour out of range has 0.

        It is never called on a plug-in, whose `node.weights` is rewritten instead.
        """


class ArrayScheme(Scheme):
    """A `Scheme` for many trials at once, which simulates far faster.

    LLRs and statistics are arrays with an entry for each trial: one, in a live node. A message is
    such an array or a tuple of them, and NaN is silence. `heard` has every neighbour, with NaN in
    the trials where nothing arrived. `self.node.random` has `uniform()` and `normal()`, which give
    arrays.
    """


class BySensor(NamedTuple):
    """A statistic and its inherited part, split by the sensor whose LLRs they are.

    The sensor is the last axis. A total is NaN if that sensor's LLRs never reach the node.
    """

    totals: Floats
    inherited: Floats


class SeparableScheme(Scheme):
    """A scheme that can tell the sensors' evidence apart, which test.tolerate needs."""

    def by_sensor(self) -> BySensor:
        raise NotImplementedError
