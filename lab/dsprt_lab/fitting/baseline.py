"""Learn what is normal for each sensor, from a baseline.

The baseline is cut into three blocks, and each is held out in turn. The held-out residuals show
what a model that was fitted to all rows would hide:

- How large its errors are on new rows. The standard deviation is raised to that, or further if
  the errors have a heavy tail, as those of a sensor that repeats its readings do.
- How far their mean wanders. Shifts within three standard deviations of that wandering, and two
  standard errors of the mean, are not looked for.
- Whether the sensor raises false alarms all by itself. Its standard deviation is then raised until
  it does not, so that one unsteady sensor does not make the whole network less sensitive.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from msgspec.structs import replace

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats
from dsprt.inputs.scenario import ModelSpec
from dsprt.pipeline.sensing.conversion import Sensing
from dsprt.pipeline.sensing.rows import RowConverter
from dsprt_lab.fitting import dynamics
from dsprt_lab.fitting.data import MIN_ROWS
from dsprt_lab.fitting.dynamics import LEAST_SPREAD, rounded
from dsprt_lab.fitting.families import RELAY_ONLY

CAP = 4.0
"""One spike must not raise an alarm, since real sensors give far more of them than a Gaussian."""
_BLOCKS = 3
"""Each is held out in turn, so a held-out model is fitted to two thirds of the rows."""
_LEAST_OTHER_ROWS = MIN_ROWS / 2
"""If the other blocks have fewer complete rows, a block's model is fitted to all rows."""
_MAX_ORDER = 4
"""A reading is predicted from at most this many before it."""
_ROWS_IN_PIECE = 5000
"""A longer run of rows is cut up, so that its pieces can be converted side by side."""

_TAIL_QUANTILE = 0.99
"""Where the tail of a sensor's readings, or of its errors, is measured."""
_GAUSSIAN_TAIL, _GAUSSIAN_TAIL_ERROR = 2.576, 3.44
"""That quantile of |N(0, 1)|, and its standard error times the root of the number of rows."""
_SPIKE = 5
"""A spike is this many times farther from the median than the tail of the readings is."""

_LEAST_WINDOWS = 10
"""The longest window in which wander is measured fits this many times into the errors."""
_WINDOW_RATIO, _SHORTEST_WINDOW = 4, 40
"""Each further window is this many times shorter, down to this many rows."""
_WANDER_SDS, _WANDER_STANDARD_ERRORS = 3, 2
"""How much of the mean's own movement, and of its uncertainty, is not taken for a change."""

_ALARM_MARGIN = 2
"""Together, the sensors may raise by themselves 1 / this of the alarms that test.arl allows."""
_WIDENING, _MAX_WIDENINGS = 1.25, 20
"""The sd of a sensor that raises more grows by this factor, at most this many times."""
_SWITCH_SD = 0.25
"""It makes a flip between 0 and 1 a shift of four standard deviations."""


@dataclass
class NormalSensor:
    spec: ModelSpec
    held_out: list[ModelSpec]
    """For each block, the model that was fitted without it."""
    spread: float = 0.0
    """The standard deviation of its readings."""
    note: str = ""
    spikes: list[int] = field(default_factory=list)
    """The rows that its model was not fitted to. They are still replayed."""
    widened: float = 1.0
    worst_row: int = 0
    """If it was widened: where, among the rows read, it came closest to an alarm."""

    def widen(self, factor: float) -> None:
        self.spec = _widened(self.spec, factor)
        self.held_out = [_widened(spec, factor) for spec in self.held_out]


