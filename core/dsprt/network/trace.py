"""Links as they were measured: for each direction, a value that changes at given times."""

import zlib
from functools import cached_property
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace
from numpy.typing import ArrayLike

from dsprt.common import streams
from dsprt.common.arrays import Floats, Ints
from dsprt.limits import MAX_TRACE_ROWS

MAX_SPAN_MS = 10**13
"""About 300 years. With the number of an arc, a time still fits in 63 bits."""
_UNITS = 1_000_000
"""Values are kept in millionths: of a share, or of a second."""
_TIMES_SAMPLED = 200
_MAX_BYTES = 3 * 8 * 2 * MAX_TRACE_ROWS


class Trace(Struct, frozen=True, dict=True):
    packed: bytes
    """The arcs' numbers, the times in milliseconds and the values, in that order.

    They are little-endian 64-bit integers, each less the one before, and compressed by zlib. The
    changes are sorted by arc and then by time, and each arc has one at time 0.
    """
    span_ms: Annotated[int, Meta(ge=0, le=MAX_SPAN_MS)]
    period_s: Annotated[float, Meta(ge=0, le=1e5)]
    """How far a slot moves along the trace."""
    begins_at_start: bool
    """Whether trial 1 does, which is a monitor's only one. Any other begins at a random time."""

    @cached_property
    def changes(self) -> Ints:
        """[arc, time or value; change]"""
        steps = np.frombuffer(zlib.decompressobj().decompress(self.packed, _MAX_BYTES), "<i8")
        return steps.cumsum().reshape(3, -1)

    @cached_property
    def values(self) -> Floats:
        """Of each change."""
        values: Floats = self.changes[2] / _UNITS
        return values

    @cached_property
    def index(self) -> tuple[Ints, Ints, Ints]:
        """The arcs; one ascending key for each change; and the times at which anything changes."""
        arcs, places = np.unique(self.changes[0], return_inverse=True)
        return arcs, places * (self.span_ms + 1) + self.changes[1], np.unique(self.changes[1])

    def only(self, arcs: Ints) -> "Trace":
        kept = self.changes[:, np.isin(self.changes[0], arcs)]
        return replace(self, packed=_packed(kept))

    def at(self, arcs: Ints, times_ms: Ints) -> Floats:
        """[arc, time]. An arc that the trace lacks has 0."""
        known, keys, _ = self.index
        rows = np.searchsorted(known, arcs).clip(max=len(known) - 1)
        if len(arcs) * len(times_ms) > len(keys):
            values = self._table_at(times_ms).take(rows, axis=0)
        else:
            wanted = rows[:, None] * (self.span_ms + 1) + times_ms
            values = self.values[np.searchsorted(keys, wanted, side="right") - 1]
        values[known[rows] != arcs] = 0
        return values

    def _table_at(self, times_ms: Ints) -> Floats:
        """[each of its arcs, time]. For many times, one pass over the changes beats searching."""
        known, keys, _ = self.index
        order = np.argsort(times_ms)
        first_cells = keys // (self.span_ms + 1) * len(times_ms)
        first_cells += np.searchsorted(times_ms[order], self.changes[1])
        cells = np.repeat(self.values, np.diff(first_cells, append=len(known) * len(times_ms)))
        table: Floats = cells.reshape(len(known), -1).take(np.argsort(order), axis=1)
        return table

    def means(self, arcs: Ints) -> Floats:
        """Of each arc, over evenly spaced times."""
        means: Floats = self.at(arcs, self._spaced_times_ms()).mean(axis=1)
        return means

    def telling_times_ms(self) -> list[int]:
        """The start, the end, and the times at which the mean over the arcs is least and most."""
        times_ms = self._spaced_times_ms()
        means = self.at(self.index[0], times_ms).mean(axis=0)
        return sorted({0, self.span_ms, *times_ms[[means.argmin(), means.argmax()]].tolist()})

    def held_at(self, time_ms: int) -> "Trace":
        arcs = self.index[0]
        values = self.at(arcs, np.array([time_ms]))[:, 0]
        return Trace(pack(arcs, 0 * arcs, values), 0, self.period_s, self.begins_at_start)

    def _spaced_times_ms(self) -> Ints:
        return np.linspace(0, self.span_ms, _TIMES_SAMPLED).astype(np.int64)


def pack(arcs: Ints, times_ms: Ints, values: Floats) -> bytes:
    """Of sorted rows, only those that stand for some time and change something."""
    rows = np.array([arcs, times_ms, np.rint(values * _UNITS)], dtype=np.int64)
    is_replaced = (rows[:2, :-1] == rows[:2, 1:]).all(axis=0)
    rows = rows[:, np.append(~is_replaced, True)]
    is_repeat = (rows[::2, :-1] == rows[::2, 1:]).all(axis=0)
    return _packed(rows[:, np.append(True, ~is_repeat)])


def _packed(changes: Ints) -> bytes:
    return zlib.compress(np.diff(changes.ravel(), prepend=0).astype("<i8").tobytes(), 3)


class TraceValues:
    """A trace's values on some arcs, as some trials go on. Past its end, the last ones stand."""

    def __init__(self, trace: Trace, seed: int, arcs: Ints, trials: ArrayLike) -> None:
        self._trace, self._arcs = trace, arcs
        shares = streams.uniform(streams.keys(seed, streams.TRACE_STARTS, [0], trials)[0])
        self._starts_ms = shares * trace.span_ms
        if trace.begins_at_start:
            self._starts_ms[np.equal(trials, 1)] = 0
        self._values: Floats = np.zeros((len(arcs), len(shares)))
        self._changes_passed = np.full(len(shares), -1)

    def at(self, slot: int) -> Floats:
        """[arc, trial]. The next call overwrites it."""
        trace, times_ms = self._trace, self._times_ms(slot)
        passed = np.searchsorted(trace.index[2], times_ms, side="right")
        stale, self._changes_passed = np.flatnonzero(passed != self._changes_passed), passed
        if len(stale) == len(passed):
            self._values = trace.at(self._arcs, times_ms)
        elif len(stale):
            self._values[:, stale] = trace.at(self._arcs, times_ms[stale])
        return self._values

    def along(self, slots: Ints) -> Floats:
        """[arc, slot], for a single trial."""
        return self._trace.at(self._arcs, self._times_ms(slots))

    def _times_ms(self, slots: int | Ints) -> Ints:
        passed_ms = np.round((slots - 1) * self._trace.period_s * 1000, 3)
        times_ms: Ints = np.minimum(self._starts_ms + passed_ms, self._trace.span_ms).astype(
            np.int64
        )
        return times_ms

    def keep(self, trials: Ints) -> None:
        self._starts_ms, self._values = self._starts_ms[trials], self._values.take(trials, axis=1)
        self._changes_passed = self._changes_passed[trials]
