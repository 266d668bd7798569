"""Turn what a user asks for on the page into the sink's orders."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from dsprt.errors import InputError
from dsprt.faults.planned import Fault
from dsprt_coordinator.sink.machine import Sink

_Index = Annotated[int, Meta(ge=0)]
_MAX_DELAY_MS = 60_000


class Action(Struct, forbid_unknown_fields=True):
    kind: Literal["cut", "loss", "delay", "heal", "crash", "pause"]
    link: _Index | None = None
    """None is every link."""
    node: _Index | None = None
    value: Annotated[float, Meta(ge=-1e9, le=1e9)] = 0.0
    """Per cent for loss, milliseconds for delay, and slots for pause."""


def carry_out(action: Action, sink: Sink) -> None:
    """A new loss or delay takes the place of the old. Raises InputError."""
    if not sink.plan or sink.end or not sink.tick.trial:
        raise InputError("No run is under way.")
    kind, value, edges = action.kind, action.value, sink.plan.links.edges
    if kind in ("crash", "pause"):
        if action.node is None or action.node >= len(sink.plan.graph):
            raise InputError("Choose a node.")
        if kind == "pause" and value < 1:
            raise InputError("A pause lasts at least 1 slot.")
        sink.inject(Fault(kind, last=int(value) if kind == "pause" else 1, nodes=[action.node]))
        return
    if action.link is not None and action.link >= len(edges):
        raise InputError("Choose a link.")
    if kind == "loss" and not 0 <= value <= 100:
        raise InputError("Loss must be from 0 to 100%.")
    if kind == "delay" and not (sink.plan.scenario.clock.period and 0 <= value <= _MAX_DELAY_MS):
        raise InputError(f"A delay needs clock.period, and must be from 0 to {_MAX_DELAY_MS:,} ms.")
    links = [] if action.link is None else [edges[action.link]]
    standing = [order for order in sink.standing_orders() if not order.fault.stops_nodes]
    lifted = [
        order
        for order in standing
        if kind in ("heal", order.fault.kind) and (order.fault.links == links or not links)
    ]
    if kind == "heal" and not lifted:
        raise InputError("No fault was ordered there. One on every link is healed on every link.")
    for order in lifted:
        sink.lift(order.number)
    if kind == "cut":
        sink.inject(Fault(kind, links=links))
    elif kind == "loss" and value:
        sink.inject(Fault(kind, rate=value / 100, links=links))
    elif kind == "delay" and value:
        sink.inject(Fault(kind, time_s=value / 1000, links=links))
