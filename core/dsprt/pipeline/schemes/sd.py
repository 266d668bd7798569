"""Sample dissemination (SD-DSPRT, section III of the paper).

The paper relays each sample. Here a node relays the newest (origin, slot, cumulative LLR) that it
knows for each origin. The statistic is the same, memory is constant, and any later message heals
a lost one. An origin is one life of a node, so a restart takes nothing back.

Only the two latest lives of each node are relayed, so that messages do not grow with restarts. An
older life is retired: its total stays in the statistic, and any further news of it is ignored.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.limits import MAX_NODES
from dsprt.network.faults.corruption import Noise
from dsprt.pipeline.schemes.base import BySensor, NodeInfo, SeparableScheme
from dsprt.pipeline.schemes.definition import Accelerator, Count, Facts, Finite, SchemeDefinition
from dsprt.pipeline.schemes.ensemble import ArcSums, Ensemble, Wiring
from dsprt.pipeline.schemes.lagged import lagged, relay_lags

LIVES_RELAYED = 2
_RETIRED_REMEMBERED = 64
_MAX_ENTRIES = 8 * MAX_NODES
"""Nodes of the first release relay every life, up to this many."""
_FEW_HEARD = 0.3
"""Below this share of the arcs, as among moving nodes, it pays to skip those that are silent."""
Entry = tuple[int, int, float]
ENTRY_BYTES = 12
"""What an entry counts for in the traffic: its size while both whole numbers are below 128."""


class Dissemination(SeparableScheme):
    uses_late_messages = wald_bound_holds = True

    def __init__(self, node: NodeInfo) -> None:
        life = node.life
        self._life, self._size, self._restarted = life, node.size, node.restarted
        self._newest: dict[int, Entry] = {life: (life, 0, 0.0)}
        self._lives: dict[int, list[int]] = defaultdict(list, {life % self._size: [life]})
        self._retired: dict[int, deque[int]] = {}
        self._retired_total = 0.0
        self._retired_of: dict[int, float] = defaultdict(float)
        self._inherited_of: dict[int, float] = defaultdict(float)

    def add(self, llr: float, slot: int) -> None:
        self._newest[self._life] = (self._life, slot, self._newest[self._life][2] + llr)

    def message(self, neighbour: int) -> list[Entry]:
        return list(self._newest.values())

    def receive(self, heard: Mapping[int, list[Entry]]) -> None:
        newest, unknown = self._newest, []
        for entries in heard.values():
            for entry in entries:
                known = newest.get(entry[0])
                if known is None:
                    unknown.append(entry)
                elif entry[1] > known[1] and entry[0] != self._life:
                    newest[entry[0]] = entry
        if unknown:
            self._admit(unknown)

    def _admit(self, entries: list[Entry]) -> None:
        """Take up lives that are new to this node, and retire those that they displace."""
        newest, crowded = self._newest, set()
        for entry in [entry for entry in entries if not self._is_retired(entry)]:
            life, slot, total = entry
            if life not in newest:
                node = life % self._size
                self._lives[node].append(life)
                if self._restarted:
                    self.inherited += total
                    self._inherited_of[node] += total
                if len(self._lives[node]) > LIVES_RELAYED:
                    crowded.add(node)
            if life not in newest or slot > newest[life][1]:
                newest[life] = entry
        for node in crowded:
            lives = sorted(
                self._lives[node], key=lambda life: (life == self._life, newest[life][1])
            )
            self._lives[node], older = lives[-LIVES_RELAYED:], lives[:-LIVES_RELAYED]
            self._retired.setdefault(node, deque(maxlen=_RETIRED_REMEMBERED)).extend(older)
            retired = sum(newest.pop(life)[2] for life in older)
            self._retired_total += retired
            self._retired_of[node] += retired

    def _is_retired(self, entry: Entry) -> bool:
        """Its slot shows that, unless two processes of one node have overlapped."""
        life, slot, _ = entry
        node = life % self._size
        lives = self._lives[node]
        if len(lives) < LIVES_RELAYED:
            return False
        is_older = all(slot <= self._newest[other][1] for other in lives)
        return is_older or life in self._retired.get(node, ())

    def statistic(self) -> float:
        return sum([entry[2] for entry in self._newest.values()]) + self._retired_total

    def by_sensor(self) -> BySensor:
        size = self._size
        totals = [self._retired_of.get(node, 0.0) for node in range(size)]
        for life, _, total in self._newest.values():
            totals[life % size] += total
        inherited = [self._inherited_of.get(node, 0.0) for node in range(size)]
        return BySensor(np.array(totals), np.array(inherited))


class DisseminationEnsemble(Ensemble):
    def __init__(self, wiring: Wiring, trials: int, restarts: int) -> None:
        size = len(wiring.links)
        self._arcs = wiring.links.arcs
        self._out_of = ArcSums(wiring.links.arcs[0], size)
        self._life, self._sensor_of = np.arange(size), np.arange(size + restarts)
        self._slot = np.full((size, size + restarts, trials), -1, dtype=np.int64)
        self._total = np.zeros(self._slot.shape)  # [node, origin, trial]
        self.inherited = np.zeros((size, trials))
        self._inherited_of = np.zeros(self._slot.shape)
        self._lives_of: dict[int, list[int]] = {}
        """For each node that has restarted: its lives, oldest first."""
        self._retired = np.zeros(self._slot.shape, dtype=bool)

    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        own = np.flatnonzero(awake), self._life[awake]
        self._slot[own] = slot
        self._total[own] += llrs[awake]

    def payloads(self) -> tuple[Any, ...]:
        for lives in self._lives_of.values():
            if len(lives) <= LIVES_RELAYED:
                continue
            known = self._slot[:, lives] >= 0
            later_ones = known.sum(axis=1, keepdims=True) - known.cumsum(axis=1)
            self._retired[:, lives] = later_ones >= LIVES_RELAYED
        return np.where(self._retired, -1, self._slot), self._total.copy()

    def traffic(self, payloads: tuple[Any, ...], is_counted: Bools) -> tuple[int, int]:
        messages, entries = self._out_of(is_counted), (payloads[0] >= 0).sum(axis=1, dtype=np.int16)
        return int(messages.sum()), ENTRY_BYTES * int((messages * entries).sum())

    def corrupted(self, payloads: tuple[Any, ...], noise: Noise) -> tuple[Any, ...]:
        """Each arc's noise is drawn only as it is delivered, to save memory."""
        return *payloads, *noise

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        slots, all_totals, *noise = payloads
        is_plain = not (noise or self._lives_of)
        if is_plain and np.count_nonzero(heard) < _FEW_HEARD * heard.size:
            self._absorb_few(slots, all_totals, heard)
            return
        for arc in np.flatnonzero(heard.any(axis=1)).tolist():
            sender, receiver, arrived = self._arcs[0][arc], self._arcs[1][arc], heard[arc]
            totals = all_totals[sender]
            if noise:
                totals = totals + Noise(*noise).on(arc).of(self._sensor_of[:, None])
            newer = (slots[sender] > self._slot[receiver]) & arrived & ~self._retired[receiver]
            if self._life[receiver] != receiver:
                unknown = newer & (self._slot[receiver] < 0)
                taken_over = totals * unknown
                self.inherited[receiver] += taken_over.sum(axis=0)
                self._inherited_of[receiver] += taken_over
            self._slot[receiver] = np.where(newer, slots[sender], self._slot[receiver])
            self._total[receiver] = np.where(newer, totals, self._total[receiver])

    def _absorb_few(self, slots: Ints, totals: Floats, heard: Bools) -> None:
        """The same, message by message. Here an array has a row for each node in each trial."""
        size, origins, width = slots.shape
        their_slots, their_totals, own_slots, own_totals = (
            np.ascontiguousarray(array.transpose(0, 2, 1)).reshape(-1, origins)
            for array in (slots, totals, self._slot, self._total)
        )
        arcs, trials = np.nonzero(heard)
        sources, targets = (ends[arcs] * width + trials for ends in self._arcs)
        order = np.argsort(targets, kind="stable")
        sources, targets = sources[order], targets[order]
        turns = np.arange(len(targets)) - np.searchsorted(targets, targets)
        for turn in range(turns.max(initial=-1) + 1):  # In a turn, a row takes one message at most.
            source, target = sources[turns == turn], targets[turns == turn]
            theirs, own = their_slots[source], own_slots[target]
            own_totals[target] = np.where(theirs > own, their_totals[source], own_totals[target])
            own_slots[target] = np.maximum(theirs, own)
        self._slot[:] = own_slots.reshape(size, width, origins).transpose(0, 2, 1)
        self._total[:] = own_totals.reshape(size, width, origins).transpose(0, 2, 1)

    def restart(self, node: int) -> None:
        self._life[node] = self._life.max() + 1
        self._sensor_of[self._life[node]] = node
        self._lives_of.setdefault(node, [node]).append(int(self._life[node]))
        self._slot[node], self._total[node], self.inherited[node] = -1, 0.0, 0.0
        self._inherited_of[node] = 0.0

    def statistics(self) -> Floats:
        totals: Floats = self._total.sum(axis=1)
        return totals

    def by_sensor(self) -> BySensor:
        return BySensor(self._over_lives(self._total), self._over_lives(self._inherited_of))

    def _over_lives(self, by_origin: Floats) -> Floats:
        sums = by_origin[:, : len(self._life)].transpose(0, 2, 1).copy()
        for node, lives in self._lives_of.items():
            sums[..., node] = by_origin[:, lives].sum(axis=1)
        return sums


def _corrupted(message: list[Entry], added: Callable[[int], float], size: int) -> list[Entry]:
    """A total's noise goes by its sensor, since the order of the entries means nothing."""
    return [(life, slot, total + added(life % size)) for life, slot, total in message]


SD = SchemeDefinition(
    start=Dissemination,
    facts=Facts.of(Dissemination),
    message_type=Annotated[list[tuple[Count, Count, Finite]], Meta(max_length=_MAX_ENTRIES)],
    accelerator=Accelerator(
        DisseminationEnsemble, lagged(relay_lags), cells=lambda links: len(links) ** 2
    ),
    lags=relay_lags,
    is_separable=True,
    typical_message=lambda size: [(origin, 1, 0.0) for origin in range(size)],
    message_bytes=lambda message: ENTRY_BYTES * len(message),
    relays=True,
    corrupted=_corrupted,
)
