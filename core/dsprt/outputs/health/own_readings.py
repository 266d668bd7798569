"""What one sensor's own readings show: that it is silent, frozen or out of range.

Sensors differ in how often they report and how long they sit still, so the limits are multiples of
what this sensor has done before. Time is counted in rows, which are slots since the run began.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.outputs.wire.records import Trouble
from dsprt.pipeline.sensing.conversion import USUAL, Sensing

OnChange = Callable[[Trouble, bool, int], None]
"""It takes a kind of trouble, whether that began or ended, and the row in which it did."""

_SILENT_S = 10.0
"""No shorter silence is named, however fast the sensor."""
_SILENT_UNPACED_SLOTS = 100
"""The same for a run whose slots have no length."""
_GAPS_MISSED = 5
"""A sensor with a steady pace is silent once it has missed this many readings."""
_GAPS_TO_LEARN = 5
"""Its pace is judged only after this many readings."""
_GAPS_REMEMBERED = 100
"""And only by the latest so many, so that it may change."""
_UNKNOWN_PACE = 30
"""A sensor without a steady pace may be silent for this many times the usual limit."""
_FROZEN_READINGS = 30
"""A reading must repeat at least this often before its sensor is called frozen."""
_FROZEN_FACTOR = 20
"""And for this many times as long as it has sat still before, since a coarse sensor often does."""
_CHANGES_TO_LEARN = 30
"""Until it has changed more often than this, nobody knows how long it may sit still."""
_OUT_OF_RANGE_READINGS = 10
"""Unusual readings must outnumber usual ones by this many, so that one spike names nobody."""
_SPELLS_REMEMBERED = 10
"""Only the latest count, so that a habit can be lost again."""
_TIMES_FOR_HABIT = 3
"""A spell that has happened this often is the sensor's habit, and twice its length is tolerated."""


class _Habit:
    """The lengths of a sensor's latest spells."""

    def __init__(self) -> None:
        self.lengths: deque[int] = deque(maxlen=_SPELLS_REMEMBERED)

    def tolerated(self) -> int:
        if len(self.lengths) < _TIMES_FOR_HABIT:
            return 0
        return 2 * sorted(self.lengths)[-_TIMES_FOR_HABIT]


