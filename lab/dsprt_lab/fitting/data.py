"""The readings to fit, under each hypothesis, and where each sensor's come from."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Floats
from dsprt.errors import InputError
from dsprt.limits import MAX_FIT_CELLS, MAX_FIT_SENSORS, MAX_LLR
from dsprt.recordings import Recording
from dsprt.scenario import SourceSpec
from dsprt.text.spelling import composed
from dsprt_lab.fitting.outliers import outlier_note

MIN_ROWS = 20
"""The fewest rows of each hypothesis that a fit accepts."""


@dataclass
class FitData:
    """What was read of a recording. `readings` is shaped [sensor, row], with NaN where missing."""

    names: list[str]
    sources: list[dict[str, Any]]
    """The keys that select each sensor's readings for a replay."""
    readings: Floats
    labels: Floats
    rows: int
    """How many rows the whole recording has, including those that are not fitted."""
    notes: list[str] = field(default_factory=list)
    hint: str = ""
    """What to add to a message that says why these readings cannot be fitted."""


def read_fit_data(spec: SourceSpec, columns: list[str | int]) -> FitData:
    """In long format, each column of each sensor becomes a node. Raises InputError."""
    if spec.sensor_column is None or spec.sensor is not None:
        return _read_wide(spec, columns)
    sensors = Recording(spec, columns).sensors()
    _check_width(len(sensors), spec)
    parts = [_read_wide(replace(spec, sensor=sensor), columns) for sensor in sensors]
    length = min(part.readings.shape[1] for part in parts)
    labels = np.array([part.labels[:length] for part in parts])
    data = FitData(
        names=[
            f"{name} of {s}" for s, part in zip(sensors, parts, strict=True) for name in part.names
        ],
        sources=[
            of | {"sensor": s}
            for s, part in zip(sensors, parts, strict=True)
            for of in part.sources
        ],
        readings=np.vstack([part.readings[:, :length] for part in parts]),
        labels=np.fmax.reduce(np.abs(labels)),  # As in a run, h1 holds where any label says so.
        rows=min(part.rows for part in parts),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        hint=parts[0].hint,
    )
    _check_width(len(data.names), spec)
    return data


def _read_wide(spec: SourceSpec, columns: list[str | int]) -> FitData:
    recording = Recording(spec, columns)
    fields, names = recording.fields, recording.layout.names
    if not fields:
        raise InputError(f"{spec.path} has no column of numbers beside its label.")
    if len(set(fields)) < len(fields):
        raise InputError("--columns names one column twice. Counting it twice would void alpha.")
    transposed_hint = recording.layout.transposed_hint()
    _check_width(len(fields), spec, transposed_hint)
    most = MAX_FIT_CELLS // len(fields)
    rows = islice(recording.rows(), most + 1)
    cells = np.fromiter(([*row.readings, row.label] for row in rows), (float, len(fields) + 1)).T
    if len(cells[-1]) > most:
        raise InputError(
            f"{spec.path} has more readings than the limit for a fit, {MAX_FIT_CELLS:,}. Choose "
            f"some with --rows 1:{most}."
        )
    uses = Counter(map(composed, names))
    unique = [
        names[f] if names and names[f] and uses[composed(names[f])] == 1 else f + 1 for f in fields
    ]
    notes = recording.survey(dead_columns=True).notes
    whole = sum(1 for _ in Recording(replace(spec, rows=None), columns).rows()) if spec.rows else 0
    titles = [name if isinstance(name, str) else f"column {name}" for name in unique]
    readings = cells[:-1]
    notes += _drop_overflowing(readings, titles, spec)
    sources = [{"column": name} for name in unique]
    hint = recording.label_advice() + transposed_hint
    return FitData(titles, sources, readings, cells[-1], whole or len(cells[-1]), notes, hint)


def _drop_overflowing(readings: Floats, titles: list[str], spec: SourceSpec) -> list[str]:
    """Replace readings too large to compute with by NaN, and return notes on them."""
    low, high = spec.valid or (-np.inf, np.inf)
    of_sensor = "" if spec.sensor is None else f" of {spec.sensor}"
    notes = []
    for title, column in zip(titles, readings, strict=True):
        is_huge = np.abs(column) >= MAX_LLR**0.5
        if (unexpected := column[is_huge & (low <= column) & (column <= high)]).size:
            notes.append(outlier_note(title + of_sensor, unexpected))
        column[is_huge] = np.nan
    return notes


def _check_width(sensors: int, spec: SourceSpec, hint: str = "") -> None:
    if sensors > MAX_FIT_SENSORS:
        raise InputError(
            f"{spec.path} has {sensors:,} sensors, above the limit for a fit, {MAX_FIT_SENSORS}. "
            f"Choose some with --columns.{hint}"
        )


def drop_non_sensors(data: FitData) -> None:
    """Leave out empty columns, and columns that only rise, such as a clock or a row number.

    A clock would seem to tell the states apart, just because they were recorded at different times.
    """
    is_empty = np.isnan(data.readings).all(axis=1)
    steps = np.diff(data.readings, axis=1)
    with np.errstate(invalid="ignore"):
        rises = (steps > 0).mean(axis=1) > 0.98 if steps.size else np.zeros(len(steps), bool)
    if (rises | is_empty).all():
        return
    data.notes += [f"{name} is empty: it is left out." for name in np.array(data.names)[is_empty]]
    for name in np.array(data.names)[rises]:
        data.notes.append(f"{name} only ever rises, like a clock or a row number: it is left out.")
    kept = np.flatnonzero(~(rises | is_empty))
    data.names, data.sources = [data.names[k] for k in kept], [data.sources[k] for k in kept]
    data.readings = data.readings[kept]


def by_label(data: FitData) -> tuple[Floats, Floats]:
    known = ~np.isnan(data.labels)
    is_h0 = data.labels == 0
    return data.readings[:, is_h0], data.readings[:, known & ~is_h0]


def check_enough(states: tuple[Floats, Floats], hint: str) -> None:
    for hypothesis, readings in enumerate(states):
        if readings.shape[1] < MIN_ROWS:
            raise InputError(
                f"There are {readings.shape[1]} rows of h{hypothesis} to fit, and it takes at "
                f"least {MIN_ROWS}. Choose --rows that hold both states, or record more.{hint}"
            )
