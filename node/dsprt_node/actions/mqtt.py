"""Publish each message over one lasting connection, and try again while the broker is away."""

import json
import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

from dsprt.inputs.scenario import ActionSpec
from dsprt_node.actions.home_assistant import OFFLINE, ONLINE, StateTopics
from dsprt_node.actions.waiting import Problems, WaitingMessages
from dsprt_node.broker import Connection, connected
from dsprt_node.sources.device import IDLE_S, explain

_FIRST_RETRY_S = 0.25
"""The pause before connecting again. It doubles with each failure."""
_LONGEST_RETRY_S = 5.0
"""Up to this, so that a broker that is back is soon found."""
_GIVE_UP_S = 3600.0
"""A message that could not be delivered for this long is dropped. The retained state never is."""


class MqttAction:
    def __init__(self, spec: ActionSpec, node: str, problems: Problems) -> None:
        self._spec, self._problems = spec, problems
        self.waiting = WaitingMessages(problems)
        self.state: dict[str, Any] | None = None
        """What the retained message should say. Only an action on incidents has one."""
        self.ids: Sequence[str] = ()
        """The nodes of the run, once there is one."""
        self._tidied_for: Sequence[str] = ()
        self.closing = threading.Event()
        self._topics = StateTopics(spec, node) if spec.on in ("incident", "status") else None
        self._retry_s = _FIRST_RETRY_S
        self._refused: set[str] = set()

    @property
    def is_failing(self) -> bool:
        """Whether the broker is away, or has refused the latest message to one of the topics."""
        return self._retry_s > _FIRST_RETRY_S or bool(self._refused)

    def work(self) -> None:
        will = (self._topics.availability, OFFLINE) if self._topics else None
        while self.waiting or not self.closing.is_set():
            try:
                with connected(self._spec, will) as connection:
                    self._serve(connection)
            except Exception as error:  # No failure may end later actions.
                if self._retry_s == _FIRST_RETRY_S:  # Each outage counts once.
                    why = explain(error).rstrip(".")
                    self._problems.add(f"its MQTT action failed, and keeps trying: {why}")
                while (message := self.waiting.next(0.0)) and message.age_s > _GIVE_UP_S:
                    self._problems.add("an MQTT message was dropped after an hour of trying")
                    self.waiting.done()
                time.sleep(self._retry_s)
                self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    def _serve(self, connection: Connection) -> None:
        topics = self._topics
        published = None
        retained: list[Any] = []
        if topics:
            hint = ". Allow it, or set action.discovery = false"
            for topic, config in topics.discovery().items():
                self._publish(connection, topic, config, retain=True, hint=hint)
        while self.waiting or not self.closing.is_set():
            # The state goes first, so that nobody finds an old one beside "online".
            state = self.state
            if topics and state is not published:
                self._publish(connection, topics.state, json.dumps(state), retain=True)
                if published is None:
                    self._publish(connection, topics.availability, ONLINE, retain=True)
                published = state
            if topics and self.ids != self._tidied_for:
                self._tidied_for = self.ids  # Only once: some brokers hang up on a subscription.
                connection.client.on_message = lambda _, __, got: retained.append(got)
                connection.client.subscribe(topics.every_availability)
            while topics and retained:
                found = retained.pop()
                for topic in topics.of_retired(found.topic, found.payload, self._tidied_for):
                    self._publish(connection, topic, "", retain=True, hint=". It was to clear it")
            message = self.waiting.next(IDLE_S)
            if message:
                self._publish(connection, str(self._spec.topic), json.dumps(message.values))
                self.waiting.done()
            connection.poll(0.0)
            if self._retry_s > _FIRST_RETRY_S:
                self._retry_s = _FIRST_RETRY_S
                logging.getLogger(__name__).info("The MQTT action has its broker back.")
        if topics:
            if self.state is not published:
                self._publish(connection, topics.state, json.dumps(self.state), retain=True)
            self._publish(connection, topics.availability, OFFLINE, retain=True)

    def _publish(
        self, connection: Connection, topic: str, text: str, retain: bool = False, hint: str = ""
    ) -> None:
        """Wait for the broker's answer. A refusal is final, so it is not tried again."""
        answers: list[Any] = []
        connection.client.on_publish = lambda _, __, ___, reason, ____: answers.append(reason)
        connection.client.publish(topic, text, qos=1, retain=retain)
        connection.wait_for(answers, "the broker did not confirm the message")
        self._refused.discard(topic)
        if answers[0].is_failure:
            if not hint:  # The discovery message is optional.
                self._refused.add(topic)
            self._problems.add(f"the broker refused the message to {topic}: {answers[0]}{hint}")