@dataclass
class Baseline:
    readings: Floats
    """[sensor, row]"""
    stretches: Sequence[slice]
    """The rows that are normal."""
    pieces: list[tuple[int, slice]] = field(init=False)
    """Those rows in runs that each lie within one block, with its number."""

    def __post_init__(self) -> None:
        rows = np.concatenate(
            [np.arange(stretch.start, stretch.stop) for stretch in self.stretches]
        )
        self.rows = len(rows)
        self._block_of = np.full(self.readings.shape[1], -1)
        self._block_of[rows] = np.arange(len(rows)) * _BLOCKS // len(rows)
        starts = {stretch.start for stretch in self.stretches}
        cuts = np.isin(rows, list(starts)) | (np.diff(self._block_of[rows], prepend=0) > 0)
        self.pieces = [
            (int(self._block_of[part[0]]), slice(int(part[0]), int(part[-1]) + 1))
            for run in np.split(rows, np.flatnonzero(cuts)[1:])
            for part in np.array_split(run, math.ceil(len(run) / _ROWS_IN_PIECE))
        ]

    def learn(self, arl: float) -> tuple[list[NormalSensor], Floats]:
        """The sensors, and the held-out LLRs of the normal rows as [sensor, row]."""
        sensors: list[NormalSensor] = []
        for readings in self.readings:
            progress.report("Learning sensors", len(sensors), len(self.readings))
            is_spike = _spikes(readings)
            sensors.append(self._learn_one(np.where(is_spike, np.nan, readings)))
            sensors[-1].spikes = np.flatnonzero(is_spike).tolist()
        llrs = np.zeros((len(sensors), self.rows))
        unsteady = list(range(len(sensors)))
        allowed = self.rows // (_ALARM_MARGIN * arl * len(sensors))
        for attempt in range(_MAX_WIDENINGS + 1):
            llrs[unsteady] = self._held_out_llrs(unsteady, sensors)
            unsteady = [k for k in unsteady if _alarms(llrs[k], math.log(arl)) > allowed]
            if not unsteady or attempt == _MAX_WIDENINGS:
                break
            for k in unsteady:
                if sensors[k].widened == 1:
                    rows = np.flatnonzero(self._block_of >= 0)
                    sensors[k].worst_row = int(rows[_heights(llrs[k]).argmax()])
                sensors[k].widen(_WIDENING)
                sensors[k].widened *= _WIDENING
        return sensors, llrs

    def _learn_one(self, readings: Floats) -> NormalSensor:
        table = dynamics.with_lags(readings, self.stretches, _MAX_ORDER)
        known = table[~np.isnan(table[:, 0]), 0]
        if len(known) < MIN_ROWS:
            note = "has too few readings, so its node only relays"
            return NormalSensor(RELAY_ONLY, [RELAY_ONLY] * _BLOCKS, note=note)
        values = np.unique(known)
        if len(values) == 1:
            return _constant(float(values[0]))
        least_sd = dynamics.rounding_sd(values)
        table = table[:, : dynamics.choose_order([table]) + 1]
        errors = np.full(len(readings), np.nan)
        specs = []
        for block in range(_BLOCKS):
            is_held = self._block_of == block
            has_others = len(dynamics.complete(table[~is_held])) >= _LEAST_OTHER_ROWS
            spec = _fitted(table[~is_held] if has_others else table, least_sd)
            specs.append(spec)
            held = dynamics.residuals(table[is_held], spec.ar or ())
            errors[is_held] = (held - spec.h0["mean"]) / spec.h0["sd"]
        errors = errors[~np.isnan(errors)]
        scale = _scale(errors)
        wander = scale * _wander(errors / scale)
        whole, *held_out = (
            replace(model, wander=rounded(wander * model.h0["sd"], 10 * model.h0["sd"]))
            for model in (_fitted(table, least_sd), *specs)
        )
        sensor = NormalSensor(whole, held_out, float(known.std()))
        sensor.widen(scale)
        return sensor

    def _held_out_llrs(self, chosen: list[int], sensors: list[NormalSensor]) -> Floats:
        """Pieces of about the same length are converted side by side, as if they were sensors."""
        llrs = np.zeros((len(chosen), self.readings.shape[1]))
        by_size: dict[int, list[tuple[int, slice]]] = {}
        for block, rows in self.pieces:
            by_size.setdefault((rows.stop - rows.start).bit_length(), []).append((block, rows))
        for place, k in enumerate(chosen):
            progress.report("Replaying held-out rows, sensors", place, len(chosen))
            models = [Sensing(spec.build()) for spec in sensors[k].held_out]
            for pieces in by_size.values():
                lengths = [rows.stop - rows.start for _, rows in pieces]
                readings = np.empty((len(pieces), max(lengths)))
                for own, (_, rows) in zip(readings, pieces, strict=True):
                    piece = self.readings[k, rows]
                    own[:] = np.pad(piece, (0, len(own) - len(piece)), "edge")
                found = RowConverter([models[block] for block, _ in pieces]).convert(readings)[0]
                for own, length, (_, rows) in zip(found, lengths, pieces, strict=True):
                    llrs[place, rows] = own[:length]
        return llrs[:, self._block_of >= 0]


