"""Fit a whole scenario."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Floats
from dsprt.errors import InputError, listing
from dsprt.experiment.preparation import prepare
from dsprt.graphs.loading import load_graph
from dsprt.recordings.layout import folded
from dsprt.scenario import Scenario, load
from dsprt.scenario.overrides import merged, set_key, split_key
from dsprt.scenario.writing import as_table
from dsprt.text.spelling import composed, spelt_as
from dsprt_lab.fitting.data import FitData, by_label, check_enough, drop_non_sensors, read_fit_data
from dsprt_lab.fitting.families import SensorFit, fit_sensor
from dsprt_lab.fitting.outliers import drop_outliers
from dsprt_lab.fitting.weight import WeightChoice, choose_weight


@dataclass
class FitRequest:
    """The two states come from `label`, from a second recording `h1`, or from a `shift`."""

    recording: Path
    columns: list[str | int]
    settings: Mapping[str, Any]
    label: str | int | None = None
    rows: tuple[int, int] | None = None
    h1: Path | None = None
    shift: str | None = None


@dataclass
class Fit:
    scenario: dict[str, Any]
    """Only the keys that differ from the defaults."""
    sensors: dict[str, tuple[str, SensorFit]]
    """For each node: its column's name, and what was found of it."""
    rows: tuple[int, int]
    """How many rows of h0, and of h1, were fitted."""
    changes: int | None
    """How many times the label changes within those rows."""
    weight_choice: WeightChoice
    notes: list[str]


def fit(request: FitRequest) -> Fit:
    """Raises InputError."""
    for key in request.settings:
        if "model" in split_key(key) and not key.endswith(".weight"):
            raise InputError(f"--set {key}: fit chooses the models. Edit what it prints.")
    source: dict[str, Any] = {"kind": "replay", "path": str(request.recording.absolute())}
    source |= {"label": request.label} if request.label else {}
    scenario: dict[str, Any] = {"trials": 0, "test": {"scheme": "sd"}, "source": source}
    for key, value in request.settings.items():
        set_key(scenario, split_key(key), value)
    given = load({"trials": 0, "source": source}, request.settings)
    data = read_fit_data(
        replace(given.source, rows=request.rows or given.source.rows), request.columns
    )
    if not request.columns:
        drop_non_sensors(data)
    states = _states(request, given, data)
    check_enough(states, data.hint)
    fitted = [fit_sensor(h0, h1, bool(request.shift)) for h0, h1 in zip(*states, strict=True)]
    notes = [
        f"{name} {of.problem}" for name, of in zip(data.names, fitted, strict=True) if of.problem
    ]
    if len(notes) == len(fitted):
        raise InputError(f"No column is of any use: {listing(notes, most=5)}.{data.hint}")
    notes = [*data.notes, *(f"{note}, so its node only relays." for note in notes)]

    scenario.setdefault("network", {}).setdefault("topology", f"ring:{len(fitted)},1")
    if given.test.weights_file:
        scenario["test"]["weights"] = given.test.weights
    if given.plugin_folder:
        scenario["plugin_folder"] = given.plugin_folder
    ids = _node_ids(scenario, data.names, data.hint)
    notes += _choose_replay(scenario["source"], request, data)
    found = {
        name: {"source": selector, "model": _model_table(of)}
        for name, selector, of in zip(ids, data.sources, fitted, strict=True)
    }
    for name, own in scenario.get("nodes", {}).items():
        found = merged(found, {spelt_as(name, ids): own})
    scenario["nodes"] = found
    experiment = prepare(load(scenario), read_recordings=False).unweighted()
    in_order = [fitted[ids.index(name)] for name in experiment.graph.ids]
    h0, h1 = (np.array([of.held_out[hypothesis] for of in in_order]) for hypothesis in (0, 1))
    weight_choice = choose_weight(experiment, (h0, h1))
    scenario["model"] = {"weight": weight_choice.weight} | scenario.get("model", {})
    is_h1 = data.labels[~np.isnan(data.labels)] != 0
    return Fit(
        scenario=scenario,
        sensors=dict(zip(ids, zip(data.names, fitted, strict=True), strict=True)),
        rows=(h0.shape[1], h1.shape[1]),
        changes=int(np.count_nonzero(np.diff(is_h1))) if request.label else None,
        weight_choice=weight_choice,
        notes=notes,
    )


