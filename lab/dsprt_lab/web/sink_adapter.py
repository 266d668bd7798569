"""Between the sink's loop and the server's thread. The loop never waits for a browser."""

import queue
import threading
import time
from concurrent.futures import Future
from contextlib import suppress

import msgspec

from dsprt.errors import InputError
from dsprt.results.summary import Summary
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.sink.machine import Sink
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.web.actions import Action, carry_out
from dsprt_lab.web.page_state import Scene

_WATCHED_S = 5.0
"""Nodes send updates only while a browser has asked for the state within this long."""
_STATE_EVERY_S = 0.15
_SHARE_OF_TIME = 0.05
"""The most that building the state, or summarising the store, may take."""


class Bridge:
    def __init__(self, storage: FolderStorage) -> None:
        self.scene: Scene | None = None
        self.actions: queue.Queue[tuple[Action, Future[str]]] = queue.Queue(maxsize=100)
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
        """Called by the sink's loop."""
        while not self.actions.empty():
            action, answer = self.actions.get()
            if answer.set_running_or_notify_cancel():
                answer.set_result(_problem_with(action, sink))
        if not (sink.plan and self.is_watched):
            sink.on_live_update = None
            return
        self.scene = scene = self.scene or Scene(sink.plan, sink.run)
        sink.on_live_update = scene.add
        if sink.end and not self._has_ended:
            self._summarise()
        elif now_s < self._state_s:
            return
        elif now_s >= self._summary_s and not (self._summariser and self._summariser.is_alive()):
            self._summariser = threading.Thread(target=self._summarise, daemon=True)
            self._summariser.start()
        began_s = time.monotonic()
        self._state = msgspec.json.encode(scene.state(sink, self._summary, now_s))
        self._state_s, self._has_ended = _next_time(began_s, _STATE_EVERY_S), bool(sink.end)

    def _summarise(self) -> None:
        began_s = time.monotonic()
        with suppress(InputError), StoredRun(self._storage.folder or "") as run:
            self._summary = summarise(run)
        self._summary_s = _next_time(began_s, 0.3)


def _next_time(began_s: float, least_s: float) -> float:
    return began_s + max(least_s, (time.monotonic() - began_s) / _SHARE_OF_TIME)


def _problem_with(action: Action, sink: Sink) -> str:
    try:
        carry_out(action, sink)
    except InputError as error:
        return str(error)
    return ""
