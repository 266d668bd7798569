"""Choose a period for sensors with times, and read them in slots, just as a replay will."""

import math
from typing import Any

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, listing
from dsprt.inputs.recordings.timed import TimedRecording
from dsprt.inputs.replay import replayed, survey_all
from dsprt.inputs.scenario import Scenario, Sensor, SourceSpec
from dsprt.inputs.scenario.durations import time_span
from dsprt.inputs.scenario.schema import Clock
from dsprt.inputs.scenario.writing import as_table
from dsprt.limits import MAX_FIT_CELLS, MAX_NAME_CHARS
from dsprt.pipeline.rules import UNKNOWN
from dsprt.simulation.rows import read_blocks
from dsprt_lab.fitting.columns import why_no_sensor
from dsprt_lab.fitting.data import FitData, check_width, drop_overflowing
from dsprt_lab.fitting.shapes import TimedSources
from dsprt_lab.fitting.times import seconds_text

_ROUND_S = np.concatenate(
    (
        np.outer([1e-3, 1e-2, 1e-1], [1, 2, 5]).ravel(),
        np.outer([1, 60], [1, 2, 5, 10, 15, 20, 30]).ravel(),
        3600 * np.array([1, 2, 3, 6, 12, 24]),
    )
)
"""The spans that a period or a max_age is rounded to."""
_NEAR = 0.03
"""A pace within this share of a round span is taken to be that span."""
_STEADY_SHARE = 0.75
"""A sensor reports steadily if the lower quartile of its gaps is above this share of the median."""
_FASTEST_SHARE = 0.1
"""The period is at least this share of a typical sensor's, however fast one of them is."""
_EMPTY_SHARE = 0.05
"""A sensor that leaves slots empty after this share of its readings gets a source.max_age."""
_AGE_IN_USUAL_GAPS = 2.5
"""That max_age is at least this many median gaps, so that it outlasts one lost reading."""
_LONG_GAP_QUANTILE, _AGE_IN_LONG_GAPS = 0.99, 1.2
"""It also covers this share of the sensor's gaps, with this margin."""
_ROOM_SHARE = 0.8
"""The period is long enough for the estimated readings to fill only this share of a fit's limit."""
_OUTAGE_GAPS = 100
"""In that estimate a gap counts for at most this many usual ones, since outages are left out."""
_ANY_PERIOD_S = 1e6
"""A scenario needs a period, even where only the readings' own times are wanted."""


def settle(found: TimedSources, period_s: float, keeps_all: bool) -> tuple[TimedSources, float]:
    """Leave out what is no sensor, and choose a period, unless there is one, and each max_age."""
    check_width(len(found.sources), next(iter(found.sources.values())))
    times_s = {}
    notes = list(found.notes)
    for name, (own_s, readings) in _readings(found.sources).items():
        why = why_no_sensor(name, readings)
        if why and not (keeps_all and len(readings)):
            notes.append(f"{name} {why if len(readings) else 'holds no number'}: it is left out.")
        else:
            times_s[name] = np.unique(own_s)
    gaps_s = [np.diff(own_s) for own_s in times_s.values() if len(own_s) > 1]
    if not gaps_s:
        raise InputError(" ".join(["No sensor has readings at two different times.", *notes[:5]]))
    period_s = period_s or _period(gaps_s)
    first_s = min(own_s[0] for own_s in times_s.values())
    sources = {}
    for name, own_s in times_s.items():
        spec = found.sources[name]
        max_age = spec.max_age or _max_age(own_s - first_s, period_s)
        sources[name] = replace(spec, max_age=max_age)
    standing = [name for name, spec in sources.items() if spec.max_age]
    if standing:
        notes.append(
            f"A reading of {listing(standing)} stands until the next, for at most its "
            f"source.max_age, since not every slot of {time_span(period_s)} has one. The fit "
            "allows for these repeats."
        )
    return found._replace(sources=sources, notes=notes), period_s


def read_timed(found: TimedSources, period_s: float, given: SourceSpec) -> FitData:
    """`given` has the keys that the scenario's shared table holds already. Raises InputError."""
    names, specs = list(found.sources), list(found.sources.values())
    scenario = _scenario(found.sources, period_s)
    tables = replayed(scenario, names)
    survey = survey_all(scenario, names)
    assert survey
    parts, slots, changes = [], [], []
    for first, block, labels in read_blocks(tables, len(names), survey.rows, settling=1):
        changes += labels
        if not np.isnan(block).all():
            parts.append(block)
            slots.append(first + np.arange(block.shape[1]))
        if sum(part.size for part in parts) > MAX_FIT_CELLS:
            raise InputError(
                f"Slots of {time_span(period_s)} give more readings than the limit for a fit, "
                f"{MAX_FIT_CELLS:,}. Raise clock.period, or choose some with --rows 1:{first - 1}."
            )
    if not parts:
        raise InputError("The chosen --rows hold no reading. With times, they count slots.")
    readings, numbers = np.hstack(parts), np.concatenate(slots)
    truths = np.full((len(names), len(numbers)), np.nan)
    for node in {change.node for change in changes}:
        own = np.array(
            [
                (0, UNKNOWN),
                *((change.row, change.hypothesis) for change in changes if change.node == node),
            ]
        )
        truth = own[own[:, 0].searchsorted(numbers, "right") - 1, 1]
        truths[node] = np.where(truth == UNKNOWN, np.nan, truth)
    whole = tables[0][0]
    assert isinstance(whole, TimedRecording)
    return FitData(
        names=names,
        sources=[_own_keys(spec, given, found.is_file_for_each) for spec in specs],
        readings=readings,
        labels=np.fmax.reduce(truths),
        rows=whole.timeline.slots,
        notes=[*found.notes, *survey.notes, *drop_overflowing(readings, names, given)],
        period_s=period_s,
        breaks=(np.flatnonzero(np.diff(numbers) > 1) + 1).tolist(),
        ids=_ids(names),
        slots=numbers,
    )


