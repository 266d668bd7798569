"""All that the rest of dsprt may know of a scheme. Nothing goes by its name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from msgspec import Meta, Struct

from dsprt.common.arrays import Floats, Ints
from dsprt.network import Graph
from dsprt.network.faults.corruption import corrupt_floats
from dsprt.pipeline.schemes.base import NodeInfo, Scheme
from dsprt.pipeline.schemes.ensemble import Ensemble, SteppedNetwork, Wiring

Finite = Annotated[float, Meta(ge=-1e100, le=1e100)]
Count = Annotated[int, Meta(ge=0, le=2**62)]

FLOAT_BYTES = 9
"""In msgpack."""
_INTERPRETER_COST = 40
"""How many numbers NumPy handles while the interpreter handles one."""


class Facts(Struct, frozen=True):
    """What a scheme's class says of itself."""

    uses_late_messages: bool
    wald_bound_holds: bool

    @classmethod
    def of(cls, scheme: type[Scheme]) -> "Facts":
        return cls(bool(scheme.uses_late_messages), bool(scheme.wald_bound_holds))


@dataclass(frozen=True)
class Accelerator:
    """A scheme's vectorised forms."""

    ensemble: Callable[[Wiring, int, int], Ensemble]
    """For a network with faults. It takes the numbers of trials and of restarts too."""
    fault_free: Callable[[Wiring], Callable[[int], SteppedNetwork]]
    """For a network without faults: prepared once, and then started for each block of trials."""
    cells: Callable[[Graph], int] = lambda links: len(links) + 2 * len(links.edges)
    """How many numbers the ensemble holds for one trial."""


@dataclass(frozen=True)
class SchemeDefinition:
    start: Callable[[NodeInfo], Scheme]
    facts: Facts
    message_type: Any
    """What a message must be, on the wire."""
    links: Callable[[Graph], Graph] = lambda graph: graph
    accelerator: Accelerator | None = None
    on_arrays: Callable[[Wiring, int, Ints], Ensemble] | None = None
    """A plug-in's ensemble, if it is an `ArrayScheme`. It takes the seed and the trials too."""
    lags: Callable[[Wiring], Floats] | None = None
    """If the statistic is exactly a sum of LLRs: by how many slots node k's count of node l's lags.

    It is infinite for samples that never arrive. Such a scheme is calibrated as a likelihood ratio.
    """
    is_consensus: bool = False
    """Whether the statistic is the paper's K eta, which is calibrated as a linear function."""
    is_separable: bool = False
    """Whether a node can split its statistic by sensor: see `SeparableScheme`."""
    typical_message: Callable[[int], Any] | None = lambda size: 0.0
    """A message of the usual length, in a network of this size."""
    message_bytes: Callable[[Any], int] = lambda message: FLOAT_BYTES
    """What a message adds to the traffic. It is 0 for silence."""
    relays: bool = False
    """Whether a message is a list, with an entry for each sensor that the node has heard of."""
    needs_two_way: bool = False
    needs_fixed_graph: bool = False
    ignores_graph: bool = False
    corrupted: Callable[[Any, Callable[[int], float], int], Any] = corrupt_floats
    """A message after `corrupt`, given what to add to each of its floats and the network's size."""

    @property
    def uses_weights(self) -> bool:
        return self.lags is None

    @property
    def has_fixed_size(self) -> bool:
        """Whether all of its messages count for as many bytes."""
        return bool(self.accelerator) and not self.relays

    @property
    def may_forget(self) -> bool:
        """Whether nothing is known of its statistic: not its scale, nor that it keeps moving."""
        return not (self.accelerator or self.facts.wald_bound_holds)

    def cost(self, links: Graph, has_faults: bool) -> int:
        """The work of simulating one slot of one trial, in numbers that NumPy handles."""
        if not self.accelerator:
            return (1 if self.on_arrays else _INTERPRETER_COST) * (
                len(links) + 2 * len(links.edges)
            )
        return self.accelerator.cells(links) if has_faults else len(links)
