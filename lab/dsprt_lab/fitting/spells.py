"""One state's readings, and the spells that they come in.

Readings within one spell are alike, so a recording is worth about as many independent looks at a
state as it has spells of it, however many rows those hold.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt_lab.fitting.data import FitData

FOLDS = 5
"""A state's rows are cut into this many consecutive parts, and each is held out in turn."""
LEAST_READINGS = 2 * FOLDS
"""No model is fitted to fewer readings of a state, which is two for each fold."""
_FLICKER = 0.02
"""A run of one label is no spell if it is shorter than this share of a typical row's run."""


class State(NamedTuple):
    readings: Floats
    """[sensor, row]"""
    stretches: list[slice]
    """Its rows, in runs of consecutive ones."""
    spells: Ints
    """The length of each spell. A gap in time does not end one, but another recording does."""

    @property
    def rows(self) -> int:
        return int(self.readings.shape[1])

    @property
    def independent_spells(self) -> float:
        """Spells count by their length, so that a few short ones add little (Kish)."""
        return float(self.spells.sum() ** 2 / (self.spells**2).sum())

    def folds(self) -> Ints:
        """The fold of each row. Folds are about equally long, and hold whole spells if they can."""
        edges = np.cumsum([len(fold) for fold in np.array_split(np.arange(self.rows), FOLDS)])[:-1]
        ends = np.cumsum(self.spells)
        if len(ends) >= FOLDS:
            nearest = ends[np.abs(ends - edges[:, None]).argmin(axis=1)]
            edges = np.where(np.abs(nearest - edges) < self.rows / FOLDS / 2, nearest, edges)
        return np.searchsorted(edges, np.arange(self.rows), side="right")


def _lasting_changes(labels: Floats) -> Ints:
    """The rows at which the state changes, apart from the briefest flickers of the label."""
    known = np.flatnonzero(~np.isnan(labels))
    if not len(known):
        return known
    starts = np.append(0, np.flatnonzero(np.diff(labels[known] != 0)) + 1)
    lengths = np.diff(starts, append=len(known))
    lasting = known[starts[lengths >= _FLICKER * (lengths**2).sum() / len(known)]]
    changes: Ints = lasting[1:][np.diff(labels[lasting] != 0)]
    return changes


def state_of(data: FitData, is_in_state: Bools) -> State:
    stretches = data.stretches(is_in_state)
    edges = np.cumsum([0, *(rows.stop - rows.start for rows in stretches)]).tolist()
    changes = _lasting_changes(data.labels)
    spell_of = np.searchsorted(
        np.union1d(changes, data.starts), np.flatnonzero(is_in_state), "right"
    )
    spells = np.unique(spell_of, return_counts=True)[1]
    return State(data.readings[:, is_in_state], [slice(*ends) for ends in pairwise(edges)], spells)
