"""The address that a daemon gives out, which changes if its host's name gets a new one."""

import logging
import threading
import time
from contextlib import suppress

from dsprt.errors import InputError
from dsprt.outputs.wire.parties import is_loopback
from dsprt_transport.addresses import EVERYWHERE, Address

_LOOK_UP_EVERY_S = 3.0
"""A host that gets a new address gives it out within about this time."""


class AdvertisedAddress:
    """`current` is numeric. A name is looked up again and again on a thread, as that can block."""

    def __init__(self, listened: Address, advertised: Address | None) -> None:
        """Raises InputError."""
        self._listened = listened
        self._advertised = advertised or Address(listened.host, 0)
        self.current = self._look_up()
        if not self._advertised.host.replace(".", "").isdecimal():
            threading.Thread(target=self._follow, daemon=True).start()

    def _look_up(self) -> str:
        host, port = self._advertised.resolved()
        if self._listened.host == EVERYWHERE and is_loopback(host):
            host = EVERYWHERE  # Debian gives a host's own name the address 127.0.1.1.
        return str(Address("" if host == EVERYWHERE else host, port or self._listened.port))

    def _follow(self) -> None:
        while True:
            time.sleep(_LOOK_UP_EVERY_S)
            with suppress(InputError):  # The last address is the best guess.
                found = self._look_up()
                if found != self.current:
                    self.current = found
                    logging.getLogger(__name__).info(
                        "%s is now at %s.", self._advertised.host, found
                    )
