"""Faults that a user orders while the run is under way."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from dsprt.limits import ENDLESS
from dsprt.network.faults.fault import Fault
from dsprt.outputs.wire.control import Upkeep
from dsprt.outputs.wire.records import Record

_DELIVERY_S = 2.0
"""An ordered crash or pause happens once, so it is sent only for long enough to reach the node."""


class Order(Struct, frozen=True):
    number: int
    """The scenario's faults are numbered from 0, and orders continue that sequence."""
    fault: Fault
    from_trial: int
    from_slot: int
    from_s: float
    until_trial: int | None = None
    until_slot: int | None = None
    until_s: float | None = None

    def stands_at(self, clock_s: float) -> bool:
        if self.fault.stops_nodes:
            return clock_s < self.from_s + _DELIVERY_S
        return self.until_s is None

    def describe(self, ids: Sequence[str]) -> str:
        what = replace(self.fault, first=1, last=ENDLESS).describe(ids)
        if self.fault.kind == "pause":
            what += f" for {self.fault.last} slots"
        until = "" if self.until_s is None else f", healed at {self.until_s:.1f} s"
        return f"{what}, ordered at {self.from_s:.1f} s in trial {self.from_trial}{until}"


Storable = Record | Order | Upkeep
