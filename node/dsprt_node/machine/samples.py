"""Where a node's LLRs come from: its own source through its model, or the seed."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Ints
from dsprt.network.faults.sensors import SensorFaults
from dsprt.outputs.wire.control import Assignment, Injected
from dsprt.pipeline.models.base import RunningModel
from dsprt.pipeline.sensing.conversion import USUAL, Converter, Sensing
from dsprt.pipeline.sensing.sampler import SyntheticSource, sample_keys
from dsprt_node.machine.reading_log import ReadingLog

_CLOCK_SLACK_S = 1.0
"""The readings' times follow the host's clock only once it is this far from them."""
_TRIALS_AT_ONCE = 32
_FIRST_SLOTS = 48
"""Most trials are short, so this many slots of `_TRIALS_AT_ONCE` trials are drawn together."""
_LATER_SLOTS = 512
"""A trial that goes on is then drawn in blocks of this many."""
_MAX_SLOTS_CAUGHT_UP = 10_000
"""A source with memory draws at most this many of the slots that its node has missed."""


class ReadingSource(Protocol):
    """A sensor or a recording. No method may block."""

    gap_s: float | None
    """The time between readings, if it is known. It is infinite if any silence may be right."""
    age_s: float
    """How old its latest reading was when it was read, as a file's can be."""
    is_stale: bool
    stands_s: float
    """For how long it gives a reading again."""

    @property
    def is_failing(self) -> bool:
        """Whether its device has failed several times since its last reading."""

    def reading(self, row: int) -> float:
        """A new reading, or one that stands, or NaN. Only a recording heeds `row`."""

    def time_of(self, row: int) -> float | None:
        """A recording's. It is None for a device, whose time is the time of day."""

    def take_labels(self) -> Sequence[tuple[int, int]]:
        """Each (row, hypothesis) at which the label has changed since the last call."""

    def take_problems(self) -> Sequence[str]:
        """What has gone wrong since the last call."""


Converted = tuple[float, int, float]
"""An LLR, what its reading is (USUAL, MISSING or WILD), and that reading."""


