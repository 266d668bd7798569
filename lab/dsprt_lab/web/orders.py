"""What a user orders from the live page: faults, and a monitor's upkeep."""

import time
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from dsprt.common.plurals import agreeing, named
from dsprt.errors import InputError
from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario.durations import time_span
from dsprt.limits import DAY_S
from dsprt.network.faults.fault import SENSOR_FAULTS, Fault, SensorFaultKind
from dsprt_coordinator.sink.machine import Sink
from dsprt_lab.status.assessment import SILENT_S

_Index = Annotated[int, Meta(ge=0)]
_MAX_DELAY_MS = 60_000
_MAX_MUTE_DAYS = 30


class OrderRequest(Struct, forbid_unknown_fields=True):
    kind: Literal[
        "cut", "loss", "delay", "heal", "crash", "pause", "mend", "mute", "relearn", SensorFaultKind
    ]
    link: _Index | None = None
    """The index of a link, or None for every link."""
    node: _Index | None = None
    value: Annotated[float, Meta(ge=-1e9, le=1e9)] = 0.0
    """Per cent for loss, milliseconds for delay, slots for pause, seconds for mute, or a sensor
    fault's value.
    """
    percent: Annotated[float, Meta(ge=-1e9, le=1e9)] = 100.0
    """Of the readings, for spike and dropout."""


def _apply_request(request: OrderRequest, sink: Sink, now_s: float) -> None:
    """Have the sink order or lift the fault. Raises InputError.

    A new loss or delay replaces the one that was ordered on the same links before.
    """
    if not sink.plan or sink.end or not sink.tick.trial:
        raise InputError("No run is under way.")
    kind, value = request.kind, request.value
    edges = sink.plan.links.edges
    if kind in ("mute", "relearn") and now_s - sink.coordinator_heard_s > SILENT_S:
        raise InputError("The coordinator does not answer, so the nodes cannot be told.")
    if kind == "mute":
        _mute(value, sink, sink.plan)
        return
    if kind == "relearn":
        _relearn(request.node, sink, sink.plan)
        return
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


def _mute(for_s: float, sink: Sink, plan: Plan) -> None:
    if not plan.scenario.is_monitor:
        raise InputError("Only a monitor can be muted.")
    if not 0 <= for_s <= _MAX_MUTE_DAYS * DAY_S:
        raise InputError(f"Mute for 0 seconds to {_MAX_MUTE_DAYS} days. 0 ends the maintenance.")
    what = f"was muted for {time_span(for_s)}" if for_s else "was unmuted"
    upkeep = replace(sink.upkeep, muted_until_s=for_s and sink.tick.clock_s + for_s)
    sink.order_upkeep(upkeep, f"The monitor {what}, at {sink.tick.clock_s:.1f} s.")


def _relearn(node: int | None, sink: Sink, plan: Plan) -> None:
    """An order's number starts from the run's, so that a node never takes it for an earlier one."""
    ids = plan.graph.ids
    ordered = sink.upkeep.relearn
    if node is not None and node >= len(ids):
        raise InputError("Choose a node.")
    chosen = ids if node is None else [ids[node]]
    names = [name for name in chosen if plan.scenario.sensor(name).model.is_learned]
    if not names:
        raise InputError('Only a node with model.family = "learned" can relearn.')
    number = 1 + max(ordered.values(), default=sink.run)
    upkeep = replace(sink.upkeep, relearn=ordered | dict.fromkeys(names, number))
    told = f"{named('Sensor', names)} {agreeing(len(names), 'was', 'were')} told to relearn"
    sink.order_upkeep(upkeep, f"{told}, at {sink.tick.clock_s:.1f} s.")


def _order_sensor_fault(request: OrderRequest, node: int, sink: Sink) -> None:
    """It replaces the fault that was ordered on that sensor before."""
    kind = request.kind
    rate = request.percent / 100 if kind in ("spike", "dropout") else 1
    if not 0 < rate <= 1:
        raise InputError("The share of readings must be above 0, and at most 100%.")
    standing = [order for order in sink.standing_orders() if order.fault.alters_readings]
    lifted = [order for order in standing if order.fault.nodes == [node]]
    if kind == "mend" and not lifted:
        raise InputError("No fault was ordered on that sensor.")
    for order in lifted:
        sink.lift(order.number)
    if kind not in ("mend", "heal", "mute", "relearn"):
        sink.inject(Fault(kind, rate=rate, nodes=[node], value=request.value))


def try_order(request: OrderRequest, sink: Sink) -> str:
    """Apply the request. Returns why that was not possible, or else nothing."""
    try:
        _apply_request(request, sink, time.monotonic())
    except InputError as error:
        return str(error)
    return ""
