"""The incidents that the nodes of a replayed monitor would record."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.experiment.experiment import Experiment
from dsprt.outputs.incidents.tracking import SLOTS_AFTER, SLOTS_BEFORE, IncidentTracker, recordable
from dsprt.outputs.wire.records import Excerpt, NodeIncident
from dsprt.simulation.rows import AWAY, RowBlock


class ReplayedIncidents:
    def __init__(self, experiment: Experiment, b: Floats, hold: int, with_excerpts: bool) -> None:
        size = len(experiment.graph)
        self._b = b
        self._hold = hold
        self._with_excerpts = with_excerpts
        self._trackers = [IncidentTracker(node, size, hold) for node in range(size)]
        is_separable = experiment.scheme.is_separable
        self._tells_apart = np.isfinite(experiment.lags) if is_separable else np.eye(size)
        self._totals = np.zeros(size)
        self._at_zero = np.zeros((size, size))
        """Each sensor's total, and what those were when each node's level was last at zero."""
        self._recent = np.zeros((2, size, 0))
        """The latest readings and levels."""
        self._next_row = 1
        self._unfinished: list[tuple[int, int]] = []
        """The slot and the node of each incident whose excerpt still lacks rows."""

    def add(
        self, rows: RowBlock, levels: Floats, alarms: Bools, breaches: Bools
    ) -> Iterator[NodeIncident | Excerpt]:
        """Yields the incidents that clear in these rows, and the excerpts that they complete."""
        totals = np.cumsum(np.column_stack((self._totals, rows.llrs)), axis=1)[:, 1:]
        restarts = alarms | (levels <= 0)
        for node, tracker in enumerate(self._trackers):
            if tracker.ongoing or alarms[node].any():
                yield from self._follow(
                    node, rows, totals, restarts[node], alarms[node], breaches[node]
                )
            if restarts[node].any():
                last_restart = np.flatnonzero(restarts[node])[-1]
                self._at_zero[node] = totals[:, last_restart]
        self._totals = totals[:, -1]
        self._next_row = rows.first + levels.shape[1]
        if self._with_excerpts:
            earlier = self._recent[..., -SLOTS_BEFORE - SLOTS_AFTER :]
            shown = np.where(rows.kinds == AWAY, np.nan, [rows.readings, levels])
            self._recent = np.concatenate((earlier, shown), axis=2)
            yield from self._excerpts(raised_before=self._next_row - SLOTS_AFTER)

    def finish(self) -> Iterator[NodeIncident | Excerpt]:
        yield from (tracker.ongoing for tracker in self._trackers if tracker.ongoing)
        yield from self._excerpts(raised_before=self._next_row)

    def _follow(
        self,
        node: int,
        rows: RowBlock,
        totals: Floats,
        restarts: Bools,
        alarms: Bools,
        breaches: Bools,
    ) -> Iterator[NodeIncident]:
        tracker = self._trackers[node]
        slots = rows.first + np.flatnonzero(rows.kinds[node] != AWAY)
        at_restarts = np.column_stack((self._at_zero[node], totals[:, restarts]))
        evidence = np.diff(at_restarts, axis=1)[:, alarms[restarts]]
        np.maximum(evidence[node], self._b[node], out=evidence[node], where=breaches[alarms])
        places = np.flatnonzero(alarms[slots - rows.first])  # Among the slots that the node ran.
        is_late = np.diff(slots[places], prepend=0) > 2 * self._hold
        follows_quiet = np.diff(places, prepend=-np.inf) > self._hold
        starts = np.flatnonzero(is_late | follows_quiet).tolist()
        done = 0
        for first, end in pairwise([*starts, len(places)]):
            cleared = tracker.add_quiet(slots[done : places[first]])
            if cleared:
                yield cleared
            raised = int(slots[places[first]])
            if tracker.ongoing and tracker.has_lapsed(raised):
                yield tracker.ongoing
            amounts = evidence[:, first:end].sum(axis=1) * self._tells_apart[node]
            incident = tracker.add_alarms(slots[places[first:end]], amounts)
            if self._with_excerpts and incident.raised == raised:
                self._unfinished.append((raised, node))
            done = places[end - 1] + 1
        cleared = tracker.add_quiet(slots[done:])
        if cleared:
            yield cleared

    def _excerpts(self, raised_before: int) -> Iterator[Excerpt]:
        oldest = self._next_row - self._recent.shape[2]
        waiting = []
        for raised, node in self._unfinished:
            if raised >= raised_before:
                waiting.append((raised, node))
                continue
            first = max(oldest, raised - SLOTS_BEFORE)
            shown = self._recent[:, node, first - oldest : raised + SLOTS_AFTER + 1 - oldest]
            readings, levels = (list(map(recordable, values)) for values in shown.tolist())
            yield Excerpt(raised, node, first, readings, levels)
        self._unfinished = waiting
