"""The process that uses Apprise. It reads one request, and prints what went wrong, if anything.

Apprise's own messages can hold parts of an address, so none of them is passed on.
"""

import json
import logging
import os
import re
import sys
from typing import Any

PARTLY_SENT = "partly sent: "
_TYPES = {"raised": "failure", "spread": "failure", "trouble": "warning"}
"""Apprise's kinds of message, which set an icon or a colour. The other states are a "success"."""


class _Causes(logging.Handler):
    """Keeps what Apprise's log says of the cause, in words of our own."""

    cause = "the service did not take it"
    is_any_sent = False

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            self.is_any_sent |= message.startswith("Sent ")
        elif status := re.search(r"error=([1-5]\d\d)\b", message):
            self.cause = f"the service answered with status {status[1]}"
        elif re.search("connection|socket|timed out", message, re.IGNORECASE):
            self.cause = "the service could not be reached"


def _problem(request: dict[str, Any]) -> str:
    import apprise

    causes = _Causes()
    logging.getLogger("apprise").setLevel(logging.INFO)
    logging.getLogger("apprise").addHandler(causes)
    for number, address in enumerate(request.get("check", []), 1):
        if not apprise.Apprise().add(address):
            return f"Apprise cannot use address {number}. Its manual gives each service's form"
    if "check" in request:
        return ""
    is_delivered = apprise.Apprise(request["address"]).notify(
        body=request["text"],
        title=request["title"],
        notify_type=apprise.NotifyType(_TYPES.get(request["state"], "success")),
        body_format=apprise.NotifyFormat.TEXT,  # Or a sensor's name could pass for HTML.
    )
    if is_delivered:
        return ""
    return PARTLY_SENT + causes.cause if causes.is_any_sent else causes.cause


def main() -> None:
    answer = os.fdopen(os.dup(1), "w")
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        problem = _problem(json.load(sys.stdin))
    except Exception as error:
        problem = f"Apprise raised {type(error).__name__}"
    with answer:
        answer.write(problem)


if __name__ == "__main__":
    main()
