"""The kinds of fault, what each covers, and the slots in which one keeps a node away."""

from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, get_args

import numpy as np
from msgspec import Meta, Struct, structs

from dsprt.common.arrays import Bools, Ints
from dsprt.errors import listing
from dsprt.limits import ENDLESS, MAX_NODES
from dsprt.network.geometric import Movement
from dsprt.network.graph import arc_number
from dsprt.network.trace import Trace

SensorFaultKind = Literal["stuck", "spike", "bias", "drift", "dropout"]
FaultKind = Literal[
    "loss", "delay", "duplicate", "cut", "partition", "crash", "pause", "corrupt", SensorFaultKind
]
SENSOR_FAULTS: tuple[str, ...] = get_args(SensorFaultKind)
FAULT_KEYS = {  # What each kind needs, and what else it takes beside `slots` and `count`.
    "loss": (("rate",), ("burst", "links", "nodes")),
    "delay": (("time",), ("jitter", "links", "nodes")),
    "duplicate": (("rate",), ("links", "nodes")),
    "cut": ((), ("links", "nodes")),
    "partition": (("nodes",), ()),
    "crash": (("nodes",), ()),
    "pause": (("nodes",), ()),
    "corrupt": ((), ("value", "sd", "links", "nodes")),
    "stuck": (("value",), ("nodes",)),
    "spike": (("value", "rate"), ("nodes",)),
    "bias": (("value",), ("nodes",)),
    "drift": (("value",), ("nodes",)),
    "dropout": (("rate",), ("nodes",)),
}
_Slot = Annotated[int, Meta(ge=1, le=ENDLESS)]
_Node = Annotated[int, Meta(ge=0, lt=MAX_NODES)]
_Time = Annotated[float, Meta(ge=0, le=86_400)]


class Fault(Struct, frozen=True, omit_defaults=True):
    """A scenario's fault, with nodes as indices and times in seconds."""

    kind: FaultKind
    first: _Slot = 1
    last: _Slot = ENDLESS
    rate: Annotated[float, Meta(ge=0, le=1)] = 1.0
    burst: Annotated[float, Meta(ge=1, le=1e4)] = 1.0
    time_s: _Time = 0.0
    jitter_s: _Time = 0.0
    links: list[tuple[_Node, _Node]] = []
    nodes: list[_Node] = []
    value: Annotated[float, Meta(ge=-1e30, le=1e30)] = 0.0
    sd: Annotated[float, Meta(ge=0, le=1e30)] = 0.0
    trace: Trace | None = None
    """Each direction's share of lost messages, or its delay."""
    movement: Movement | None = None
    one_way: list[tuple[_Node, _Node]] = []
    """With one of these three, it is no declared fault: it describes the network's own links."""

    @property
    def is_of_network(self) -> bool:
        return bool(self.trace or self.removes_links)

    @property
    def removes_links(self) -> bool:
        """Nothing is sent on a link that is not there, whereas a lost message was sent."""
        return bool(self.movement or self.one_way)

    @property
    def longest_s(self) -> float:
        """The most that it delays a message."""
        traced_s = self.trace.values.max() if self.trace and self.kind == "delay" else 0
        return float(self.time_s + self.jitter_s + traced_s)

    def sent_by(self, node: int, receivers: Sequence[int]) -> "Fault":
        """Without what that node's own messages do not need."""
        trace = self.trace and self.trace.only(arc_number(node, receivers))
        return structs.replace(self, trace=trace)

    @property
    def alters_readings(self) -> bool:
        return self.kind in SENSOR_FAULTS

    @property
    def stops_nodes(self) -> bool:
        return self.kind in ("crash", "pause")

    def as_pause(self) -> "Fault":
        """A crash becomes a pause. Any other fault stays as it is."""
        return structs.replace(self, kind="pause") if self.stops_nodes else self

    def describe(self, ids: Sequence[str]) -> str:
        """In words.

        >>> Fault("loss", rate=0.2, links=[(0, 1)], first=5).describe("ab")
        'loss of 20% on a - b from slot 5'
        """
        what = self._effect()
        places = [f"{ids[one]} - {ids[other]}" for one, other in self.links]
        places += [f"node {ids[node]}" for node in self.nodes]
        of_nodes = self.stops_nodes or self.kind == "partition"
        where = f"{'of' if of_nodes else 'on'} {listing(places, most=6) or 'every link'}"
        if self.last < ENDLESS:
            return f"{what} {where} in slots {self.first} to {self.last}"
        if self.first > 1:
            return f"{what} {where} from slot {self.first}"
        return f"{what} {where}"

    def _effect(self) -> str:
        percent = f"{self.rate * 100:g}%"
        bursts = f" in bursts of {self.burst:g}" if self.burst > 1 else ""
        jitter = f" ± {self.jitter_s * 1e3:g}" if self.jitter_s else ""
        noise = f" ± {self.sd:g}" if self.sd else ""
        return {
            "loss": f"loss of {percent}{bursts}",
            "delay": f"delay of {self.time_s * 1e3:g}{jitter} ms",
            "duplicate": f"duplicate of {percent}",
            "corrupt": f"corruption by {self.value:g}{noise}",
            "stuck": f"stuck reading of {self.value:g}",
            "spike": f"spike to {self.value:g} in {percent} of the readings",
            "bias": f"bias of {self.value:g}",
            "drift": f"drift of {self.value:g} a slot",
            "dropout": f"dropout of {percent}",
        }.get(self.kind, self.kind)

    def covers(self, senders: Ints, receivers: Ints) -> Bools:
        """Which of these arcs the fault acts on."""
        from_listed, to_listed = np.isin(senders, self.nodes), np.isin(receivers, self.nodes)
        if self.stops_nodes or self.alters_readings:
            return np.zeros(len(senders), dtype=bool)
        if self.one_way:
            return np.isin(arc_number(receivers, senders), arc_number(*np.array(self.one_way).T))
        if self.kind == "corrupt":
            to_listed[:] = False
        if self.kind == "partition":
            return from_listed ^ to_listed
        if not self.links and not self.nodes:
            return np.ones(len(senders), dtype=bool)
        both_ways = [arc_number(*arc) for edge in self.links for arc in (edge, edge[::-1])]
        return from_listed | to_listed | np.isin(arc_number(senders, receivers), both_ways)


class Absence(NamedTuple):
    """Slots, inclusive, in which a node neither samples, sends, hears nor decides."""

    first: int
    last: int
    crash: bool
    number: int
    """Of the fault that plans it."""


def movement_in(faults: Sequence[Fault]) -> Movement | None:
    return next((fault.movement for fault in faults if fault.movement), None)


def has_corruption(faults: Sequence[Fault]) -> bool:
    return any(fault.kind == "corrupt" and fault.rate for fault in faults)


def absences(faults: Sequence[Fault], node: int) -> list[Absence]:
    return sorted(
        Absence(fault.first, fault.last, fault.kind == "crash", number)
        for number, fault in enumerate(faults)
        if fault.stops_nodes and node in fault.nodes
    )


def leaving_for_good(faults: Sequence[Fault], slot: int, last_slot: int) -> list[int]:
    """The nodes that stop in this slot, and are not back by the last one."""
    final = (f for f in faults if f.stops_nodes and f.first == slot and f.last >= last_slot)
    return [node for fault in final for node in fault.nodes]


def absence_at(planned: Sequence[Absence], slot: int) -> Absence | None:
    return next((away for away in planned if away.first <= slot <= away.last), None)