class SensorWatch:
    def __init__(
        self,
        sensing: Sensing,
        period_s: float,
        gap_s: float | None,
        on_change: OnChange,
        restarted: bool = False,
    ) -> None:
        """`gap_s` is the time between readings, if it is known.

        A process that has `restarted` reports its first good reading as a recovery, since it cannot
        know what the one before it had named.
        """
        self._on_change = on_change
        self._is_discrete = sensing.model.may_sit_still
        self._least_silence = _SILENT_S / period_s if period_s else _SILENT_UNPACED_SLOTS
        self._known_gap: float | None = None
        if gap_s is not None and period_s:
            self._known_gap = gap_s / period_s
        elif gap_s == 0:  # Unpaced slots have no length, so no other gap can be counted in them.
            self._known_gap = 0.0
        self._stands = sensing.standing_slots
        """For so many slots a reading is repeated, and the first one may take as long to come."""
        self._gaps: deque[int] = deque(maxlen=_GAPS_REMEMBERED)
        self._longest_gap = self._waited = self._silent_from = 0
        self._silence_limit = math.inf
        self._value = math.nan
        self._value_from = 0
        self._repeats = 0
        self._longest_run = 1
        self._changes = 0
        self._was_negative = False
        self._unusual = 0
        self._turned_at = 0
        self._silences = _Habit()
        self._standstills = _Habit()
        self._at_rest = 0
        """Readings in a row that favour h0. It stops counting once there have been enough."""
        self._named: set[Trouble] = set()
        self._inherited: set[Trouble] = {"silent", "frozen", "out of range"} if restarted else set()

    @property
    def trouble(self) -> str:
        """The worst that lasts, if any."""
        worst_first: tuple[Trouble, ...] = ("silent", "frozen", "out of range")
        return next((trouble for trouble in worst_first if trouble in self._named), "")

    def add(self, row: int, reading: float, llr: float, kind: int) -> None:
        """Take one slot's reading, which is NaN if there is none, and what the converter found."""
        if math.isnan(reading):
            self._wait(row)
            return
        self._gaps.append(self._waited + 1)
        if self._waited:
            self._end_wait()
        if self._at_rest < _GAPS_TO_LEARN:
            self._at_rest = self._at_rest + 1 if llr <= 0 else 0
        if kind != USUAL or self._unusual:
            self._check_range(row, kind)
        if reading == self._value:
            self._repeat()
        else:
            if self._repeats:
                self._end_run()
            self._value = reading
            self._value_from = row
            self._changes += 1
            if reading < 0:
                self._was_negative = True
        if self._named or self._inherited:
            self._check_recovery(row)

    def add_many(self, first_row: int, readings: Floats, llrs: Floats, kinds: Ints) -> None:
        """`add` for consecutive rows. It passes quickly over those in which nothing happens."""
        is_odd = (kinds != USUAL) | np.append(True, readings[1:] == readings[:-1])
        odd_rows = [*np.flatnonzero(is_odd).tolist(), len(readings)]
        row = 0
        for next_odd in odd_rows:
            while row < min(next_odd + 1, len(readings)):
                if next_odd - row > _GAPS_TO_LEARN and self._is_settled():
                    self._pass_over(first_row + next_odd - 1, readings[row:next_odd])
                    row = next_odd
                else:
                    self.add(
                        first_row + row, float(readings[row]), float(llrs[row]), int(kinds[row])
                    )
                    row += 1

    def skip(self, rows: int) -> None:
        """More rows without a reading, in a silence that has lasted for some time."""
        self._waited += rows
        self._silence_limit = self._tolerated_silence()

    def _is_settled(self) -> bool:
        is_busy = self._waited or self._unusual or self._repeats or self._named or self._inherited
        return not is_busy and (self._at_rest >= _GAPS_TO_LEARN or not self._is_discrete)

    def _pass_over(self, last_row: int, readings: Floats) -> None:
        """Usual readings, each of which differs from the one before."""
        self._gaps.extend([1] * min(len(readings), _GAPS_REMEMBERED))
        self._value = float(readings[-1])
        self._value_from = last_row
        self._changes += len(readings)
        self._was_negative = self._was_negative or bool(readings.min() < 0)

    def _wait(self, row: int) -> None:
        if not self._waited:
            self._silent_from = row
        self._waited += 1
        if self._waited == math.ceil(self._least_silence):
            self._silence_limit = self._tolerated_silence()
        if self._waited >= max(self._least_silence, self._silence_limit):
            self._name("silent", self._silent_from)

    def _end_wait(self) -> None:
        """The wait for the first reading says nothing of the sensor's pace."""
        if self._changes:
            self._longest_gap = max(self._longest_gap, self._waited)
            if self._waited >= self._least_silence:
                self._silences.lengths.append(self._waited)
        self._waited = 0

    def _tolerated_silence(self) -> float:
        gaps = sorted(self._gaps)
        usual = gaps[-3] if len(gaps) >= _GAPS_TO_LEARN else 1  # Two may have been outages.
        if self._stands:
            return 0.0 if self._changes else self._stands
        if self._known_gap is not None:
            return _GAPS_MISSED * max(usual, self._known_gap)
        if self._is_discrete and self._at_rest < _GAPS_TO_LEARN:
            return math.inf  # It may report only when something happens.
        if len(gaps) >= _GAPS_TO_LEARN and usual <= 3 * gaps[len(gaps) // 2] + 1:
            return max(_GAPS_MISSED * usual, self._silences.tolerated())
        return max(_UNKNOWN_PACE * self._least_silence, _GAPS_MISSED * self._longest_gap)

    def _repeat(self) -> None:
        """A count or a switch may sit still for ever, and so may a level that has run down to 0."""
        self._repeats += 1
        may_rest = (
            self._is_discrete or self._stands or (self._value == 0 and not self._was_negative)
        )
        limit = max(self._frozen_at(), self._standstills.tolerated())
        if self._repeats >= limit and self._changes > _CHANGES_TO_LEARN and not may_rest:
            self._name("frozen", self._value_from)

    def _frozen_at(self) -> int:
        return max(_FROZEN_READINGS, _FROZEN_FACTOR * self._longest_run)

    def _end_run(self) -> None:
        """The first run is not learnt, since the sensor may have been stuck from the start."""
        if self._repeats >= self._frozen_at() and self._changes > _CHANGES_TO_LEARN:
            self._standstills.lengths.append(self._repeats + 1)
        elif self._changes > 1:
            self._longest_run = max(self._longest_run, self._repeats + 1)
        self._repeats = 0

    def _check_range(self, row: int, kind: int) -> None:
        """The count goes up with each unusual reading, and down with each usual one."""
        if self._unusual in (0, _OUT_OF_RANGE_READINGS):
            self._turned_at = row
        self._unusual = min(self._unusual + (-1 if kind == USUAL else 1), _OUT_OF_RANGE_READINGS)
        if self._unusual == _OUT_OF_RANGE_READINGS:
            self._name("out of range", self._turned_at)

    def _check_recovery(self, row: int) -> None:
        self._clear("silent", row)
        if not self._repeats and self._changes > 1:
            self._clear("frozen", row)
        if not self._unusual:
            self._clear("out of range", self._turned_at or row)

    def _name(self, trouble: Trouble, row: int) -> None:
        if trouble not in self._named:
            self._named.add(trouble)
            self._on_change(trouble, True, row)

    def _clear(self, trouble: Trouble, row: int) -> None:
        if trouble in self._named or trouble in self._inherited:
            self._named.discard(trouble)
            self._inherited.discard(trouble)
            self._on_change(trouble, False, row)
