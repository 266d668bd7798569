"""Where a node carries on in an unpaced trial, after a restart that nobody planned."""

from collections.abc import Sequence

from dsprt.wire.control import Tick
from dsprt_node.machine.link import NeighbourLink


def first_slot(links: Sequence[NeighbourLink], tick: Tick) -> int:
    """The slot after the furthest that anyone is known to have reached."""
    firsts = (link.first_heard for link in links)
    return 1 + max([tick.front, *(slot for trial, slot in firsts if trial == tick.trial)])


def is_unused(slot: int, links: Sequence[NeighbourLink], tick: Tick) -> bool:
    """Whether no neighbour can have had this slot's sample from the process before this one.

    A neighbour that was not under way when first heard may have been restarted too, and vouches
    for nothing. The old process did stay within what the coordinator had granted.
    """
    firsts = (link.first_heard for link in links)
    return all(trial >= tick.trial and slot > (first or tick.granted) for trial, first in firsts)
