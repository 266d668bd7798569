"""Which of a table's columns are sensors, if the user has not said. None goes without a word."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, listing
from dsprt.inputs.recordings import Recording
from dsprt.inputs.recordings.cells import is_missing_mark
from dsprt.inputs.recordings.layout import folded
from dsprt.inputs.recordings.time_column import TimeColumn

ID_NAME = re.compile(r"(.*[\s_.-])?(id|serial|mac|uid)|(sensor|device|node|mote|station)id")
_COUNTER_NAME = re.compile(r"(.*[\s_.-])?(seq|sequence|counter|index|row|uptime|millis|slot)")
_COUNTER_RISING = 0.8
"""This share of rising steps is enough for a column that is named like a counter."""
ALWAYS_RISING = 0.98
"""Any column that rises in more than this share of its steps is a clock or a counter."""


def choose_fields(recording: Recording, clocks: Sequence[TimeColumn]) -> list[str]:
    """Set the recording's fields, and return notes on the others. Raises InputError."""
    layout = recording.layout
    name = Path(str(recording.spec.path)).name
    problem = layout.surplus_problem() if layout.surplus > 1 else None
    if problem:
        raise InputError(f"{layout.path}: {problem} If not, choose the columns with --columns.")
    times = {field for clock in clocks for field in clock.fields}
    taken = {recording.label_field, *recording.sensor_fields, *times}
    others = [field for field in range(layout.width) if field not in taken]
    begin_blank = [field for field in others if all(map(is_missing_mark, layout.sample[field]))]
    fields = [field for field in others if field in recording.fields or field in begin_blank]
    recording.fields = fields or recording.fields
    notes = []
    words = [recording.name(field) for field in others if field not in fields]
    if words:
        notes.append(f"{name}: left out for holding no numbers: {listing(words)}.")
    if len(clocks) > 1 and not recording.sensor_fields:
        notes.append(
            f"{name} has {len(clocks)} columns of times, which are left out, and each row is taken "
            "as one slot. If it was joined from several files, give those to fit instead."
        )
    return notes


def why_no_sensor(name: str, readings: Floats) -> str:
    """A clock would seem to tell two states apart, just because they were recorded in turn."""
    known = readings[~np.isnan(readings)]
    if not len(known):
        return "is empty"
    steps = np.diff(known)
    least_rising = _COUNTER_RISING if _COUNTER_NAME.fullmatch(folded(name)) else ALWAYS_RISING
    if len(steps) and np.mean(steps > 0) > least_rising:
        return "only ever rises, like a clock or a row number"
    if not steps.any() and ID_NAME.fullmatch(folded(name)):
        return "is a constant id"
    return ""
