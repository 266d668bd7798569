"""What faults do to messages: a pure function of (seed, trial, link, slot, sub-round)."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dsprt.common import streams
from dsprt.common.arrays import Bits, Bools, Floats, Ints
from dsprt.network.faults.corruption import Noise
from dsprt.network.faults.fault import Fault
from dsprt.network.geometric import Points, metropolis_weights
from dsprt.network.graph import arc_number
from dsprt.network.trace import TraceValues


@dataclass
class Effects:
    """What happens to one sub-round's messages, shaped [arc, trial]."""

    dropped: Bools
    repeated: Bools
    delay_s: Floats
    struck: list[tuple[int, Ints, Bools]] = field(default_factory=list)
    """Each declared fault's number, its arcs, and which of their messages it acted on."""
    away: Bools | None = None
    """Of the dropped ones, those that the network's own links have dropped."""
    absent: Bools | None = None
    """Of those, the ones whose link is not there at all."""
    noise: Noise | None = None


class LinkFaults:
    """The faults of some arcs in some trials. A live node and the simulator both ask this."""

    def __init__(
        self,
        faults: Iterable[tuple[int, Fault]],
        seed: int,
        q: int,
        arcs: tuple[Ints, Ints],
        trials: ArrayLike,
    ) -> None:
        self._q, self._arcs = q, arcs
        self._shape = (len(arcs[0]), np.size(trials))
        self._active: list[tuple[int, Fault, Ints, _GilbertChain]] = []
        self._traced: dict[int, TraceValues] = {}
        self._points: Points | None = None
        self._near: tuple[int, Bools] | None = None
        """A slot, and which nodes are in range of each other in it."""
        self._against: Bools | None = None
        """The arcs that run against a one-way link."""
        self._noise_keys: Bits | None = None
        for number, fault in faults:
            rows = np.flatnonzero(fault.covers(*arcs))
            if not len(rows):
                continue
            if fault.movement:
                self._points = Points(fault.movement, seed, trials)
            elif fault.one_way:
                self._against = fault.covers(*arcs)[:, None]
            else:
                units = arc_number(*arcs)[rows]
                keys = streams.keys(seed, streams.FAULTS + number, units, trials)
                self._active.append((number, fault, rows, _GilbertChain(fault, keys)))
            if fault.trace:
                self._traced[number] = TraceValues(fault.trace, seed, arc_number(*arcs), trials)
            if fault.kind == "corrupt":
                self._noise_keys = streams.keys(seed, streams.CORRUPTION, arc_number(*arcs), trials)

    def __bool__(self) -> bool:
        return bool(self._active or self._points or self._against is not None)

    def use_keys(self, keys: Bits) -> None:
        """From now on, draw from each receiver's stream. `keys` is [node, trial]."""
        for number, fault, rows, chance in self._active:
            if fault.rate < 1 or fault.jitter_s:
                senders, receivers = (ends[rows] for ends in self._arcs)
                chance.keys = keys[receivers] + streams.keys(0, number, senders, 0)

    def weights(self, slot: int) -> Floats | None:
        """[arc, trial]: the consensus weights of the links as they stand, if the nodes move."""
        return metropolis_weights(self._in_range(slot), *self._arcs) if self._points else None

    def effects(self, slot: int, sub_round: int) -> Effects:
        shape = self._shape
        effects = Effects(np.zeros(shape, bool), np.zeros(shape, bool), np.zeros(shape))
        effects.away = effects.absent = self._absent(slot)
        step = (slot - 1) * self._q + sub_round
        for number, fault, rows, chance in self._active:
            if not fault.first <= slot <= fault.last:
                continue
            if fault.kind == "delay":
                jitter_s = (2 * chance.uniform(step) - 1) * fault.jitter_s if fault.jitter_s else 0
                traced_s = self._traced[number].at(slot) if fault.trace else 0
                effects.delay_s[rows] += np.maximum(0, fault.time_s + jitter_s + traced_s)
                struck = np.ones((len(rows), shape[1]), dtype=bool)
            elif fault.trace:
                lost = chance.uniform(step) < self._traced[number].at(slot)
                effects.away = lost if effects.away is None else lost | effects.away
            elif fault.kind == "corrupt":
                self._add_noise(effects, fault, rows, step)
                struck = np.full((len(rows), shape[1]), fault.rate > 0)
            else:
                outcome = effects.repeated if fault.kind == "duplicate" else effects.dropped
                struck = chance.strikes(step)
                outcome[rows] |= struck
            if not fault.trace:
                struck = struck if effects.absent is None else struck & ~effects.absent[rows]
                effects.struck.append((number, rows, struck))
        if effects.away is not None:
            effects.dropped |= effects.away
        return effects

    def losses(self, first: int, count: int) -> tuple[Bools, list[tuple[int, Bools]]]:
        """For consecutive slots of one trial without delays, as [arc, sub-round of any slot].

        It gives the messages that are dropped, and for each fault those that it acted on.
        """
        steps = np.arange((first - 1) * self._q, (first - 1 + count) * self._q) + 1
        slots = (steps - 1) // self._q + 1
        dropped, struck = np.zeros((self._shape[0], len(steps)), dtype=bool), []
        for number, fault, rows, chance in self._active:
            if fault.trace:
                dropped |= chance.uniform(steps) < self._traced[number].along(slots)
            elif fault.kind != "corrupt":
                hit = chance.strikes_in(steps) & (fault.first <= slots) & (slots <= fault.last)
                dropped[rows] |= hit & (fault.kind != "duplicate")
                struck.append((number, hit))
        for place, slot in enumerate(slots.tolist()):
            absent = self._absent(slot)
            if absent is None:
                break
            dropped[:, place] |= absent[:, 0]
        return dropped, struck

    def keep(self, trials: Ints) -> None:
        self._shape = (self._shape[0], len(trials))
        for *_, chance in self._active:
            chance.keep(trials)
        for values in self._traced.values():
            values.keep(trials)
        if self._points:
            self._points.keep(trials)
        if self._near:
            self._near = self._near[0], self._near[1].take(trials, axis=2)
        if self._noise_keys is not None:
            self._noise_keys = self._noise_keys[:, trials]

    def _in_range(self, slot: int) -> Bools:
        assert self._points
        if not self._near or (self._points.moves and self._near[0] != slot):
            self._near = slot, self._points.in_range(slot)
        return self._near[1]

    def _absent(self, slot: int) -> Bools | None:
        if self._points:
            return ~self._in_range(slot)[self._arcs]
        return None if self._against is None else np.broadcast_to(self._against, self._shape)

    def _add_noise(self, effects: Effects, fault: Fault, rows: Ints, step: int) -> None:
        """The sum of two faults' normal noise is normal too."""
        assert self._noise_keys is not None
        if not effects.noise:
            keys = streams.bits(self._noise_keys, step)
            effects.noise = Noise(np.zeros(self._shape), np.zeros(self._shape), keys)
        effects.noise.shifts[rows] += fault.value
        effects.noise.sds[rows] = np.hypot(effects.noise.sds[rows], fault.sd)


