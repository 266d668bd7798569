"""Tell systemd that this daemon's loop is still turning, so that it restarts one that hangs.

The protocol is that of sd_notify(3). Outside a unit, nothing is sent.
"""

import os
import socket
from contextlib import suppress
from math import inf

_SIGNS_PER_TIMEOUT = 4
"""Several, so that one late sign does not get the daemon restarted."""


class Watchdog:
    def __init__(self) -> None:
        self.due_s = self._every_s = inf
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        is_meant = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        if self._address and is_meant:
            self._send(b"READY=1")
            microseconds = os.environ.get("WATCHDOG_USEC", "")
            if microseconds.isdecimal():
                self.due_s = 0.0
                self._every_s = int(microseconds) / 1e6 / _SIGNS_PER_TIMEOUT

    def give_sign_of_life(self, now_s: float) -> None:
        self.due_s = now_s + self._every_s
        self._send(b"WATCHDOG=1")

    def _send(self, message: bytes) -> None:
        address = "\0" + self._address[1:] if self._address[0] == "@" else self._address
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(message, socket.MSG_DONTWAIT, address)