class LlrStream:
    """Gives a node the LLR of each slot."""

    def __init__(
        self,
        assignment: Assignment,
        sensing: Sensing,
        source: ReadingSource | None,
        count_fault: Callable[[int], None],
        time_of_day: Callable[[], float | None],
        log: ReadingLog,
    ) -> None:
        """Without a source, samples are a pure function of (seed, trial, node, slot)."""
        self._assignment = assignment
        self._sensing = sensing
        self._source = source
        self._converter = Converter(sensing)
        self._trial = 0
        self._has_memory = sensing.model.has_memory
        self._synthetic: SyntheticSource | None = None
        self._drawn_slot = 0
        """If the model has memory, the last slot that the synthetic source has drawn."""
        self._first_trial = -_TRIALS_AT_ONCE
        self._first_slots_by_trial: list[list[Converted]] = []
        self._first_slot = 0
        self._drawn: list[Converted] = []
        self._count_fault, self._time_of_day = count_fault, time_of_day
        self._log = log
        self._start_time = -inf
        """The time of day of row 1, as the latest rows imply it."""
        self._faults: SensorFaults | None = None
        self._ordered_in: dict[int, tuple[int, int]] = {}
        """The trial and slot in which each standing order took effect."""

    @property
    def model(self) -> RunningModel:
        """A monitor has one trial, so there it is always the same."""
        model: RunningModel = self._converter.model
        return model

    def inject(self, injected: Sequence[Injected], trial: int, next_slot: int) -> None:
        """Set this trial's faults: the scenario's, and those that a user has ordered."""
        assignment = self._assignment
        faults = list(enumerate(self._assignment.faults))
        self._ordered_in = {
            order.number: self._ordered_in.get(order.number, (trial, next_slot))
            for order in injected
        }
        for order in injected:
            since_trial, first = self._ordered_in[order.number]
            faults.append(
                (order.number, replace(order.fault, first=first if since_trial == trial else 1))
            )
        own = faults and SensorFaults(faults, assignment.seed, [assignment.node], [trial])
        self._faults = own or None

    def take(self, trial: int, slot: int, row: int) -> Converted:
        if trial != self._trial:
            self._begin(trial)
        if self._source:
            reading = self._source.reading(row)
            time = self._source.time_of(row)
            if time is None:
                time = self._real_time(row)
                self._log.add(row, row - slot, time, reading)
            self._converter.move_to(slot, time=time)
        elif self._has_memory:
            reading = self._draw_up_to(slot)
            self._converter.move_to(slot)
        else:
            if slot - self._first_slot >= len(self._drawn):
                self._draw_from(trial, slot)
            if self._faults is None:
                return self._drawn[slot - self._first_slot]
            reading = self._drawn[slot - self._first_slot][2]
        if self._faults is not None:
            altered, struck = self._faults.apply(np.array([[reading]]), slot)
            reading = altered.item()
            for hit in struck:
                if hit.readings.any():
                    self._count_fault(hit.number)
        return *self._converter.one(reading), reading

    def _real_time(self, row: int) -> float:
        """Times go up by the period, until they are far from the host's clock."""
        since_start_s = (row - 1) * self._assignment.period_s
        start_time = (self._time_of_day() or since_start_s) - since_start_s
        if abs(start_time - self._start_time) > _CLOCK_SLACK_S:
            self._start_time = round(start_time, 3)
        return max(0.0, self._start_time + since_start_s)

    def _begin(self, trial: int) -> None:
        if self._has_memory and self._trial:
            self._converter = Converter(self._sensing)
            self._synthetic = None
            self._drawn_slot = 0
        self._trial = trial
        self._drawn = []
        self._first_slot = 0

    def _draw_up_to(self, slot: int) -> float:
        """Draw each slot up to this one, since a reading with memory depends on earlier ones."""
        assignment = self._assignment
        self._synthetic = self._synthetic or self._synthetic_source([self._trial])
        for each in range(max(self._drawn_slot + 1, slot - _MAX_SLOTS_CAUGHT_UP), slot + 1):
            readings = self._synthetic.draw(each, int(each >= assignment.h1_from))
        self._drawn_slot = slot
        return float(readings.item())

    def _draw_from(self, trial: int, slot: int) -> None:
        """Draw a block of samples that includes this slot, since NumPy is fast only in bulk."""
        if slot > _FIRST_SLOTS:
            later = self._draw([trial], np.arange(slot, slot + _LATER_SLOTS))
            self._first_slot = slot
            self._drawn = later[0]
            return
        if not 0 <= trial - self._first_trial < _TRIALS_AT_ONCE:
            trials = range(trial, trial + _TRIALS_AT_ONCE)
            slots = np.arange(_FIRST_SLOTS) + 1
            self._first_trial = trial
            self._first_slots_by_trial = self._draw(trials, slots)
        self._first_slot = 1
        self._drawn = self._first_slots_by_trial[trial - self._first_trial]

    def _draw(self, trials: Sequence[int], slots: Ints) -> list[list[Converted]]:
        source = self._synthetic_source(trials)
        is_h1 = slots >= self._assignment.h1_from
        under_h1 = source.draw(slots[:, None], 1).T
        under_h0 = source.draw(slots[:, None], 0).T
        readings = np.where(is_h1, under_h1, under_h0)
        llrs, kinds = self._converter.many(readings)
        kinds = np.full(llrs.shape, USUAL) if kinds is None else kinds
        by_trial = zip(llrs.tolist(), kinds.tolist(), readings.tolist(), strict=True)
        return [list(zip(*columns, strict=True)) for columns in by_trial]

    def _synthetic_source(self, trials: Sequence[int]) -> SyntheticSource:
        assignment, drawn_from = self._assignment, self._sensing.drawn_from
        assert drawn_from
        return SyntheticSource(
            drawn_from, sample_keys(assignment.seed, [assignment.node], trials)[0]
        )