class _GilbertChain:
    """A two-state Markov chain (Gilbert's) that strikes at the fault's rate, in its bursts.

    At each step the state is drawn afresh with some probability, and is otherwise kept. So any
    step can be found by looking back to the last fresh draw, as a restarted node must.
    """

    def __init__(self, fault: Fault, keys: Bits) -> None:
        self.keys = keys
        self._rate = fault.rate
        self._renewal = 1 / max(1.0, fault.burst * (1 - fault.rate))
        self._last: tuple[int, Bools] | None = None

    def uniform(self, step: int | Ints) -> Floats:
        return streams.uniform(streams.bits(self.keys, step))

    def strikes(self, step: int) -> Bools:
        if self._rate == 1:
            return np.ones(self.keys.shape, dtype=bool)
        u = self.uniform(step)
        struck = u < self._renewal * self._rate
        if self._renewal < 1:
            kept = u >= self._renewal
            if self._last and self._last[0] == step - 1:
                struck |= kept & self._last[1]
            else:
                struck[kept] = self._look_back(self.keys[kept], step)
            self._last = (step, struck)
        return struck

    def strikes_in(self, steps: Ints) -> Bools:
        """`strikes` for consecutive steps of one trial, as [arc, step]."""
        u = streams.uniform(streams.bits(self.keys, steps))
        struck = u < self._renewal * self._rate
        struck[:, :1] = self.strikes(int(steps[0]))
        last_drawn = np.maximum.accumulate((u < self._renewal) * np.arange(len(steps)), axis=1)
        struck = np.take_along_axis(struck, last_drawn, axis=1)
        self._last = (int(steps[-1]), struck[:, -1:])
        return struck

    def _look_back(self, keys: Bits, step: int) -> Bools:
        struck, unknown = np.zeros(len(keys), dtype=bool), np.arange(len(keys))
        while len(unknown):
            step -= 1
            u = streams.uniform(streams.bits(keys[unknown], step))
            struck[unknown] = u < self._renewal * self._rate
            unknown = unknown[u >= self._renewal]
        return struck

    def keep(self, trials: Ints) -> None:
        self.keys = self.keys[:, trials]
        if self._last:
            self._last = (self._last[0], self._last[1][:, trials])
