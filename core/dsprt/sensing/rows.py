"""Convert many consecutive rows of a recording at once. Each sensor gets the LLRs that it would
get from one reading at a time, only much sooner.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.models.any_change import AnyChange, ChangeFilter
from dsprt.models.autoregression import Autoregression
from dsprt.models.base import Hypotheses
from dsprt.sensing.conversion import Converter, Sensing

_CELLS_AT_ONCE = 2**16


class RowConverter:
    def __init__(self, sensors: Sequence[Sensing]) -> None:
        self._models = [sensor.model for sensor in sensors]
        self._converters = [Converter(sensor) for sensor in sensors]
        by_count = defaultdict(list)
        for sensor, model in enumerate(self._models):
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

    def _convert(self, readings: Floats) -> list[tuple[Floats, Ints]]:
        converters = self._converters
        screened = [of.screened(own) for of, own in zip(converters, readings, strict=True)]
        llrs: dict[int, Floats] = {}
        for change_filter, sensors in self._filters:
            ratios = [converters[k].model.ratios_of_run(screened[k]) for k in sensors]
            totals = change_filter.run(np.ascontiguousarray(np.transpose(ratios)))
            llrs.update(zip(sensors, np.log(totals).T, strict=True))
        for k in (k for k in range(len(converters)) if k not in llrs):
            llrs[k] = _llrs_of_run(self._models[k], converters[k], screened[k])
        return [of.finished(readings[k], screened[k], llrs[k]) for k, of in enumerate(converters)]


def _llrs_of_run(hypotheses: Hypotheses, converter: Converter, readings: Floats) -> Floats:
    if not hypotheses.has_memory:
        llrs: Floats = converter.model.llr(readings)
    elif isinstance(hypotheses, Autoregression):
        llrs = converter.model.run(readings)
    else:
        llrs = np.concatenate([converter.model.llr(reading) for reading in readings[:, None]])
    return llrs
