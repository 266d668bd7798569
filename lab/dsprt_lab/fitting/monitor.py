"""Fit a monitor to a short baseline of normal readings, and say what that can vouch for.

The threshold stays that of test.arl. The held-out rows decide the weight of the LLRs, which has the
same effect as a higher threshold and keeps test.arl in force.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.common.plurals import agreeing, counted
from dsprt.errors import InputError, listing
from dsprt.experiment.experiment import Experiment
from dsprt.inputs.scenario import Scenario
from dsprt.pipeline.models.any_change import ENTER
from dsprt.pipeline.models.autoregression import MAX_OUTLIERS_IN_A_ROW
from dsprt.pipeline.models.laws import SHIFTS
from dsprt.pipeline.trimming import start_rule
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.simulation.setup import start_network
from dsprt_lab.fitting.baseline import CAP, Baseline, NormalSensor
from dsprt_lab.fitting.data import FitData, check_enough
from dsprt_lab.fitting.learned import LONG_ROWS
from dsprt_lab.fitting.network import ScenarioDraft
from dsprt_lab.fitting.outliers import drop_outliers
from dsprt_lab.fitting.request import Fit
from dsprt_lab.fitting.weight import WEIGHTS
from dsprt_lab.fitting.wording import far_readings, rough_span
from dsprt_lab.results.wording import significant

_ROWS_IN_REPLAY = 5000
"""A longer baseline is replayed in pieces, side by side, which takes fewer steps."""
_OUTAGE_GAPS = 20
"""A silence of all sensors is an outage if it is this many times the usual gap between readings."""
_HALF_Z_95 = 0.82
"""Half the 95% point of N(0, 1), since the root of a Poisson count has an sd of about a half."""
_LEAST_PULL = 1e-3
"""A sensor that returns to its mean by less than this share in each slot has no steady level."""
_NOTICED_WIDENING = 2.0
"""The user is told of a sensor that was made at least this many times less sensitive."""
_DEAF_SDS = 10.0
"""The user is told of a sensor that misses a lasting shift of this many times its spread."""


def fit_monitor(draft: ScenarioDraft, given: Scenario, data: FitData, is_normal: Bools) -> Fit:
    is_normal = is_normal & ~_outages(data.readings)
    check_enough(int(is_normal.sum()), "normal readings", data.hint)
    data.readings[:, ~is_normal] = np.nan
    notes = drop_outliers(data.names, [data.readings], given.source.valid)
    baseline = Baseline(data.readings, data.stretches(is_normal))
    arl = draft.arl
    sensors, llrs = baseline.learn(arl)
    if not any(sensor.spec.change for sensor in sensors):
        raise InputError(f"No column has enough readings: {listing(data.names)}.{data.hint}")
    experiment = draft.with_models([sensor.spec for sensor in sensors])
    replay = _HeldOutReplay(experiment, draft.in_graph_order(llrs, experiment))
    weight = replay.largest_safe_weight(arl)
    found = Fit(draft.finished(weight), weight)
    found.findings = [*_run_length(replay, weight, data.period_s)]
    b = replay.b.mean() / weight
    found.findings += _sensitivity(b, sensors, data)
    found.findings.append(
        "This model is fixed, so it does not follow the seasons. For a site that drifts, give "
        f"a week of readings or {LONG_ROWS:,} rows, or --set model.family=learned."
    )
    found.cautions = [
        *notes,
        *_sensor_notes(sensors, data, draft.first_row),
        *_shortfall(replay, weight, arl),
    ]
    for node, name, sensor in zip(draft.ids, data.names, sensors, strict=True):
        found.comments[node] = (
            f"{name} {sensor.note}." if sensor.note else _describe(name, sensor, b)
        )
    return found


def _outages(readings: Floats) -> Bools:
    """The rows of each long stretch in which no sensor gave a reading. They vouch for nothing."""
    is_out = np.isnan(readings).all(axis=0)
    gaps = np.diff(np.flatnonzero(~is_out), prepend=-1, append=readings.shape[1])
    is_long = np.repeat(gaps > _OUTAGE_GAPS * np.median(gaps), gaps)[:-1]
    outages: Bools = is_out & is_long
    return outages


def _most_alarms(seen: int) -> float:
    """The 95% upper limit of a Poisson mean, to within a tenth."""
    return (math.sqrt(seen + 1) + _HALF_Z_95) ** 2


class _HeldOutReplay:
    """The scenario's own scheme and rule, run over the held-out LLRs."""

    def __init__(self, experiment: Experiment, llrs: Floats) -> None:
        self._experiment = experiment.with_faults([])
        self.rows = llrs.shape[1]
        self.b = choose_thresholds(experiment).b
        pieces = math.ceil(self.rows / _ROWS_IN_REPLAY)
        padded = np.pad(llrs, ((0, 0), (0, -self.rows % pieces)))
        self._llrs = padded.reshape(len(llrs), pieces, -1)
        """[node, piece, slot]"""
        self.alarms = cache(self._alarms)

    def largest_safe_weight(self, arl: float) -> float:
        if self.rows < _most_alarms(0) * arl:
            # Each unit by which b is above the highest level should multiply the run length by e.
            needed = self._run(np.inf)[1] + math.log(_most_alarms(0) * arl / self.rows)
            most = float((self.b / needed).min())
            return float(next((weight for weight in WEIGHTS if weight <= most), WEIGHTS[-1]))

        def is_safe(weight: float) -> bool:
            return bool(self.rows >= _most_alarms(self.alarms(weight)) * arl)

        if is_safe(1.0):
            return 1.0
        return float(WEIGHTS[bisect_left(WEIGHTS[:-1], True, key=is_safe)])

    def _alarms(self, weight: float) -> int:
        """Those of the node that raises the most."""
        return int(self._run(self.b[:, None] / weight)[0].max())

    def _run(self, b: Any) -> tuple[Floats, Floats]:
        """Each node's count of alarms, and its highest level."""
        network = start_network(self._experiment, 0, np.arange(self._llrs.shape[1]))
        rule = start_rule("cusum", b, b, self._experiment.tolerate)
        alarms, highest = np.zeros((2, *self._llrs.shape[:2]))
        for slot, llrs in enumerate(np.moveaxis(self._llrs, -1, 0), 1):
            level = rule.level(network.step(llrs, slot), network.inherited)
            np.maximum(highest, level, out=highest)
            stops = rule.stops(level)
            if stops.any():
                alarms += stops
                rule.rearm(stops)
        return alarms.sum(axis=1), highest.max(axis=1)


