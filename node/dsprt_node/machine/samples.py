"""Where a node's LLRs come from: its own source through its model, or the seed."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dsprt import streams
from dsprt.arrays import Floats, Ints
from dsprt.wire.control import Assignment

_TRIALS_AT_ONCE = 32
_FIRST_SLOTS = 48
_LATER_SLOTS = 512


class Source(Protocol):
    """A sensor or a recording. No method may block."""

    def reading(self, row: int) -> float:
        """A reading that has not been used before, or NaN. Only a recording heeds `row`."""

    def take_labels(self) -> Sequence[tuple[int, int]]:
        """Each (row, hypothesis) at which the label has changed since the last call."""

    def take_problems(self) -> Sequence[str]:
        """What has gone wrong since the last call."""


class Samples:
    def __init__(self, assignment: Assignment, source: Source | None) -> None:
        """Without a source, samples are a pure function of (seed, trial, node, slot)."""
        self._assignment, self._source = assignment, source
        self._model = assignment.model.build()
        self._laws = [assignment.model.law(truth, assignment.drawn_with) for truth in (0, 1)]
        self._first_trial = -_TRIALS_AT_ONCE
        self._openings: Floats = np.zeros(0)
        self._trial = self._first_slot = 0
        self._drawn: list[float] = []

    def llr(self, trial: int, slot: int, row: int) -> float | None:
        """None if the reading is missing or unusable."""
        if self._source:
            llr = self._model.llr(self._source.reading(row))
            return llr if llr is None else float(llr)
        if trial != self._trial or slot - self._first_slot >= len(self._drawn):
            self._draw_from(trial, slot)
        return self._drawn[slot - self._first_slot]

    def _draw_from(self, trial: int, slot: int) -> None:
        """NumPy is cheap only in bulk, and most trials are short: draw many openings at once."""
        self._trial = trial
        if slot > _FIRST_SLOTS:
            later = self._draw(np.array([trial]), np.arange(slot, slot + _LATER_SLOTS))
            self._first_slot, self._drawn = slot, later[0].tolist()
            return
        if not 0 <= trial - self._first_trial < _TRIALS_AT_ONCE:
            trials, slots = np.arange(trial, trial + _TRIALS_AT_ONCE), np.arange(_FIRST_SLOTS) + 1
            self._first_trial, self._openings = trial, self._draw(trials, slots)
        self._first_slot, self._drawn = 1, self._openings[trial - self._first_trial].tolist()

    def _draw(self, trials: Ints, slots: Ints) -> Floats:
        given, model = self._assignment, self._model
        bits = streams.bits(
            streams.keys(given.seed, streams.SAMPLES, [given.node], trials).T, slots
        )
        readings = np.where(slots < given.h1_from, *(law.draw(bits) for law in self._laws))
        return model.weight * model.h0.llr(model.h1, readings)
