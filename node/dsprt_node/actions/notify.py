"""Send a notice through Apprise, in a process of its own, so that the node stays light.

An address holds secrets. It goes to that process on standard input, and messages give its number.
"""

import json
import random
import subprocess
import sys
import threading
from collections import deque
from pathlib import Path

from dsprt.common.extras import require
from dsprt.errors import InputError
from dsprt.inputs.scenario import ActionSpec
from dsprt_node.actions.notify_host import PARTLY_SENT
from dsprt_node.actions.waiting import Problems
from dsprt_node.machine.outputs import Notification
from dsprt_node.programs import run_for
from dsprt_node.sources.device import explain

_HOST = Path(__file__).with_name("notify_host.py")
_LIMIT_S = 60.0
"""Importing Apprise alone takes several seconds on a small Pi."""


def digests(spec: ActionSpec) -> dict[int, str]:
    """Each address, by 32 bits that tell it from others and cannot be turned back into it.

    `random` hashes its seed with SHA-512. `hashlib` would load OpenSSL, which takes megabytes.
    """
    kind = "incident" if spec.on == "incident" else "status"
    return {random.Random(f"{kind} {url}").getrandbits(32): url for url in spec.notify or ()}


def check_addresses(addresses: list[str]) -> None:
    """Raise InputError unless Apprise understands each one. It sends nothing."""
    require("notify", "action.notify")
    try:
        problem = _ask_apprise({"check": addresses})
    except TimeoutError:
        return  # A host that is this busy must still start watching.
    if problem:
        raise InputError(f"action.notify: {problem}.")


def _ask_apprise(request: dict[str, object]) -> str:
    """What went wrong, if anything. Raises OSError."""
    command = [sys.executable, "-P", str(_HOST)]
    status, printed = run_for(_LIMIT_S, command, json.dumps(request).encode(), subprocess.PIPE)
    return printed.decode().strip() or (f"Apprise ended with status {status}" if status else "")


class NotifyAction:
    def __init__(self, spec: ActionSpec, problems: Problems) -> None:
        self._addresses = digests(spec)
        self._problems = problems
        self._results: deque[tuple[int, bool]] = deque()

    def send(self, notification: Notification) -> None:
        """The machine starts one at a time for each address."""
        threading.Thread(target=self._send, args=[notification], daemon=True).start()

    def take_results(self) -> list[tuple[int, bool]]:
        """Each address that has been tried, and whether it took the notice."""
        return [self._results.popleft() for _ in range(len(self._results))]

    def _send(self, notification: Notification) -> None:
        try:
            request = notification._asdict() | {"address": self._addresses[notification.address]}
            problem = _ask_apprise(request)
        except Exception as error:  # The machine must get a result, whatever happens.
            problem = explain(error)
        number = 1 + list(self._addresses).index(notification.address)
        notice = f"its notice to address {number} of action.notify"
        is_partly_sent = problem.startswith(PARTLY_SENT)
        if is_partly_sent:  # A retry would flood the others.
            self._problems.add(
                f"{notice} reached only some recipients: {problem.removeprefix(PARTLY_SENT)}. "
                "Give each recipient an address of its own, so that it can be tried again"
            )
        elif problem:
            self._problems.add(f"{notice} failed, and is tried again: {problem}")
        self._results.append((notification.address, is_partly_sent or not problem))
