"""Pass the web server's questions and orders to the sink, and the sink's state to the page.

The sink's loop and the web server run in different threads. The loop never waits for a browser.
"""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

import msgspec

from dsprt.errors import InputError
from dsprt.outputs.results.summary import Summary
from dsprt.outputs.wire.records import Counters
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.sink.machine import Sink
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.status.assessment import status_of
from dsprt_lab.status.counters import RecentCounters
from dsprt_lab.status.schema import NetworkStatus
from dsprt_lab.status.stored import StoreReader
from dsprt_lab.web.history import History
from dsprt_lab.web.page_state import PageState

_WATCHED_S = 5.0
"""Nodes send updates only while a browser has asked for the state within this long."""
_STATE_EVERY_S = 0.15
_READ_EVERY_S = 0.3
_SHARE_OF_TIME = 0.05
"""The largest share of the time that building the state, or reading the store, may take."""


class SinkAdapter:
    def __init__(self, storage: FolderStorage) -> None:
        self.page: PageState | None = None
        self.calls: queue.Queue[tuple[Callable[[Sink], Any], Future[Any]]] = queue.Queue(100)
        """Functions that the sink's loop should call, each with the future for its result."""
        self.store = StoreReader(storage)
        self.end_was_seen = threading.Event()
        self._storage = storage
        self._run = 0
        self._counters: RecentCounters | None = None
        self._history: History | None = None
        self._state = b"null"
        self._has_ended = False
        self._summary: Summary | None = None
        self._asked_s = self._watched_from_s = self._current_s = self._read_s = -inf
        self._next_state_s = self._next_read_s = -inf
        self._reader: threading.Thread | None = None

    @property
    def is_watched(self) -> bool:
        return time.monotonic() - self._asked_s < _WATCHED_S

    def watch(self) -> None:
        """Somebody wants the page's state."""
        if not self.is_watched:
            self._watched_from_s = time.monotonic()
            self._next_state_s = self._next_read_s = -inf
        self._asked_s = time.monotonic()

    def is_state_current(self) -> bool:
        """After a pause in the watching, the nodes' updates take a moment to come again."""
        is_new = time.monotonic() - self._current_s < 2 * _STATE_EVERY_S
        return is_new or self._has_ended or not self.page

    def state(self) -> bytes:
        if self._has_ended:
            self.end_was_seen.set()
        return self._state

    def refresh_store(self) -> None:
        """It can take a while, so the sink's loop does not call it."""
        self.store.refresh(self._counters.front if self._counters else 0)

    def status(self, sink: Sink) -> NetworkStatus:
        return status_of(sink, self._counters, self.store.latest, time.monotonic())

    def history(self, span: str) -> bytes:
        """It reads the store, so the sink's loop does not call it."""
        history = self._history
        if not history:
            return b"null"
        folder = self._storage.folder
        if folder:
            history.read_store(folder, time.time())
        self.refresh_store()
        stored = self.store.latest
        incidents = [*stored.earlier_incidents, *stored.incidents]
        is_open = bool(stored.incidents) and not stored.incidents[-1].end_slot
        chart = history.chart(span, time.time())
        return msgspec.json.encode(chart | {"incidents": incidents, "is_open": is_open})

    def turn(self, sink: Sink, now_s: float) -> None:
        """Make the waiting calls, and update the state if that is due. The sink's loop calls it."""
        plan = sink.plan
        if plan and sink.run != self._run:
            self._run = sink.run
            self.store = StoreReader(self._storage)
            self._read_s = self._next_read_s = -inf
            self._counters = RecentCounters(len(plan.graph), float(plan.scenario.clock.period))
            self.page = PageState(plan, sink.run, self._counters)
            self._history = History(plan) if plan.scenario.is_monitor else None
            sink.on_counters = partial(self._on_counters, sink)
        while not self.calls.empty():
            call, result = self.calls.get()
            if result.set_running_or_notify_cancel():
                result.set_result(call(sink))
        sink.on_live_update = self.page.add if self.page and self.is_watched else None
        if self.page and self.is_watched:
            self._update_state(self.page, sink, now_s)

    def _on_counters(self, sink: Sink, counters: Counters, now_s: float) -> None:
        if self._counters:
            self._counters.add(counters, now_s)
        if self._history:
            self._history.add_counters(counters, sink.tick.clock_s, time.time())

    def _update_state(self, page: PageState, sink: Sink, now_s: float) -> None:
        is_monitor = bool(sink.plan and sink.plan.scenario.is_monitor)
        if sink.end and not self._has_ended:
            self._read_store(is_monitor)
        elif now_s < self._next_state_s:
            return
        elif now_s >= self._next_read_s and not (self._reader and self._reader.is_alive()):
            self._reader = threading.Thread(target=self._read_store, args=[is_monitor], daemon=True)
            self._reader.start()
        began_s = time.monotonic()
        has_read = self._read_s >= self._watched_from_s
        self._state = msgspec.json.encode(page.state(sink, self._summary, self.store.latest, now_s))
        self._next_state_s = _next_time(began_s, _STATE_EVERY_S)
        self._has_ended = bool(sink.end)
        if has_read and page.is_current(sink, self._watched_from_s, now_s):
            self._current_s = began_s

    def _read_store(self, is_monitor: bool) -> None:
        """A monitor's page needs no summary, which would take longer the longer it has run."""
        began_s = time.monotonic()
        self.refresh_store()
        if not is_monitor:
            with suppress(InputError), StoredRun(self._storage.folder or "") as run:
                self._summary = summarise(run)
        self._read_s = began_s
        self._next_read_s = _next_time(began_s, _READ_EVERY_S)


def _next_time(began_s: float, least_s: float) -> float:
    """When to repeat work that began at `began_s`, so that it keeps within its share of time."""
    return began_s + max(least_s, (time.monotonic() - began_s) / _SHARE_OF_TIME)
