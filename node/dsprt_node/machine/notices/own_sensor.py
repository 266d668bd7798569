"""What one sensor's own readings say, whatever the scheme does with them."""

from math import inf, isnan, nan

_CLIMBS_HELD = 5
"""A change is held for this many times as long as its evidence took to reach the threshold."""


class OwnEvidence:
    """A CUSUM of this sensor's LLRs alone. It names sensors, and raises no alarm.

    The evidence since an incident began would not do. A sensor that has been quiet for a day would
    need a day to make that up.
    """

    def __init__(self, threshold: float, hold: int) -> None:
        self._threshold, self._hold = threshold, hold
        self._level = self._peak = self._llr = 0.0
        self._slot = self._climb_from = self._peak_slot = 0
        self._reading_slot = self._crossing_slot = self._changed_until = self._breach_slot = -inf
        self.slots = 0
        self.reading = self.unusual = self.usual = nan
        """The latest reading, the one at the level's peak, and the last that gave no evidence."""

    def add(self, slot: int, reading: float, llr: float, is_breach: bool = False) -> None:
        """A breach of model.limits is a change, whatever the model says."""
        if is_breach:
            llr = max(llr, self._threshold)
            self._breach_slot = slot
        self._slot = slot
        self.slots += 1
        if not self._level:
            self._climb_from = slot
        self._level = max(0.0, self._level + llr)
        if isnan(reading):
            return
        self.reading = reading
        self._reading_slot = slot
        self._llr = llr
        is_crossing = self._level >= self._threshold
        if llr > 0 and (is_crossing or self._level >= self.evidence):
            self._peak = self._level
            self._peak_slot = slot
            self.unusual = reading
        elif llr <= 0 and not (self.is_changed or self._level):
            self.usual = reading
        if is_crossing:  # A weak change takes long to show again, so it is held for longer.
            climb = slot - self._climb_from + 1
            self._crossing_slot = slot
            self._level = 0.0
            self._changed_until = slot + max(self._hold, _CLIMBS_HELD * climb)

    @property
    def evidence(self) -> float:
        return self._peak if self._slot - self._peak_slot <= self._hold else 0.0

    @property
    def is_changed(self) -> bool:
        return self._slot <= self._changed_until

    @property
    def is_off_limits(self) -> bool:
        return self._slot - self._breach_slot < self._hold

    def is_unusual(self, normal: tuple[float, float] | None) -> bool:
        """Whether the change still shows in the latest reading."""
        is_outside = bool(normal and not normal[0] <= self.reading <= normal[1])
        has_just_crossed = self._slot - self._crossing_slot < self._hold / 2
        return self.is_changed and self._llr > 0 and (is_outside or has_just_crossed)

    def has_read_within(self, slots: float) -> bool:
        return self._slot - self._reading_slot <= slots
