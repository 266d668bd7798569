"""Random points in the unit square, which are linked while they are near each other.

A moving point keeps its speed and its random heading, and bounces off the walls. That keeps the
points spread evenly, and makes a place a pure function of (seed, trial, node, slot).
"""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace
from numpy.typing import ArrayLike

from dsprt.common import streams
from dsprt.common.arrays import Bits, Bools, Floats, Ints
from dsprt.limits import MAX_NODES

_MAX_DRAWS = 2000
"""Of one trial's points, in search of some that are connected."""
_PAIRS_AT_ONCE = 2**19
_HEADING = 0
"""The counter of a node's random heading. Those of its places count from 1."""


class Movement(Struct, frozen=True):
    """How each trial's points are drawn, and how they move."""

    size: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    radius: Annotated[float, Meta(gt=0, le=1e6)]
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    speed: Annotated[float, Meta(ge=0, le=1)] = 0.0
    starts_connected: bool = True


class Points:
    """The points of some trials. Places are shaped [x or y, node, trial]."""

    def __init__(self, movement: Movement, seed: int, trials: ArrayLike) -> None:
        self._movement, self.moves = movement, movement.speed > 0
        own_seed = streams.derived_seed(seed, movement.seed)
        keys = streams.keys(own_seed, streams.PLACES, np.arange(movement.size), trials)
        self._starts = _drawn(keys, 0)
        if movement.starts_connected:
            self._draw_until_connected(keys)
        angles = 2 * np.pi * streams.uniform(streams.bits(keys, _HEADING))
        self._steps = movement.speed * np.array([np.cos(angles), np.sin(angles)])

    def at(self, slot: int) -> Floats:
        if not self.moves:
            return self._starts
        unfolded = self._starts + (slot - 1) * self._steps
        places: Floats = 1 - np.abs(unfolded % 2 - 1)
        return places

    def in_range(self, slot: int) -> Bools:
        """[node, node, trial]. A node is in range of itself."""
        return _in_range(self.at(slot), self._movement.radius)

    def are_connected(self) -> Bools:
        """For each trial, at its start."""
        return _are_connected(self._starts, self._movement.radius)

    def keep(self, trials: Ints) -> None:
        self._starts, self._steps = self._starts[..., trials], self._steps[..., trials]

    def _draw_until_connected(self, keys: Bits) -> None:
        left = np.arange(keys.shape[1])
        for draw in range(1, _MAX_DRAWS):
            left = left[~_are_connected(self._starts[..., left], self._movement.radius)]
            if not len(left):
                return
            self._starts[..., left] = _drawn(keys[:, left], draw)


def _drawn(keys: Bits, draw: int) -> Floats:
    return np.array([streams.uniform(streams.bits(keys, 2 * draw + axis)) for axis in (1, 2)])


def _in_range(places: Floats, radius: float) -> Bools:
    size, trials = places.shape[1:]
    near, width = np.empty((size, size, trials), dtype=bool), max(1, _PAIRS_AT_ONCE // size**2)
    for first in range(0, trials, width):
        x, y = places[..., first : first + width]
        squares = np.square(x[:, None] - x)
        squares += np.square(y[:, None] - y)
        near[..., first : first + width] = squares <= radius**2
    return near


def _are_connected(places: Floats, radius: float) -> Bools:
    near = _in_range(places, radius)
    connected = np.zeros(near.shape[2], dtype=bool)
    # Most that fail have a lone node, which is quick to see.
    trials = np.flatnonzero(near.sum(axis=0, dtype=np.int16).min(axis=0) >= min(2, len(near)))
    near = near.take(trials, axis=2)
    reached, before = near[0], np.zeros_like(near[0])
    while not np.array_equal(reached, before):
        reached, before = (near & reached[:, None]).any(axis=0), reached
    connected[trials] = reached.all(axis=0)
    return connected


def connected_share(movement: Movement, draws: int) -> float:
    """The share of plain draws of the points that are connected."""
    free = replace(movement, speed=0.0, starts_connected=False)
    return float(Points(free, 0, np.arange(draws)).are_connected().mean())


def metropolis_weights(near: Bools, senders: Ints, receivers: Ints) -> Floats:
    """[arc, trial]: 1 / (1 + the larger of its ends' degrees), or 0 while it is out of range."""
    shares = 1 / near.sum(axis=0, dtype=np.int16)
    weights: Floats = np.minimum(shares[senders], shares[receivers])
    weights *= near[senders, receivers]
    return weights
