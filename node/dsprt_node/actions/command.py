"""Run a program for each message, one at a time."""

import json
import sys
import time
from typing import Any

from dsprt.inputs.scenario import ActionSpec
from dsprt_node.actions.waiting import Problems, WaitingMessages
from dsprt_node.programs import run_for
from dsprt_node.sources.device import explain

_COMMAND_S = 30.0
"""A program that runs for longer is killed, so that it cannot hold up later messages."""
_STALE_ALARM_S = 10.0
"""A monitor repeats its alarms, so a program that cannot keep up skips those that are this old."""
_WAIT_S = 60.0
"""The longest single wait for a message. A new one ends it at once."""


class CommandAction:
    def __init__(self, spec: ActionSpec, problems: Problems) -> None:
        self._spec, self._problems = spec, problems
        self.waiting = WaitingMessages(problems)
        self.stale_s = float("inf")
        self.is_failing = False

    def skip_stale_alarms(self) -> None:
        self.stale_s = _STALE_ALARM_S

    def work(self) -> None:
        while True:
            message = self.waiting.next(timeout_s=_WAIT_S, stale_s=self.stale_s)
            if message:
                try:
                    self._run(message.values)
                except Exception as error:  # No failure may end later actions.
                    self.is_failing = True
                    self._problems.add(f"its action's command failed: {explain(error).rstrip('.')}")
                    self.waiting.failed(time.monotonic())
                else:
                    self.is_failing = False
                    self.waiting.done()

    def _run(self, values: dict[str, Any]) -> None:
        """The values go in the environment and on standard input. There is no shell."""
        variables = {
            f"DSPRT_{name.upper()}": ",".join(value) if isinstance(value, list) else str(value)
            for name, value in values.items()
        }
        command = self._spec.command or []
        given = json.dumps(values).encode() + b"\n"
        status, _ = run_for(_COMMAND_S, command, given, sys.stderr, variables, self._spec.path)
        if status:
            raise ChildProcessError(f"{command[0]} ended with exit status {status}")
