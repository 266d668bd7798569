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


class RowConverter:
    def __init__(self, sensors: Sequence[Sensing]) -> None:
        self._sensors = sensors
        self.converters = [Converter(sensor) for sensor in sensors]
        by_count = defaultdict(list)
        for sensor, model in enumerate(sensor.model for sensor in sensors):
            if isinstance(model, AnyChange):
                by_count[len(model.changes)].append(sensor)
        self._filters = [(ChangeFilter(count), own) for count, own in by_count.items()]
        """A filter must go slot by slot, so each serves all the sensors with as many states."""
        models = enumerate(sensor.model for sensor in sensors)
        self.learners = Learners({k: of for k, of in models if isinstance(of, Learned)})

    def convert(
        self, readings: Floats, slot: int = 1, is_heard: Bools | None = None
    ) -> tuple[Floats, Ints]:
        """The next rows' LLRs, and what each reading is. All three are [sensor, row].

        Only learned models need the first row's `slot`, and what `is_heard` on each of their arcs.
        """
        llrs, kinds = np.empty(readings.shape), np.empty(readings.shape, dtype=np.int64)
        step = max(256, _CELLS_AT_ONCE // len(readings))
        for rows in (slice(first, first + step) for first in range(0, readings.shape[1], step)):
            heard = True if is_heard is None else is_heard[:, rows]
            with np.errstate(all="ignore"):
                found = self._convert(readings[:, rows], slot + rows.start, heard)
            llrs[:, rows], kinds[:, rows] = zip(*found, strict=True)
        return llrs, kinds

    def restart(self, sensor: int) -> None:
        """Its model forgets all earlier readings, unless it is a learned one."""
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
                found[k] = converters[k].finished(readings[k], screened[k], llrs)
        if self.learners.nodes:
            usable = np.array([of.screened(readings[k]) for k, of in enumerate(converters)])
            learned = self.learners.llrs(usable, slot, is_heard)
            for k in self.learners.nodes:
                found[k] = converters[k].finished(readings[k], usable[k], learned[k])
        return [found.get(k) or of.block(readings[k]) for k, of in enumerate(converters)]
