"""How the nodes of one machine share its cores."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import msgspec

_MAX_NODES_AT_NORMAL_PRIORITY = 24
_LOW_PRIORITY_NICENESS = 10
_PINNED_PER_CORE = 4
"""Nodes are pinned only if there are at least this many for each core. With fewer, one core could
be left with much more work than another.
"""


class Placement(msgspec.Struct, frozen=True):
    niceness: int
    core: int | None

    def apply(self) -> None:
        """Set this process's priority and core. Call it before starting threads, which inherit
        them.
        """
        os.nice(self.niceness)
        if self.core is not None and sys.platform == "linux":
            with suppress(OSError):  # A container may have lost that core since.
                os.sched_setaffinity(0, {self.core})


def placements(nodes: int, cores: Sequence[int]) -> list[Placement]:
    """The priority and the core of each node.

    When there are many nodes, they get a lower priority, or they would starve the coordinator and
    the sink. Consecutive nodes are pinned to the same one of `cores`. They are often neighbours, so
    caches stay warm and most messages wake a process on the same core.

    >>> [each.core for each in placements(8, [2, 5])], placements(7, [2, 5])[0].core
    ([2, 2, 2, 2, 5, 5, 5, 5], None)
    """
    niceness = _LOW_PRIORITY_NICENESS if nodes > _MAX_NODES_AT_NORMAL_PRIORITY else 0
    if not cores or nodes < _PINNED_PER_CORE * len(cores):
        return [Placement(niceness, None)] * nodes
    return [Placement(niceness, cores[node * len(cores) // nodes]) for node in range(nodes)]
