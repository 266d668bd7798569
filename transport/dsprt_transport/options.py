"""How a daemon appears on the network."""

from msgspec import Struct

from dsprt.errors import InputError
from dsprt.outputs.wire.control import WAIT_S
from dsprt_transport.addresses import COORDINATOR_PORT, LOOPBACK, Address


class Options(Struct, frozen=True, kw_only=True):
    coordinator: Address = Address(LOOPBACK, COORDINATOR_PORT)
    listen: Address = Address(LOOPBACK, 0)
    advertise: Address | None = None
    """Port 0 stands for the port that is listened on."""
    keys: str | None = None
    insecure: bool = False
    wait_s: float = WAIT_S
    cause: str = ""
    """Why the process before this one ended, if a launcher knows."""
    listening_fd: int | None = None
    """A socket that the launcher has bound, so that the port stays the same across restarts."""

    def checked_listen(self) -> Address:
        """The numeric address to listen on. Raises InputError if it would be open to anyone."""
        address = self.listen.resolved()
        if not (address.is_loopback or self.keys or self.insecure):
            raise InputError(
                f"Listening on {self.listen.host} would let anyone on the network into the run. "
                "Give --keys DIR (see `dsprt keys`), or --insecure on a network that you trust."
            )
        return address