def _scenario(sources: dict[str, SourceSpec], period_s: float) -> Scenario:
    nodes = {name: Sensor(source=spec) for name, spec in sources.items()}
    return Scenario(clock=Clock(period=period_s), nodes=nodes)


def _readings(sources: dict[str, SourceSpec]) -> dict[str, tuple[Floats, Floats]]:
    """Each sensor's times and readings, in order."""
    names = list(sources)
    found: dict[str, tuple[Floats, Floats]] = {}
    whole = {name: replace(spec, rows=None) for name, spec in sources.items()}
    for recording, nodes in replayed(_scenario(whole, _ANY_PERIOD_S), names):
        assert isinstance(recording, TimedRecording)
        own = recording.readings_by_series(most=2 * MAX_FIT_CELLS)
        found.update(zip((names[node] for node in nodes), own, strict=True))
    return {name: found[name] for name in names}


def _period(gaps_s: list[Floats]) -> float:
    """The fastest sensor's pace, so that few readings are lost, as far as a fit has room."""
    paces_s = np.array([_pace(gaps) for gaps in gaps_s])
    period_s = max(paces_s.min(), _FASTEST_SHARE * np.quantile(paces_s, 0.5, method="lower"))
    busy_s = max(gaps.clip(max=_OUTAGE_GAPS * np.median(gaps)).sum() for gaps in gaps_s)
    least_s = busy_s * len(gaps_s) / (_ROOM_SHARE * MAX_FIT_CELLS)
    if period_s < least_s:
        return _round_up(least_s)
    nearest_s = _ROUND_S[np.abs(np.log(_ROUND_S / period_s)).argmin()]
    period_s = nearest_s if abs(nearest_s / period_s - 1) < _NEAR else float(f"{period_s:.3g}")
    return float(np.clip(period_s, _ROUND_S[0], _ROUND_S[-1]))


def _pace(gaps_s: Floats) -> float:
    """A sensor that reports only on a change shows its pace in its shorter gaps."""
    short_s, usual_s = np.quantile(gaps_s, [0.25, 0.5], method="lower")
    if short_s > _STEADY_SHARE * usual_s:
        return float(usual_s)
    return float(_ROUND_S[max(0, _ROUND_S.searchsorted(short_s * (1 + _NEAR), "right") - 1)])


def _max_age(times_s: Floats, period_s: float) -> float | None:
    """Long enough for nearly all of the sensor's gaps, and for one lost reading."""
    steps = np.diff(np.ceil(times_s / period_s - 1e-6))
    if not len(steps) or np.mean(steps > 1) <= _EMPTY_SHARE:
        return None
    usual_s, long_s = np.quantile(np.diff(times_s), [0.5, _LONG_GAP_QUANTILE], method="lower")
    return _round_up(max(_AGE_IN_USUAL_GAPS * usual_s, _AGE_IN_LONG_GAPS * long_s, period_s))


def _round_up(span_s: float) -> float:
    return float(_ROUND_S[min(int(_ROUND_S.searchsorted(span_s)), len(_ROUND_S) - 1)])


def _own_keys(spec: SourceSpec, given: SourceSpec, has_own_file: bool) -> dict[str, Any]:
    shared = as_table(given)
    keys = {key: value for key, value in as_table(spec).items() if shared.get(key) != value}
    keys.pop("path", None)
    if "max_age" in keys:
        keys["max_age"] = duration_text(keys["max_age"])
    return {"kind": "replay", "path": spec.path} | keys if has_own_file else keys


def duration_text(span_s: float) -> str:
    """As a scenario writes it.

    >>> duration_text(7200), duration_text(90), duration_text(0.02)
    ('2h', '90s', '20ms')
    """
    for unit, unit_s in (("h", 3600), ("min", 60)):
        if span_s >= unit_s and not math.fmod(span_s, unit_s):
            return f"{span_s / unit_s:g}{unit}"
    return seconds_text(span_s)


def _ids(names: list[str]) -> list[str]:
    ids = [" ".join(name.split())[:MAX_NAME_CHARS] or "unnamed" for name in names]
    return ids if len(set(ids)) == len(ids) else [str(node) for node in range(len(names))]
