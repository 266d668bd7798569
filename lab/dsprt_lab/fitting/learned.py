"""Run the learned model over a recording, so that a site with history need not wait for it."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.common.plurals import agreeing, counted
from dsprt.errors import InputError
from dsprt.experiment.experiment import Experiment
from dsprt.inputs.scenario.writing import as_table
from dsprt.limits import DAY_S
from dsprt.outputs.health.normal_range import rounded
from dsprt.pipeline.learning.learner import Learner
from dsprt.pipeline.learning.pace import LEAST_LEARN_SLOTS
from dsprt.pipeline.learning.saving import state_of
from dsprt.pipeline.learning.smoothing import guessed_resolution
from dsprt.pipeline.learning.state import LearnedState
from dsprt.pipeline.learning.tails import ASIDE, PEAKS_TO_SET_ASIDE
from dsprt.pipeline.models.learned import Learned
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt.pipeline.sensing.learners import Learners
from dsprt.planning.thresholds.choice import check_method
from dsprt_lab.fitting.data import FitData, check_enough
from dsprt_lab.fitting.network import ScenarioDraft
from dsprt_lab.fitting.outliers import drop_outliers
from dsprt_lab.fitting.request import Fit
from dsprt_lab.fitting.wording import far_readings, span
from dsprt_lab.results.wording import significant

LONG_ROWS, WEEK_S = 2000, 7 * DAY_S
"""A baseline with fewer rows and less time has too few peaks in it for the learned model."""
_LEAST_WEEK_ROWS = 2 * LEAST_LEARN_SLOTS
"""A week counts as long only with this many rows, which is twice the fewest to learn from."""
_ROWS_AT_ONCE = 5000
"""The learners take this many rows between two reports of progress."""
_USUAL_PEAK_RANK = 3
"""As in the learner, a reading is compared with the third highest of the blocks' peaks."""
_USELESS_RANGES = 3.0
"""A sensor is of little use if the least shift that it sees is this many times its whole range."""
_DIGITS, _MEAN_DIGITS = 5, 10
"""The digits that the scenario keeps. A mean needs more, as it may be large beside its spread."""


def rows_read(data: FitData, is_normal: Bools) -> int:
    """A row without any reading teaches nothing."""
    return int((is_normal & ~np.isnan(data.readings).all(axis=0)).sum())


def is_long(rows: int, period_s: float) -> bool:
    return rows >= LONG_ROWS or (rows * period_s >= WEEK_S and rows >= _LEAST_WEEK_ROWS)


def fit_learned(draft: ScenarioDraft, data: FitData, is_normal: Bools, rows: int) -> Fit:
    """`rows` is the count that `rows_read` gives."""
    check_enough(rows, "normal readings", data.hint)
    week = math.ceil(WEEK_S / draft.period_s) if draft.period_s else math.inf
    has_week = _LEAST_WEEK_ROWS <= week <= int(is_normal.sum()) and rows > week / 2
    draft.learn_for("7d" if has_week else rows)
    experiment = draft.with_models([{}] * len(data.names))
    check_method(experiment)
    scenario, ids = experiment.scenario, experiment.graph.ids
    data.readings[:, ~is_normal] = np.nan
    cautions = drop_outliers(data.names, [data.readings], scenario.source.valid)
    models = [model for model in experiment.models if isinstance(model, Learned)]
    if len(models) < len(ids):
        raise InputError("fit gives all nodes one family. Edit what it prints.")
    nodes = [ids.index(name) for name in draft.ids]
    for name, node, readings in zip(data.names, nodes, data.readings, strict=True):
        sensing = Sensing(models[node], valid=scenario.sensor(ids[node]).source.valid)
        readings[:] = Converter(sensing).screened(readings)
        aside = _set_aside(readings, models[node].pace.block)
        if len(aside):
            where = data.place_of(int(aside[0]), draft.first_row)
            they_are = agreeing(len(aside), "It is", "They are")
            cautions.append(
                f"{far_readings(name, len(aside), where)} {they_are} set aside. If such readings "
                "are normal, they will raise incidents."
            )

    learners, alarms = _learn(models, draft.in_graph_order(data.readings, experiment))
    places = {
        node: (learner, place)
        for group, learner, _ in learners.groups
        for place, node in enumerate(group)
    }
    states = []
    comments = {}
    for name, node, readings in zip(data.names, nodes, data.readings, strict=True):
        learner, place = places[node]
        states.append({"learned": as_table(_rounded(state_of(learner, place, is_whole=False)))})
        unit = scenario.sensor(ids[node]).source.unit
        comment, is_useful = _sensitivity(name, unit, learner, place, readings, draft)
        comments[ids[node]] = comment
        if not is_useful:
            cautions.append(comment)
    draft.with_models(states)
    findings = [*_findings(experiment, alarms, rows, draft.period_s)]
    return Fit(draft.finished(1.0), 1.0, findings, cautions, comments)


