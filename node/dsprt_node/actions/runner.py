"""Hand each decision or incident to the node's actions, which run off the slot loop.

Each action has a thread of its own, so that a broker that is away does not hold up a command.
"""

import logging
import threading
import time
from collections.abc import Sequence
from math import inf
from typing import Any

from dsprt.common.plurals import counted
from dsprt.inputs.scenario import ActionSpec
from dsprt.outputs.incidents.joining import iso_time
from dsprt_node.actions.command import CommandAction
from dsprt_node.actions.memory import IncidentMemory
from dsprt_node.actions.mqtt import MqttAction
from dsprt_node.actions.notify import NotifyAction, digests
from dsprt_node.actions.waiting import ActionMessage, Problems
from dsprt_node.machine import Audience, DecisionNotice, IncidentNotice

_REPORTING_S = 2.0
"""How long the end of a run waits for the actions, so that their failures are stored with it."""
_CLOSING_S = 5.0
"""How long a process that ends waits for its actions."""
_ALARM_RETRIED_S = 30.0
"""A state holds until the next one. But no message ends an alarm, so its retries must end."""
_CLOSING_POLL_S = 0.01
"""Meanwhile, it looks this often whether they are done."""
_GOODBYE_S = 1.0
"""How long it then waits for the broker to be told that the node is offline."""


class ActionRunner:
    def __init__(self, spec: ActionSpec, node: str) -> None:
        self._on = spec.on
        self.problems = Problems()
        self._command = CommandAction(spec, self.problems) if spec.command else None
        self._mqtt = MqttAction(spec, node, self.problems) if spec.broker else None
        self.notify = NotifyAction(spec, self.problems)
        actions = [action for action in (self._command, self._mqtt) if action]
        self._queues = [action.waiting for action in actions]
        self._threads = [threading.Thread(target=action.work, daemon=True) for action in actions]
        for thread in self._threads:
            thread.start()
        self._reporting_until_s = inf
        self.audience = Audience(
            on=spec.on if actions else "",
            addresses=list(digests(spec)),
            notifies_status=spec.on != "incident",
        )
        self._memory = None
        if self.audience.listens:
            self._memory = IncidentMemory(spec, node, self.problems)
            self.audience = self.audience._replace(remembered=self._memory.remembered)

    def __bool__(self) -> bool:
        return bool(self._queues or self.audience.addresses)

    @property
    def is_failing(self) -> bool:
        return any(action and action.is_failing for action in (self._command, self._mqtt))

    def on_run(self, ids: Sequence[str]) -> None:
        """A monitor's run has these nodes."""
        if self._mqtt:
            self._mqtt.ids = ids

    def on_decision(self, notice: DecisionNotice, is_alarm: bool) -> None:
        if self._queues and self._on in ("both", notice.decision):
            if is_alarm and self._command:
                self._command.skip_stale_alarms()
            values = notice._asdict() | {"time": iso_time(time.time())}
            self._submit(values, retry_for_s=_ALARM_RETRIED_S if is_alarm else 0.0)

    def on_incident(self, notice: IncidentNotice) -> None:
        values = _values(notice, in_incident=notice.state == "raised")
        if self._mqtt and self._on in ("incident", "status"):
            self._mqtt.state = values
        if notice.is_news and self._on == "incident":
            self._submit(values, retry_for_s=inf)

    def on_status(self, notice: IncidentNotice) -> None:
        values = _values(notice, notice.in_incident) | {"troubles": list(notice.troubles)}
        self._submit(values, retry_for_s=inf)

    def remember(self, sensors: list[str] | None) -> None:
        """`sensors` are those of the incident that is open, if one is."""
        if self._memory:
            self._memory.update(sensors, is_waiting=any(self._queues))

    def is_holding_up_the_end(self, now_s: float) -> bool:
        """Ask this once the node makes no more decisions, and until it says no."""
        count = sum(map(len, self._queues))
        if not count or self._reporting_until_s == -inf:
            return False
        self._reporting_until_s = min(self._reporting_until_s, now_s + _REPORTING_S)
        if now_s < self._reporting_until_s:
            return True
        self._reporting_until_s = -inf
        self.problems.add(f"{counted(count, 'action')} had not finished when the run ended")
        return False

    def close(self) -> None:
        """If the waiting actions take too long, only the newest gets the rest of the time."""
        for _ in range(2):
            until_s = time.monotonic() + _CLOSING_S / 2
            while any(self._queues) and time.monotonic() < until_s:
                time.sleep(_CLOSING_POLL_S)
            for queue in self._queues:
                queue.skip_to_newest()
        if self._memory:
            self._memory.close()
        if self._mqtt:
            self._mqtt.closing.set()
            self._threads[-1].join(_GOODBYE_S)
        count = sum(map(len, self._queues))
        if count:
            self.problems.add(f"the run is over, with {counted(count, 'action')} unfinished")
        for problem in self.problems.take():
            logging.getLogger(__name__).info("At the end: %s", problem)

    def _submit(self, values: dict[str, Any], retry_for_s: float) -> None:
        for queue in self._queues:
            queue.put(ActionMessage(values, time.monotonic(), retry_for_s))


def _values(notice: IncidentNotice, in_incident: bool) -> dict[str, Any]:
    decision = "h1" if in_incident else "h0"
    values = DecisionNotice(notice.node, decision, 1, notice.slot, notice.statistic)._asdict()
    values |= {"time": iso_time(time.time()), "state": notice.state, "sensors": notice.sensors}
    return values | {"text": notice.text, "reason": notice.reason}
