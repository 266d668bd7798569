"""Planned faults. What they do is a pure function of (seed, trial, link, slot, sub-round)."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import ArrayLike

from dsprt import streams
from dsprt.arrays import Bits, Bools, Floats, Ints
from dsprt.errors import InputError, listing, suggestion
from dsprt.graphs import Graph
from dsprt.limits import ENDLESS, MAX_NODES
from dsprt.scenario.durations import seconds
from dsprt.scenario.schema import FaultKind, FaultSpec

_Slot = Annotated[int, Meta(ge=1, le=ENDLESS)]
_Node = Annotated[int, Meta(ge=0, lt=MAX_NODES)]
_Time = Annotated[float, Meta(ge=0, le=86_400)]


class Fault(Struct, frozen=True, omit_defaults=True):
    """A scenario's fault, with nodes as indices and times in seconds."""

    kind: FaultKind
    first: _Slot = 1
    last: _Slot = ENDLESS
    rate: Annotated[float, Meta(ge=0, le=1)] = 1.0
    burst: Annotated[float, Meta(ge=1, le=1e4)] = 1.0
    time_s: _Time = 0.0
    jitter_s: _Time = 0.0
    links: list[tuple[_Node, _Node]] = []
    nodes: list[_Node] = []

    @property
    def stops_nodes(self) -> bool:
        return self.kind in ("crash", "pause")

    def describe(self, ids: Sequence[str]) -> str:
        """In words.

        >>> Fault("loss", rate=0.2, links=[(0, 1)], first=5).describe("ab")
        'loss of 20% on a - b from slot 5'
        """
        what: str = self.kind
        if self.kind in ("loss", "duplicate"):
            what += f" of {self.rate * 100:g}%" + f" in bursts of {self.burst:g}" * (self.burst > 1)
        elif self.kind == "delay":
            jitter = f" ± {self.jitter_s * 1e3:g}" if self.jitter_s else ""
            what += f" of {self.time_s * 1e3:g}{jitter} ms"
        places = [f"{ids[one]} - {ids[other]}" for one, other in self.links]
        places += [f"node {ids[node]}" for node in self.nodes]
        of_nodes = self.stops_nodes or self.kind == "partition"
        where = f"{'of' if of_nodes else 'on'} {listing(places, most=6) or 'every link'}"
        if self.last < ENDLESS:
            return f"{what} {where} in slots {self.first} to {self.last}"
        return f"{what} {where}" + f" from slot {self.first}" * (self.first > 1)

    def covers(self, senders: Ints, receivers: Ints) -> Bools:
        """Which of these arcs the fault acts on."""
        from_listed, to_listed = np.isin(senders, self.nodes), np.isin(receivers, self.nodes)
        if self.stops_nodes:
            return np.zeros(len(senders), dtype=bool)
        if self.kind == "partition":
            return from_listed ^ to_listed
        if not self.links and not self.nodes:
            return np.ones(len(senders), dtype=bool)
        both_ways = [_arc_number(*arc) for edge in self.links for arc in (edge, edge[::-1])]
        return from_listed | to_listed | np.isin(_arc_number(senders, receivers), both_ways)


class Absence(NamedTuple):
    """Slots, inclusive, in which a node neither samples, sends, hears nor decides."""

    first: int
    last: int
    crash: bool
    number: int
    """Of the fault that plans it."""


def absences(faults: Sequence[Fault], node: int) -> list[Absence]:
    return sorted(
        Absence(fault.first, fault.last, fault.kind == "crash", number)
        for number, fault in enumerate(faults)
        if fault.stops_nodes and node in fault.nodes
    )


def absence_at(planned: Sequence[Absence], slot: int) -> Absence | None:
    return next((away for away in planned if away.first <= slot <= away.last), None)


