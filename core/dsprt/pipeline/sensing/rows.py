"""Convert many consecutive rows of a recording at once. Each sensor gets the LLRs that it would
get from one reading at a time, only much sooner.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.pipeline.models.any_change import AnyChange, ChangeFilter
from dsprt.pipeline.models.learned import Learned
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt.pipeline.sensing.learners import Learners

_CELLS_AT_ONCE = 2**16
_LEAST_ROWS = 256
"""A step's size limits the memory. It has enough rows for NumPy to outweigh Python."""


class RowConverter:
    def __init__(self, sensors: Sequence[Sensing]) -> None:
        self._sensors = sensors
        self.converters: dict[int, Converter] = {}
        """By sensor, for all but the learned models. Those hear each other, so they go together."""
        learned = {}
        by_count = defaultdict(list)
        for k, sensor in enumerate(sensors):
            if isinstance(sensor.model, Learned):
                learned[k] = sensor.model
            else:
                self.converters[k] = Converter(sensor)
            if isinstance(sensor.model, AnyChange):
                by_count[len(sensor.model.changes)].append(k)
        self.learners = Learners(learned)
        self._filters = [(ChangeFilter(count), own) for count, own in by_count.items()]
        """A filter must go slot by slot, so each serves all the sensors with as many states."""

    def convert(
        self, readings: Floats, slot: int = 1, is_heard: Bools | None = None
    ) -> tuple[Floats, Ints]:
        """The next rows' LLRs, and what each reading is. All three are [sensor, row].

        Only learned models need the first row's `slot`, and what `is_heard` on each of their arcs.
        """
        llrs = np.empty(readings.shape)
        kinds = np.empty(readings.shape, dtype=np.int64)
        step = max(_LEAST_ROWS, _CELLS_AT_ONCE // len(readings))
        for first in range(0, readings.shape[1], step):
            rows = slice(first, first + step)
            heard = True if is_heard is None else is_heard[:, rows]
            with np.errstate(all="ignore"):
                found = self._convert(readings[:, rows], slot + first, heard)
            llrs[:, rows], kinds[:, rows] = zip(*found, strict=True)
        return llrs, kinds

    def restart(self, sensor: int) -> None:
        """Its model forgets all earlier readings, unless it is a learned one."""
        if sensor in self.converters:
            self.converters[sensor] = Converter(self._sensors[sensor])
        for change_filter, own in self._filters:
            if sensor in own:
                change_filter.restart(own.index(sensor))

    def _convert(
        self, readings: Floats, slot: int, is_heard: Bools | bool
    ) -> list[tuple[Floats, Ints]]:
        converters = self.converters
        found: dict[int, tuple[Floats, Ints]] = {}
        for change_filter, sensors in self._filters:
            screened = {k: converters[k].screened(readings[k]) for k in sensors}
            ratios = [converters[k].model.ratios_of_run(screened[k]) for k in sensors]
            totals = change_filter.run(np.ascontiguousarray(np.transpose(ratios)))
            for k, llrs in zip(sensors, np.log(totals).T, strict=True):
                found[k] = self._sensors[k].finished(readings[k], screened[k], llrs)
        if self.learners.nodes:
            usable = np.array(
                [sensor.screened(readings[k]) for k, sensor in enumerate(self._sensors)]
            )
            learned = self.learners.llrs(usable, slot, is_heard)
            for k in self.learners.nodes:
                found[k] = self._sensors[k].finished(readings[k], usable[k], learned[k])
        for k, converter in converters.items():
            if k not in found:
                found[k] = converter.block(readings[k])
        return [found[k] for k in range(len(readings))]