def _set_aside(readings: Floats, block: int) -> Ints:
    """Blank the readings that stand out as a peak does which the learner would set aside.

    The learner cannot do that in its first blocks. Returns their rows.
    """
    distances = np.zeros(len(readings))
    peaks = []
    for first in range(0, len(readings), block):
        around = readings[max(0, first - block) : first + 2 * block]
        own = readings[first : first + block]
        if np.isfinite(own).any():
            distances[first : first + block] = np.nan_to_num(np.abs(own - np.nanmedian(around)))
            peaks.append(distances[first : first + block].max())
    if len(peaks) < PEAKS_TO_SET_ASIDE:
        return np.zeros(0, dtype=np.int64)
    usual = sorted(peaks)[-_USUAL_PEAK_RANK] or guessed_resolution(float(np.nanmedian(readings)))
    rows = np.flatnonzero(distances > ASIDE * usual)
    readings[rows] = np.nan
    return rows


def _learn(models: list[Learned], readings: Floats) -> tuple[Learners, Bools]:
    """The learners at the recording's end, and the rows in which a sensor was past a limit."""
    learners = Learners(dict(enumerate(models)))
    rows = readings.shape[1]
    alarms = np.zeros(rows, dtype=bool)
    with np.errstate(all="ignore"):
        for first in range(0, rows, _ROWS_AT_ONCE):
            progress.report("Learning, rows", first, rows)
            llrs = learners.llrs(readings[:, first : first + _ROWS_AT_ONCE], first + 1)
            is_past = llrs > math.log(models[0].target.arl)
            alarms[first : first + _ROWS_AT_ONCE] = is_past.any(axis=0)
        after = rows + max(model.pace.step for model in models)
        learners.llrs(np.full((len(models), 1), np.nan), after)  # This ends the last step.
    return learners, alarms


def _rounded(state: LearnedState) -> LearnedState:
    digits = {"mean": _MEAN_DIGITS, "steps": _MEAN_DIGITS}
    numbers = {
        name: [float(f"{number:.{digits.get(name, _DIGITS)}g}") for number in own]
        for name, own in state.numbers.items()
    }
    return replace(state, numbers=numbers)


def _sensitivity(
    name: str,
    unit: str | None,
    learner: Learner,
    place: int,
    readings: Floats,
    draft: ScenarioDraft,
) -> tuple[str, bool]:
    """What the sensor will see, in its own units, and whether that is of use."""
    left = learner.slots_to_learn(place)
    normal = None if left > 0 else learner.normal_range(place)
    if not normal:
        more = span(max(left, learner.pace.block), draft.period_s)
        return f"{name} has too few readings, so it goes on learning for {more}.", False
    unit = f" {unit}" if unit else ""
    shift, drift = learner.sensitivity(place)
    spanned = float(np.nanmax(readings) - np.nanmin(readings))
    block = learner.pace.block
    if shift > _USELESS_RANGES * spanned > 0:
        return (
            f"{name} is of little use: it sees only a shift of {significant(shift)}{unit} or "
            f"more, and all its readings lie within {significant(spanned)}{unit}. Give it "
            "model.limits."
        ), False
    low, high = (rounded(end, normal[1] - normal[0] or 1) for end in normal)
    return (
        f"{name}: normal is now {low} to {high}{unit}. It sees a lasting shift of about "
        f"{significant(shift)}{unit} in this sensor alone, but may miss a drift below "
        f"{significant(drift * block)}{unit} in {span(block, draft.period_s)}."
    ), True


def _findings(experiment: Experiment, alarms: Bools, rows: int, period_s: float) -> Iterator[str]:
    scenario = experiment.scenario
    yield (
        f"The learned model has learned from {rows:,} normal rows, and goes on learning while it "
        "watches. A comment above each node says what it will see. For a bound that must hold "
        "however slowly it is reached, set model.limits."
    )
    learn = min(scenario.sensor(name).model.slots_to_learn for name in experiment.graph.ids)
    asked = f"test.arl asks for one false alarm in {span(scenario.test.arl, period_s)}"
    if rows < 2 * learn:
        yield f"{asked}. That is not proved, and these rows are too few to check it."
        return
    block = next(model.pace.block for model in experiment.models if isinstance(model, Learned))
    raised = len(set((np.flatnonzero(alarms) // block).tolist()))
    yield (
        f"{asked}. That is not proved. After its first {span(learn, period_s)}, it watched these "
        f"rows for {span(rows - learn, period_s)}, and found something unusual in "
        f"{counted(raised, 'stretch', 'stretches')} of {span(block, period_s)}."
    )