def resolve(specs: Sequence[FaultSpec], graph: Graph, links: Graph) -> list[Fault]:
    """Look up the faults' nodes and links. `links` are those that the scheme uses."""
    index = {name: node for node, name in enumerate(graph.ids)}
    faults = []
    for number, spec in enumerate(specs):
        for name in [*(spec.nodes or ()), *(name for link in spec.links or () for name in link)]:
            if str(name) not in index:
                hint = suggestion(str(name), graph.ids)
                raise InputError(f"faults.{number} names node {name!r}, which is not there. {hint}")
        pairs = [(index[str(one)], index[str(other)]) for one, other in spec.links or ()]
        for one, other in pairs:
            if other not in graph.neighbours[one] and other not in links.neighbours[one]:
                raise InputError(
                    f"faults.{number}.links: {graph.ids[one]!r} and {graph.ids[other]!r} are not "
                    "neighbours. Name a link of the graph."
                )
        first, last = spec.slots or (1, ENDLESS)
        rate = 1.0 if spec.rate is None else spec.rate
        timing = seconds(spec.time), seconds(spec.jitter)
        nodes = sorted({index[str(name)] for name in spec.nodes or ()})
        faults.append(Fault(spec.kind, first, last, rate, spec.burst or 1.0, *timing, pairs, nodes))
    for node, name in enumerate(graph.ids):
        planned = absences(faults, node)
        if any(one.last >= next_.first for one, next_ in pairwise(planned)):
            raise InputError(f"faults: node {name!r} is stopped twice at once. Part the slots.")
    return faults


class Fate(NamedTuple):
    """What happens to one sub-round's messages, shaped [arc, trial]."""

    dropped: Bools
    repeated: Bools
    delay_s: Floats
    struck: list[tuple[int, Ints, Bools]]
    """Each fault's number, its arcs, and which of their messages it acted on."""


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
        self._q = q
        self._shape = (len(arcs[0]), np.size(trials))
        self._active = []
        for number, fault in faults:
            if len(rows := np.flatnonzero(fault.covers(*arcs))):
                units = _arc_number(*arcs)[rows]
                keys = streams.keys(seed, streams.FAULTS + number, units, trials)
                self._active.append((number, fault, rows, _Chance(fault, keys)))

    def __bool__(self) -> bool:
        return bool(self._active)

    def fate(self, slot: int, sub_round: int) -> Fate:
        shape = self._shape
        fate = Fate(np.zeros(shape, bool), np.zeros(shape, bool), np.zeros(shape), [])
        step = (slot - 1) * self._q + sub_round
        for number, fault, rows, chance in self._active:
            if not fault.first <= slot <= fault.last:
                continue
            if fault.kind == "delay":
                jitter_s = (2 * chance.uniform(step) - 1) * fault.jitter_s
                fate.delay_s[rows] += np.maximum(0, fault.time_s + jitter_s)
                struck = np.ones(jitter_s.shape, dtype=bool)
            else:
                outcome = fate.repeated if fault.kind == "duplicate" else fate.dropped
                outcome[rows] |= (struck := chance.strikes(step))
            fate.struck.append((number, rows, struck))
        return fate

    def keep(self, trials: Ints) -> None:
        self._shape = (self._shape[0], len(trials))
        for *_, chance in self._active:
            chance.keep(trials)


class _Chance:
    """A two-state Markov chain (Gilbert's) that strikes at the fault's rate, in its bursts.

    At each step the state is drawn afresh with some probability, and is otherwise kept. So any
    step can be found by looking back to the last fresh draw, as a restarted node must.
    """

    def __init__(self, fault: Fault, keys: Bits) -> None:
        self._keys = keys
        self._rate = fault.rate
        self._renewal = 1 / max(1.0, fault.burst * (1 - fault.rate))
        self._last: tuple[int, Bools] | None = None

    def uniform(self, step: int) -> Floats:
        return streams.uniform(streams.bits(self._keys, step))

    def strikes(self, step: int) -> Bools:
        u = self.uniform(step)
        struck = u < self._renewal * self._rate
        if self._renewal < 1:
            kept = u >= self._renewal
            if self._last and self._last[0] == step - 1:
                struck |= kept & self._last[1]
            else:
                struck[kept] = self._look_back(self._keys[kept], step)
            self._last = (step, struck)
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
        self._keys = self._keys[:, trials]
        if self._last:
            self._last = (self._last[0], self._last[1][:, trials])


def _arc_number(sender: ArrayLike, receiver: ArrayLike) -> Ints:
    return np.asarray(sender, dtype=np.int64) * (2**16) + np.asarray(receiver, dtype=np.int64)
