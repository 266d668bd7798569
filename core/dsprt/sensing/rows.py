"""Convert many consecutive rows of a recording at once. Each sensor gets the LLRs that it would
get from one reading at a time, only much sooner.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.models.any_change import AnyChange, ChangeFilter
from dsprt.sensing.conversion import Converter, Sensing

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

    def convert(self, readings: Floats) -> tuple[Floats, Ints]:
        """The next rows' LLRs, and what each reading is. All three are [sensor, row]."""
        llrs, kinds = np.empty(readings.shape), np.empty(readings.shape, dtype=np.int64)
        step = max(256, _CELLS_AT_ONCE // len(readings))
        for rows in (slice(first, first + step) for first in range(0, readings.shape[1], step)):
            with np.errstate(all="ignore"):
                llrs[:, rows], kinds[:, rows] = zip(*self._convert(readings[:, rows]), strict=True)
        return llrs, kinds

    def restart(self, sensor: int) -> None:
        """Its model forgets all earlier readings."""
        self.converters[sensor] = Converter(self._sensors[sensor])
        for change_filter, own in self._filters:
            if sensor in own:
                change_filter.restart(own.index(sensor))

    def _convert(self, readings: Floats) -> list[tuple[Floats, Ints]]:
        converters = self.converters
        found: dict[int, tuple[Floats, Ints]] = {}
        for change_filter, sensors in self._filters:
            screened = {k: converters[k].screened(readings[k]) for k in sensors}
            ratios = [converters[k].model.ratios_of_run(screened[k]) for k in sensors]
            totals = change_filter.run(np.ascontiguousarray(np.transpose(ratios)))
            for k, llrs in zip(sensors, np.log(totals).T, strict=True):
                found[k] = converters[k].finished(readings[k], screened[k], llrs)
        return [found.get(k) or of.block(readings[k]) for k, of in enumerate(converters)]
