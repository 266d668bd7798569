"""Fit a whole scenario."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from dsprt import simulate
from dsprt.common.arrays import Floats
from dsprt.common.plurals import agreeing, counted
from dsprt.errors import InputError, listing
from dsprt.inputs.scenario import Scenario, load
from dsprt.inputs.scenario.durations import time_span
from dsprt.inputs.scenario.overrides import set_key, split_key
from dsprt.pipeline.models.learned import LEARNED
from dsprt.pipeline.schemes import SCHEMES
from dsprt_lab.fitting.baseline import CAP
from dsprt_lab.fitting.data import FitData, drop_non_sensors, joined, read_fit_data, read_like
from dsprt_lab.fitting.learned import fit_learned, is_long, rows_read
from dsprt_lab.fitting.monitor import fit_monitor
from dsprt_lab.fitting.network import ScenarioDraft
from dsprt_lab.fitting.outliers import drop_outliers
from dsprt_lab.fitting.request import Fit, FitRequest
from dsprt_lab.fitting.shapes import file_for_each, one_table, tables_in
from dsprt_lab.fitting.spells import State, state_of
from dsprt_lab.fitting.timed_data import read_timed, settle
from dsprt_lab.fitting.two_states import fit_two_states
from dsprt_lab.results.findings import events_seen

_SUMMING_SCHEMES = [name for name, scheme in SCHEMES.items() if scheme.facts.wald_bound_holds]


def fit(request: FitRequest) -> Fit:
    """Raises InputError."""
    if not request.h1:
        first, *more = tables_in([request.recording, *request.more])
        request = dataclasses.replace(request, recording=first, more=more)
    table = _table_of(request)
    shared = {key: value for key, value in table.items() if key not in ("nodes", "model")}
    test = table["test"]
    if isinstance(test, dict):  # A duration needs the rows' period.
        durations = {key for key in ("hold", "arl") if isinstance(test.get(key), str)}
        shared["test"] = {key: value for key, value in test.items() if key not in durations}
    given = load(shared)
    given = replace(given, source=replace(given.source, rows=request.rows or given.source.rows))
    data = _read(request, given)
    is_normal = data.labels == 0 if request.label else np.ones(len(data.labels), dtype=bool)
    normal_rows = rows_read(data, is_normal)
    if request.is_monitor:
        table["model"] = _monitor_model(table.get("model", {}), given, data, normal_rows)
    draft = ScenarioDraft(table, request, given, data)
    if request.is_monitor:
        if table["model"].get("family") == LEARNED:
            found = fit_learned(draft, data, is_normal, normal_rows)
        else:
            found = fit_monitor(draft, given, data, is_normal)
        found.cautions += _breaches(found.scenario, draft.ids, data)
        if request.label:
            found.findings += _score(found.scenario)
    else:
        states = _states(request, given, data)
        found = fit_two_states(draft, data, states, is_shifted=bool(request.shift))
    weight = found.scenario["model"]["weight"]
    if weight != found.weight:
        found.cautions.append(
            f"You set model.weight = {weight:g}. The figures above are for {found.weight:g}, "
            "which is what these rows support."
        )
    if data.ids and data.period_s:
        found.findings.append(
            f"There is a node for each sensor: {listing(data.names)}. Their readings go by time "
            f"into slots of {time_span(data.period_s)}. The fit is right only at that pace."
        )
    elif data.period_s:
        found.findings.append(
            f"The rows are {time_span(data.period_s)} apart. The fit is right only at that pace."
        )
    found.cautions = [*data.notes, *draft.notes, *found.cautions]
    return found


def _table_of(request: FitRequest) -> dict[str, Any]:
    """The scenario as far as it follows from the request alone."""
    source: dict[str, Any] = {"kind": "replay", "path": str(request.recording.absolute())}
    if request.label:
        source["label"] = request.label
    table: dict[str, Any] = {"trials": 0, "test": {"scheme": "sd"}, "source": source}
    if request.is_monitor:
        table["test"]["rule"] = "cusum"
    for key, value in request.settings.items():
        is_choice = request.is_monitor and key in ("model.family", "model.learn")
        if "model" in split_key(key) and not (is_choice or key.endswith((".weight", ".limits"))):
            raise InputError(f"--set {key}: fit chooses the models. Edit what it prints.")
        set_key(table, split_key(key), value)
    test = table["test"]
    if isinstance(test, dict) and test.get("rule") == "cusum" and table["trials"] == 0:
        table["action"] = {"on": "incident"} | table.get("action", {})
    return table


def _monitor_model(
    asked: dict[str, Any], given: Scenario, data: FitData, rows: int
) -> dict[str, Any]:
    """The learned model, unless the baseline is short or the scenario needs a model with a law."""
    test = given.test
    has_thresholds = test.thresholds == "auto" and test.scheme in _SUMMING_SCHEMES
    can_learn = given.is_monitor and has_thresholds
    is_learned = "learn" in asked or (
        can_learn and is_long(rows, given.row_period_s or data.period_s or 0)
    )
    family = asked.pop("family", LEARNED if is_learned else "gaussian")
    if family not in (LEARNED, "gaussian"):
        raise InputError(f'--set model.family: fit makes a monitor "{LEARNED}" or "gaussian".')
    if family == LEARNED:
        return {"family": LEARNED} | asked
    return {"change": "any", "cap": CAP} | asked


def _read(request: FitRequest, given: Scenario) -> FitData:
    """All the recordings as one. If the second is of h1, it is labelled so."""
    spec, columns = given.source, request.columns
    others = [request.h1] if request.h1 else request.more
    timed = file_for_each(spec, [request.recording, *others], columns) if request.more else None
    timed = timed or one_table(spec, columns)
    if timed:
        timed, period_s = settle(timed, given.row_period_s, keeps_all=bool(columns))
        parts = [read_timed(timed, period_s, spec)]
        if not timed.is_file_for_each:
            parts += [read_timed(timed.in_file(path), period_s, spec) for path in others]
    else:
        first = read_fit_data(spec, columns)
        if not columns:
            drop_non_sensors(first)
        parts = [first, *(read_like(first, spec, path) for path in others)]
    if request.h1:
        for hypothesis, part in enumerate(parts):
            part.labels[:] = hypothesis
    return joined(parts)


def _states(request: FitRequest, given: Scenario, data: FitData) -> tuple[State, State]:
    """Invalid readings and gross outliers are NaN in them."""
    if request.shift:
        # Outliers go first, because a shift may be given in standard deviations.
        data.notes += drop_outliers(data.names, [data.readings], given.source.valid)
        h0 = state_of(data, np.ones(len(data.labels), dtype=bool))
        return h0, h0._replace(readings=h0.readings + _shifts(request.shift, h0.readings)[:, None])
    h0, h1 = state_of(data, data.labels == 0), state_of(data, np.abs(data.labels) > 0)
    data.notes += drop_outliers(data.names, [h0.readings, h1.readings], given.source.valid)
    return h0, h1


def _shifts(text: str, baseline: Floats) -> Floats:
    """Parse --shift into one shift for each column, in that column's units.

    The text gives one size for all columns or one for each, and `sd` means standard deviations.
    """
    parts = [
        re.fullmatch(r"\s*([-+]?\d*\.?\d+(?:e[-+]?\d\d?)?)\s*(sd)?\s*", p) for p in text.split(",")
    ]
    if not all(parts) or len(parts) not in (1, len(baseline)):
        raise InputError(
            f"--shift {text}: give one shift, such as 0.5 or 2sd, or one for each column, or any."
        )
    sizes, in_sds = np.array([(float(part[1]), bool(part[2])) for part in parts if part]).T
    spreads = np.ma.masked_invalid(baseline).std(axis=1).filled(0)
    shifts: Floats = sizes * np.where(in_sds, spreads, 1)
    return shifts


def _breaches(table: dict[str, Any], ids: list[str], data: FitData) -> Iterator[str]:
    scenario = load(table)
    for node, name, readings in zip(ids, data.names, data.readings, strict=True):
        low, high = scenario.sensor(node).model.limits or (-np.inf, np.inf)
        outside = int(np.count_nonzero((readings < low) | (readings > high)))
        if outside:
            some, are = counted(outside, "normal reading"), agreeing(outside, "is", "are")
            yield f"{some} of {name} {are} outside its model.limits."


def _score(scenario: dict[str, Any]) -> list[str]:
    events = simulate(scenario).events
    if not events:
        return []
    rows = scenario["source"].get("rows")
    which = f"Rows {rows[0]:,} to {rows[1]:,}" if rows else "All rows"
    return [
        f"{which} were replayed. Events: {events_seen(events)}. "
        f"False incidents: {events.false_incidents:,}."
    ]
