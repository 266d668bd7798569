"""Pass the page's requests for faults to the sink, and the sink's state to the page.

The sink's loop and the web server run in different threads. The loop never waits for a browser.
"""

import queue
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from dsprt.errors import InputError
from dsprt.faults.planned import SENSOR_FAULTS, Fault
from dsprt.results.summary import Summary
from dsprt.scenario.schema import SensorFaultKind
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.sink.machine import Sink
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.web.page_state import PageState

_Index = Annotated[int, Meta(ge=0)]
_MAX_DELAY_MS = 60_000

_WATCHED_S = 5.0
"""Nodes send updates only while a browser has asked for the state within this long."""
_STATE_EVERY_S = 0.15
_SHARE_OF_TIME = 0.05
"""The largest share of the time that building the state, or summarising the store, may take."""


class FaultRequest(Struct, forbid_unknown_fields=True):
    kind: Literal["cut", "loss", "delay", "heal", "crash", "pause", "mend", SensorFaultKind]
    link: _Index | None = None
    """The index of a link, or None for every link."""
    node: _Index | None = None
    value: Annotated[float, Meta(ge=-1e9, le=1e9)] = 0.0
    """Per cent for loss, milliseconds for delay, slots for pause, or a sensor fault's value."""
    percent: Annotated[float, Meta(ge=-1e9, le=1e9)] = 100.0
    """Of the readings, for spike and dropout."""


def apply_request(request: FaultRequest, sink: Sink) -> None:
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


class SinkAdapter:
    def __init__(self, storage: FolderStorage) -> None:
        self.page: PageState | None = None
        self.requests: queue.Queue[tuple[FaultRequest, Future[str]]] = queue.Queue(maxsize=100)
        self.end_was_seen = threading.Event()
        self._storage = storage
        self._state, self._has_ended = b"null", False
        self._summary: Summary | None = None
        self._asked_s = self._state_s = self._summary_s = -_WATCHED_S
        self._summariser: threading.Thread | None = None

    @property
    def is_watched(self) -> bool:
        return time.monotonic() - self._asked_s < _WATCHED_S

    def state(self) -> bytes:
        self._asked_s = time.monotonic()
        if self._has_ended:
            self.end_was_seen.set()
        return self._state

    def turn(self, sink: Sink, now_s: float) -> None:
        """Apply the waiting requests, and update the state if that is due. The sink's loop calls
        it.
        """
        while not self.requests.empty():
            request, answer = self.requests.get()
            if answer.set_running_or_notify_cancel():
                answer.set_result(_problem_with(request, sink))
        if not (sink.plan and self.is_watched):
            sink.on_live_update = None
            return
        self.page = page = self.page or PageState(sink.plan, sink.run)
        sink.on_live_update = page.add
        if sink.end and not self._has_ended:
            self._summarise()
        elif now_s < self._state_s:
            return
        elif now_s >= self._summary_s and not (self._summariser and self._summariser.is_alive()):
            self._summariser = threading.Thread(target=self._summarise, daemon=True)
            self._summariser.start()
        began_s = time.monotonic()
        self._state = msgspec.json.encode(page.state(sink, self._summary, now_s))
        self._state_s, self._has_ended = _next_time(began_s, _STATE_EVERY_S), bool(sink.end)

    def _summarise(self) -> None:
        began_s = time.monotonic()
        with suppress(InputError), StoredRun(self._storage.folder or "") as run:
            self._summary = summarise(run)
        self._summary_s = _next_time(began_s, 0.3)


def _next_time(began_s: float, least_s: float) -> float:
    """When to repeat work that began at `began_s`, so that it keeps within its share of time."""
    return began_s + max(least_s, (time.monotonic() - began_s) / _SHARE_OF_TIME)


def _problem_with(request: FaultRequest, sink: Sink) -> str:
    try:
        apply_request(request, sink)
    except InputError as error:
        return str(error)
    return ""
