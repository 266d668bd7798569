"""The faults that a user orders from the live page."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from dsprt.errors import InputError
from dsprt.faults.planned import SENSOR_FAULTS, Fault
from dsprt.scenario.schema import SensorFaultKind
from dsprt_coordinator.sink.machine import Sink

_Index = Annotated[int, Meta(ge=0)]
_MAX_DELAY_MS = 60_000


class FaultRequest(Struct, forbid_unknown_fields=True):
    kind: Literal["cut", "loss", "delay", "heal", "crash", "pause", "mend", SensorFaultKind]
    link: _Index | None = None
    """The index of a link, or None for every link."""
    node: _Index | None = None
    value: Annotated[float, Meta(ge=-1e9, le=1e9)] = 0.0
    """Per cent for loss, milliseconds for delay, slots for pause, or a sensor fault's value."""
    percent: Annotated[float, Meta(ge=-1e9, le=1e9)] = 100.0
    """Of the readings, for spike and dropout."""


def _apply_request(request: FaultRequest, sink: Sink) -> None:
    """Have the sink order or lift the fault. Raises InputError.

    A new loss or delay replaces the one that was ordered on the same links before.
    """
    if not sink.plan or sink.end or not sink.tick.trial:
        raise InputError("No run is under way.")
    kind, value, edges = request.kind, request.value, sink.plan.links.edges
    if kind in ("crash", "pause", "mend", *SENSOR_FAULTS):
        if request.node is None or request.node >= len(sink.plan.graph):
            raise InputError("Choose a node.")
        if kind not in ("crash", "pause"):
            _order_sensor_fault(request, request.node, sink)
            return
        if kind == "pause" and value < 1:
            raise InputError("A pause lasts at least 1 slot.")
        sink.inject(Fault(kind, last=int(value) if kind == "pause" else 1, nodes=[request.node]))
        return
    if request.link is not None and request.link >= len(edges):
        raise InputError("Choose a link.")
    if kind == "loss" and not 0 <= value <= 100:
        raise InputError("Loss must be from 0 to 100%.")
    if kind == "delay" and not (sink.plan.scenario.clock.period and 0 <= value <= _MAX_DELAY_MS):
        raise InputError(f"A delay needs clock.period, and must be from 0 to {_MAX_DELAY_MS:,} ms.")
    links = [] if request.link is None else [edges[request.link]]
    standing = [order for order in sink.standing_orders() if not order.fault.nodes]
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


def _order_sensor_fault(request: FaultRequest, node: int, sink: Sink) -> None:
    """It replaces the fault that was ordered on that sensor before."""
    kind, rate = request.kind, request.percent / 100 if request.kind in ("spike", "dropout") else 1
    if not 0 < rate <= 1:
        raise InputError("The share of readings must be above 0, and at most 100%.")
    standing = [of for of in sink.standing_orders() if of.fault.alters_readings]
    lifted = [order for order in standing if order.fault.nodes == [node]]
    if kind == "mend" and not lifted:
        raise InputError("No fault was ordered on that sensor.")
    for order in lifted:
        sink.lift(order.number)
    if kind != "mend" and kind != "heal":
        sink.inject(Fault(kind, rate=rate, nodes=[node], value=request.value))


def try_order(request: FaultRequest, sink: Sink) -> str:
    """Apply the request. Returns why that was not possible, or else nothing."""
    try:
        _apply_request(request, sink)
    except InputError as error:
        return str(error)
    return ""
