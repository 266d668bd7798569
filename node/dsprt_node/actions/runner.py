"""Act on the node's own decisions, off the slot loop, as its own scenario file says."""

import json
import logging
import os
import queue
import subprocess
import sys
import threading
import time

from dsprt.scenario import ActionSpec
from dsprt_node.broker import TIMEOUT_S, connected
from dsprt_node.machine import DecisionNotice
from dsprt_node.sources.device import explain

_log = logging.getLogger(__name__)

_MAX_WAITING = 100
_COMMAND_S = 30.0
_CLOSING_S = 5.0


class ActionRunner:
    """Runs the configured command or MQTT publication for each decision, on its own thread."""

    def __init__(self, spec: ActionSpec) -> None:
        self._spec = spec
        self._waiting: queue.SimpleQueue[DecisionNotice | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._dropping = False
        if spec.command or spec.broker:
            self._thread.start()

    def submit(self, notice: DecisionNotice) -> None:
        if not self._thread.is_alive() or self._spec.on not in ("both", notice.decision):
            return
        was_dropping, self._dropping = self._dropping, self._waiting.qsize() >= _MAX_WAITING
        if not self._dropping:
            self._waiting.put(notice)
        elif not was_dropping:
            _log.info("%d actions are waiting, so newer ones are dropped.", _MAX_WAITING)

    def close(self) -> None:
        if self._thread.is_alive():
            self._waiting.put(None)
            self._thread.join(_CLOSING_S)
        if self._thread.is_alive():
            _log.info("The run is over, with %d action(s) unfinished.", self._waiting.qsize())

    def _work(self) -> None:
        offered = (self._spec.command, self._run), (self._spec.broker, self._publish)
        acts = [act for is_wanted, act in offered if is_wanted]
        while notice := self._waiting.get():
            for act in acts:
                try:
                    act(notice)
                except Exception as error:  # No failure may end later actions.
                    _log.info("The action for trial %d failed: %s", notice.trial, explain(error))

    def _run(self, notice: DecisionNotice) -> None:
        """The values go in the environment and on standard input. There is no shell."""
        values = notice._asdict()
        subprocess.run(
            self._spec.command or [],
            input=json.dumps(values).encode() + b"\n",
            env=os.environ
            | {f"DSPRT_{name.upper()}": str(value) for name, value in values.items()},
            cwd=self._spec.path,
            stdout=sys.stderr,
            timeout=_COMMAND_S,
            check=True,
        )

    def _publish(self, notice: DecisionNotice) -> None:
        with connected(self._spec) as (client, poll):
            topic, answers = str(self._spec.topic), []
            client.on_publish = lambda _, __, ___, reason, ____: answers.append(reason)
            client.publish(topic, json.dumps(notice._asdict()), qos=1)
            until_s = time.monotonic() + TIMEOUT_S
            while not answers:
                poll(0.2)
                if time.monotonic() > until_s:
                    raise TimeoutError("the broker did not confirm the message")
            if answers[0].is_failure:
                raise PermissionError(f"the broker refused the message to {topic}: {answers[0]}")
