"""A model with memory for one sensor of a test between two states.

A sensor that drifts, such as a room's temperature, is on the wrong side for hours at a time, and so
forces a tiny weight on the whole network. Its residual from an autoregression says less, but does
not err for long.
"""

from collections.abc import Sequence

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.inputs.scenario import ModelSpec
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt_lab.fitting import dynamics
from dsprt_lab.fitting.dynamics import rounded
from dsprt_lab.fitting.families import RELAY_ONLY, SensorFit, tells_apart
from dsprt_lab.fitting.spells import FOLDS, LEAST_READINGS, State

_MAX_ORDER = 2
"""Each trial loses this many slots while the memory fills."""


def fit_with_memory(sensor: int, states: Sequence[State]) -> SensorFit | None:
    """None if the sensor's readings do not follow their past."""
    tables = [
        dynamics.with_lags(state.readings[sensor], state.stretches, _MAX_ORDER) for state in states
    ]
    order = dynamics.choose_order(tables)
    if not order:
        return None
    tables = [table[:, : order + 1] for table in tables]
    values = np.unique(np.concatenate([dynamics.complete(table)[:, 0] for table in tables]))
    least_sd = dynamics.rounding_sd(values)
    held_out = np.zeros(states[0].rows), np.zeros(states[1].rows)
    for fold in range(FOLDS):
        held = [state.folds() == fold for state in states]
        others = [dynamics.complete(table[~rows]) for table, rows in zip(tables, held, strict=True)]
        if min(map(len, others)) < LEAST_READINGS:
            return None
        spec = _fitted(others, least_sd)
        converter = Converter(Sensing(ModelSpec(h0=spec.h0, h1=spec.h1).build()))
        for llrs, table, rows in zip(held_out, tables, held, strict=True):
            llrs[rows] = converter.many(dynamics.residuals(table[rows], spec.ar or ()))[0]
    if tells_apart(held_out):
        return SensorFit(_fitted(list(map(dynamics.complete, tables)), least_sd), held_out)
    problem = "drifts too slowly to tell the states apart"
    return SensorFit(RELAY_ONLY, (0 * held_out[0], 0 * held_out[1]), problem)


def _fitted(tables: list[Floats], least_sd: float) -> ModelSpec:
    ar = dynamics.coefficients(tables)
    laws = []
    for table in tables:
        found = dynamics.residuals(table, ar)
        sd = max(float(found.std(ddof=1)), least_sd)
        laws.append({"mean": rounded(found.mean(), sd), "sd": rounded(sd, sd)})
    return ModelSpec(h0=laws[0], h1=laws[1], ar=ar)