def _widened(spec: ModelSpec, factor: float) -> ModelSpec:
    sd = factor * spec.h0["sd"]
    return replace(spec, h0=spec.h0 | {"sd": rounded(sd, sd)})


def _fitted(table: Floats, least_sd: float) -> ModelSpec:
    ar = dynamics.coefficients([table]) if table.shape[1] > 1 else []
    found = dynamics.residuals(dynamics.complete(table), ar)
    sd = max(float(found.std(ddof=len(ar) + 1)), least_sd)
    spec = ModelSpec(h0={"mean": rounded(found.mean(), sd), "sd": sd}, change="any", cap=CAP)
    return replace(spec, ar=ar) if ar else spec


def _spikes(readings: Floats) -> Bools:
    """One spike would widen a sensor's model so much that it saw nothing."""
    known = readings[~np.isnan(readings)]
    if len(known) < MIN_ROWS:
        return np.zeros(len(readings), dtype=bool)
    middle = float(np.quantile(known, 0.5, method="lower"))
    tail = np.quantile(np.abs(known - middle), _TAIL_QUANTILE, method="lower")
    spread = tail or _last_digit(middle)
    is_spike: Bools = np.abs(readings - middle) > _SPIKE * spread
    return is_spike


def _last_digit(value: float) -> float:
    digits = -int(Decimal(f"{value:.10g}").normalize().as_tuple().exponent)
    return max(10.0 ** -max(digits, 0), LEAST_SPREAD)


def _constant(value: float) -> NormalSensor:
    """Its step is not known, and is taken to be one unit of its last digit."""
    if value in (0, 1):
        sd, wander = _SWITCH_SD, 0.0
        rule = "it is taken for a switch, and any lasting flip is a change"
    else:
        sd = wander = _last_digit(value)
        rule = f"only a move by more than {sd:g} is taken for a change"
    spec = ModelSpec(h0={"mean": value, "sd": sd}, change="any", cap=CAP, wander=wander)
    return NormalSensor(spec, [spec] * _BLOCKS, note=f"is constant at {value:g}, so {rule}")


def _scale(errors: Floats) -> float:
    """The factor that brings the errors' spread, and their tail, within those of N(0, 1)."""
    gaussian_tail = _GAUSSIAN_TAIL + _GAUSSIAN_TAIL_ERROR / math.sqrt(len(errors))
    tail = float(np.quantile(np.abs(errors), _TAIL_QUANTILE)) / gaussian_tail
    return max(1.0, math.sqrt(np.mean(errors**2)), tail)


def _wander(errors: Floats) -> float:
    """In standard deviations. Of windows of several lengths, it takes those that vary most."""
    totals = np.cumsum(np.append(0, errors))
    window = max(2, len(errors) // _LEAST_WINDOWS)
    excess = 0.0
    while True:
        means = (totals[window:] - totals[:-window]) / window
        excess = max(excess, float(np.mean(means**2)) - 1 / window)
        window //= _WINDOW_RATIO
        if window < _SHORTEST_WINDOW:
            break
    return _WANDER_SDS * math.sqrt(excess) + _WANDER_STANDARD_ERRORS / math.sqrt(len(errors))


def _heights(llrs: Floats) -> Floats:
    totals = np.cumsum(llrs)
    heights: Floats = totals - np.minimum.accumulate(totals.clip(max=0))
    return heights


def _alarms(llrs: Floats, b: float) -> float:
    """Roughly how many alarms these LLRs raise alone: each excursion gives its height over b."""
    heights = _heights(llrs)
    peaks = np.maximum.reduceat(heights, np.append(0, np.flatnonzero(heights == 0)))
    return float((peaks // b).sum())
