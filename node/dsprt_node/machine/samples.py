"""Where a node's LLRs come from: its own source through its model, or the seed."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dsprt.common import streams
from dsprt.common.arrays import Ints
from dsprt.sensing.conversion import USUAL, Converter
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


Converted = tuple[float, int, float]
"""An LLR, what its reading is (USUAL, MISSING or WILD), and that reading."""


class Samples:
    def __init__(self, assignment: Assignment, source: Source | None) -> None:
        """Without a source, samples are a pure function of (seed, trial, node, slot)."""
        self._assignment, self._source = assignment, source
        model, changes = assignment.model, assignment.drawn_with
        self._converter = Converter(model.build(), assignment.valid, assignment.llr_bound)
        self._laws = model.law(0, changes), model.law(1, changes)
        self._first_trial = -_TRIALS_AT_ONCE
        self._openings: list[list[Converted]] = []
        self._trial = self._first_slot = 0
        self._drawn: list[Converted] = []

    def take(self, trial: int, slot: int, row: int) -> Converted:
        if self._source:
            reading = self._source.reading(row)
            return *self._converter.one(reading), reading
        if trial != self._trial or slot - self._first_slot >= len(self._drawn):
            self._draw_from(trial, slot)
        return self._drawn[slot - self._first_slot]

    def _draw_from(self, trial: int, slot: int) -> None:
        """NumPy is cheap only in bulk, and most trials are short: draw many openings at once."""
        self._trial = trial
        if slot > _FIRST_SLOTS:
            later = self._draw(np.array([trial]), np.arange(slot, slot + _LATER_SLOTS))
            self._first_slot, self._drawn = slot, later[0]
            return
        if not 0 <= trial - self._first_trial < _TRIALS_AT_ONCE:
            trials, slots = np.arange(trial, trial + _TRIALS_AT_ONCE), np.arange(_FIRST_SLOTS) + 1
            self._first_trial, self._openings = trial, self._draw(trials, slots)
        self._first_slot, self._drawn = 1, self._openings[trial - self._first_trial]

    def _draw(self, trials: Ints, slots: Ints) -> list[list[Converted]]:
        given = self._assignment
        bits = streams.bits(
            streams.keys(given.seed, streams.SAMPLES, [given.node], trials).T, slots
        )
        readings = np.where(slots < given.h1_from, *(law.draw(bits) for law in self._laws))
        llrs, kinds = self._converter.drawn(readings, self._laws)
        kinds = np.full(llrs.shape, USUAL) if kinds is None else kinds
        by_trial = zip(llrs.tolist(), kinds.tolist(), readings.tolist(), strict=True)
        return [list(zip(*columns, strict=True)) for columns in by_trial]