def _states(request: FitRequest, given: Scenario, data: FitData) -> tuple[Floats, Floats]:
    """The readings under h0 and under h1, with NaN for invalid ones and gross outliers."""
    if request.h1:
        columns = list(dict.fromkeys(of["column"] for of in data.sources))
        other = read_fit_data(
            replace(given.source, path=str(request.h1), rows=request.rows or given.source.rows),
            columns,
        )
        if composed(str(other.sources)) != composed(str(data.sources)):
            raise InputError(f"{request.h1} must hold the same sensors as {request.recording}.")
        # The scenario will replay the recording of h1, so its length is the one to keep.
        data.notes, data.rows = data.notes + other.notes, other.rows
        states = data.readings, other.readings
    elif request.shift:
        # Outliers go first, because a shift may be given in standard deviations.
        data.notes += drop_outliers(data.names, [data.readings], given.source.valid)
        return data.readings, data.readings + _shifts(request.shift, data.readings)[:, None]
    else:
        states = by_label(data)
    data.notes += drop_outliers(data.names, states, given.source.valid)
    return states


def _shifts(text: str, baseline: Floats) -> Floats:
    """Parse --shift into one shift for each column, in that column's units.

    The text gives one size for all columns or one for each, and `sd` means standard deviations.
    """
    parts = [
        re.fullmatch(r"\s*([-+]?\d*\.?\d+(?:e[-+]?\d\d?)?)\s*(sd)?\s*", p) for p in text.split(",")
    ]
    if not all(parts) or len(parts) not in (1, len(baseline)):
        raise InputError(
            f"--shift {text}: give one shift, such as 0.5 or 2sd, or one for each column."
        )
    sizes, in_sds = np.array([(float(part[1]), bool(part[2])) for part in parts if part]).T
    spreads = np.ma.masked_invalid(baseline).std(axis=1).filled(0)
    shifts: Floats = sizes * np.where(in_sds, spreads, 1)
    return shifts


def _node_ids(scenario: dict[str, Any], names: Sequence[str], hint: str) -> list[str]:
    """The node of each column: by name if the names all match the graph's ids, or else in order."""
    network = load({"network": scenario["network"]}).network
    if network.file:
        scenario["network"]["topology"] = network.topology
    ids = load_graph(network)[0].ids
    if len(ids) != len(names):
        raise InputError(
            f"{network.name} has {len(ids)} nodes, but there are {len(names)} columns: "
            f"{listing(names)}. Change --topology or --columns.{hint}"
        )
    by_name = {folded(name): name for name in ids}
    named = by_name.keys() == set(map(folded, names)) and len(by_name) == len(ids)
    return [by_name[folded(name)] for name in names] if named else ids


def _choose_replay(source: dict[str, Any], request: FitRequest, data: FitData) -> list[str]:
    """Replay the rows that were not fitted: those after them, or else those before.

    Of two recordings, that of h1 is replayed.
    """
    first, last = request.rows or source.pop("rows", None) or (1, data.rows)
    if request.h1:
        source["path"] = str(request.h1.absolute())
    if last < data.rows or first > 1:
        source["rows"] = [last + 1, data.rows] if last < data.rows else [1, first - 1]
        return []
    return ["The scenario replays the very rows that were fitted, which flatters it. Use --rows."]


def _model_table(fitted: SensorFit) -> dict[str, Any]:
    return {key: value for key, value in as_table(fitted.spec).items() if key != "weight"}