def _run_length(replay: _HeldOutReplay, weight: float, period_s: float | None) -> Iterator[str]:
    alarms = replay.alarms(weight)
    raised = counted(alarms, "false alarm") if alarms else "no false alarms"
    weighted = f", with model.weight = {weight:g}" if weight < 1 else ""
    vouched = rough_span(replay.rows / _most_alarms(alarms), period_s)
    yield (
        f"It rests on {replay.rows:,} normal rows. In cross-validation, they raised "
        f"{raised}{weighted}. So they vouch for {vouched} between false alarms, as long as "
        "conditions stay the same."
    )


def _shortfall(replay: _HeldOutReplay, weight: float, arl: float) -> Iterator[str]:
    needed = _most_alarms(0) * arl
    if replay.rows < needed:
        yield (
            f"test.arl = {arl:,.0f} is more than this baseline can show. The threshold is "
            "extrapolated, so false alarms may come more often. To confirm it, record at least "
            f"{float(significant(needed)):,.0f} normal rows."
        )
    alarms = replay.alarms(weight)
    if alarms and replay.rows < _most_alarms(alarms) * arl:
        yield (
            "No weight kept the baseline free of false alarms. Do not rely on this monitor: check "
            "that all its rows are normal."
        )


def _lasting_shift(sensor: NormalSensor) -> float:
    """The shift in the readings that takes the residual a standard deviation past its wander."""
    spec = sensor.spec
    pull = 1 - sum(spec.ar or ())
    return float((spec.wander or 0) + spec.h0["sd"]) / pull if pull > _LEAST_PULL else math.inf


def _sudden_jump(sensor: NormalSensor, b: float) -> float:
    """The jump that raises an alarm before the sensor's memory has followed it.

    The memory takes a jump for outliers, each of which gives at most CAP of evidence. It gives in
    after a few, or once its uncertainty has grown to cover the jump.
    """
    outliers = math.ceil(b / CAP)
    is_seen = outliers <= MAX_OUTLIERS_IN_A_ROW
    return (outliers + 0.5) * CAP * float(sensor.spec.h0["sd"]) if is_seen else math.inf


def _describe(name: str, sensor: NormalSensor, b: float) -> str:
    shift, jump = _lasting_shift(sensor), _sudden_jump(sensor, b)
    if math.isinf(shift):
        seen = (
            f"only a sudden jump of {significant(jump)} or more is"
            if jump < shift
            else "no shift is"
        )
        return f"{name} has no steady level, so {seen} detected."
    also = f", and so is a sudden jump of {significant(jump)}" if jump < shift else ""
    return f"{name}: a lasting shift of {significant(shift)} or more is detected{also}."


def _sensitivity(b: float, sensors: list[NormalSensor], data: FitData) -> Iterator[str]:
    in_sds = {
        name: min(_lasting_shift(sensor), _sudden_jump(sensor, b)) / sensor.spread
        for name, sensor in zip(data.names, sensors, strict=True)
        if sensor.spread
    }
    in_sds = {name: size for name, size in in_sds.items() if math.isfinite(size)}
    # Entering a changed state costs ln of its probability. A shift of 1 sd then adds 1/2 a slot.
    delay = 2 * (b - math.log(ENTER / (len(SHIFTS) + 1)))
    if in_sds:
        typical = significant(float(np.median([*in_sds.values()])))
        dullest = max(in_sds, key=lambda name: in_sds[name])
        yield (
            f"It detects a sudden shift of {typical} standard deviations in a typical sensor "
            f"within about {rough_span(delay, data.period_s)}. The least sensitive, {dullest}, "
            f"needs {significant(in_sds[dullest])}. A comment above each node gives this shift in "
            "the sensor's own units. Larger changes, and those in several sensors, are detected "
            "sooner."
        )


def _sensor_notes(sensors: list[NormalSensor], data: FitData, first_row: int) -> Iterator[str]:
    for name, sensor in zip(data.names, sensors, strict=True):
        if sensor.note:
            yield f"{name} {sensor.note}."
        if sensor.spread and _lasting_shift(sensor) > _DEAF_SDS * sensor.spread:
            shift = _lasting_shift(sensor)
            size = "any size" if math.isinf(shift) else f"less than {significant(shift)}"
            yield (
                f"{name} is deaf to slow change: its model follows a drift of {size}, although "
                f"its readings vary by only {significant(sensor.spread)}. Give it model.limits."
            )
        if sensor.spikes:
            where = data.place_of(sensor.spikes[0], first_row)
            them = agreeing(len(sensor.spikes), "it", "them")
            yield f"{far_readings(name, len(sensor.spikes), where)} Its model leaves {them} out."
        if sensor.widened >= _NOTICED_WIDENING:
            place = data.place_of(sensor.worst_row, first_row)
            factor = significant(sensor.widened)
            yield (
                f"{name} is unsteady near {place}, so it is made {factor} times "
                "less sensitive. If those readings were not normal, leave them out with --rows."
            )
