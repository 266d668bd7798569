"""From a TOML file and settings to a checked scenario."""

import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from dsprt.errors import InputError
from dsprt.inputs.scenario.checks import check_scenario, takes_any_change
from dsprt.inputs.scenario.clock import settle_durations, with_clock_settled
from dsprt.inputs.scenario.learning import set_learning_defaults
from dsprt.inputs.scenario.node_ids import join_node_tables, key_as_spelt
from dsprt.inputs.scenario.overrides import merged, set_key, split_key
from dsprt.inputs.scenario.plugin_names import file_beside, is_module_and_name
from dsprt.inputs.scenario.python_values import plain_copy
from dsprt.inputs.scenario.schema import Scenario
from dsprt.inputs.scenario.topology_names import is_generated
from dsprt.inputs.scenario.validation import BadKeyError, Key, Table, checked, checked_table
from dsprt.inputs.scenario.values import WEIGHT_METHODS
from dsprt.inputs.text.encodings import read_text
from dsprt.limits import MAX_SCENARIO_BYTES
from dsprt.pipeline.sensing.limits import NO_LIMIT

_SENSOR_FILES = ("path", "password_file", "ca_file")
ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None


def load(scenario: ScenarioLike = None, settings: Mapping[str, Any] | None = None) -> Scenario:
    """Check a scenario, given as a TOML file or a mapping. None is the paper's first experiment.

    `settings` override it by dotted key, as in {"test.alpha": 1e-4}. Raises InputError.
    """
    file = Path(scenario) if isinstance(scenario, str | os.PathLike) else None
    if file:
        table = _read(file)
    elif isinstance(scenario, Scenario):
        table = plain(scenario)
    else:
        table = plain_copy(scenario) if isinstance(scenario, Mapping) else {}
    notes = scenario.notes if isinstance(scenario, Scenario) else []
    if file and not _sets_a_key(table):
        others = "all but the settings given beside it have" if settings else "all keys have"
        notes = [f"{file} is empty: it sets no key, so {others} their defaults."]
    folder = file.parent if file else Path()
    _anchor_paths(table, [folder], fallback=Path())
    overrides = {split_key(dotted): value for dotted, value in (settings or {}).items()}
    try:
        join_node_tables(table)
        for key, value in overrides.items():
            set_key(table, key_as_spelt(key, table), plain_copy(value))
        join_node_tables(table)  # A setting may have replaced all of them.
        _anchor_paths(table, [Path(), folder])
        set_learning_defaults(table)
        table = _with_nodes_filled(table)
        settle_durations(table)
        _settle_limits(table)
        _settle_paths(table, folder)
        _settle_plugin_folder(table, folder)
        result = checked(table, Scenario)
        result = with_clock_settled(result, is_period_set=("clock", "period") in overrides)
        check_scenario(result)
    except BadKeyError as error:
        in_file = file and not any(_related(error.key, key) for key in overrides)
        raise InputError(f"{file}: {error}" if in_file else str(error)) from None
    result.notes.extend(notes)
    return result


def plain(section: msgspec.Struct) -> Table:
    """As plain data that loads to the same: a node keeps the defaults that it went back to."""
    table: Table = msgspec.to_builtins(section)
    if not isinstance(section, Scenario):
        return table
    for name, sensor in section.nodes.items():
        for part, key in (("source", "kind"), ("source", "missing"), ("action", "on")):
            if key in table[part]:
                table["nodes"][name][part][key] = getattr(getattr(sensor, part), key)
    return table


def _read(file: Path) -> Table:
    try:
        return tomllib.loads(read_text(file, MAX_SCENARIO_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write paths with / or in 'single quotes'." if "\\" in str(error) else ""
        raise InputError(f"{file} is not valid TOML: {error}.{hint}") from None


def _sets_a_key(table: Table) -> bool:
    return any(value != {} for value in table.values())


def _related(one: Key, other: Key) -> bool:
    return one[: len(other)] == other[: len(one)]


def _anchor_paths(table: Table, folders: list[Path], fallback: Path | None = None) -> None:
    """Make relative paths absolute, from the first of the folders that holds the file.

    Files that must exist already are also looked for in `fallback`. `dsprt fit` cannot always know
    where its output will be saved, and then writes their paths from the working folder.
    """
    nodes = table.get("nodes")
    sensors = [table, *(nodes.values() if isinstance(nodes, dict) else ())]
    places = [
        (sensor.get(section), name)
        for sensor in sensors
        if isinstance(sensor, dict)
        for section in ("source", "action")
        for name in _SENSOR_FILES
    ]
    for section, name in [
        *places,
        (table.get("network"), "topology"),
        (table.get("network"), "trace"),
        (table, "plugin_folder"),
        (table.get("test"), "weights"),
    ]:
        if not isinstance(section, dict):
            continue
        value = section.get(name)
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if not (value and isinstance(value, str)) or (name == "topology" and is_generated(value)):
            continue
        if name == "weights" and value in WEIGHT_METHODS:
            continue
        spellings = [os.path.expanduser(text) for text in (value, value.replace("\\", "/"))]  # noqa: PTH111
        must_exist = section.get("kind") == "replay" or name not in _SENSOR_FILES
        tried = [*folders, fallback] if fallback and must_exist else folders
        candidates = [(folder / text).absolute() for folder in tried for text in spellings]
        section[name] = str(next(filter(os.path.exists, candidates), candidates[0]))


def _settle_limits(table: Table) -> None:
    finite = {math.inf: NO_LIMIT, -math.inf: -NO_LIMIT}
    for sensor in (table, *table["nodes"].values()):
        model = sensor.get("model")
        ends = model.get("limits") if isinstance(model, dict) else None
        if isinstance(ends, list | tuple):
            sensor["model"]["limits"] = [
                finite.get(end, end) if isinstance(end, float) else end for end in ends
            ]


def _settle_paths(table: Table, folder: Path) -> None:
    """A command or a Python call without a path of its own runs beside the scenario file."""
    for sensor in (table, *table["nodes"].values()):
        for section in (sensor.get("source"), sensor.get("action")):
            if not isinstance(section, dict):
                continue
            if section.get("kind") == "synthetic":
                section.pop("path", None)  # So --set source.kind=synthetic is all it takes.
            elif "command" in section or "call" in section:
                section.setdefault("path", str(folder.absolute()))


def _settle_plugin_folder(table: Table, folder: Path) -> None:
    """A plug-in's file is looked for beside the scenario, and then in the working folder."""
    models = [sensor.get("model") for sensor in (table, *table["nodes"].values())]
    named = [(table.get("test"), "scheme"), *((model, "family") for model in models)]
    names = {str(section.get(key)) for section, key in named if isinstance(section, dict)}
    names = set(filter(is_module_and_name, names))
    if names and "plugin_folder" not in table:
        holding = (at for at in (folder, Path()) if any(file_beside(name, at) for name in names))
        table["plugin_folder"] = str(next(holding, folder).absolute())


def _with_nodes_filled(table: Table) -> Table:
    """Give each node's tables the shared keys that they do not set themselves."""
    nodes = {}
    for node, own in checked_table(table.get("nodes", {}), ("nodes",)).items():
        nodes[str(node)] = sensor = dict(checked_table(own, ("nodes", str(node))))
        for section, selector, default, general in (
            ("model", "family", "gaussian", ["weight", "limits"]),
            ("source", "kind", "synthetic", []),
            ("action", "", "", []),
        ):
            shared = checked_table(table.get(section, {}), (section,))
            mine = checked_table(sensor.get(section, {}), ("nodes", str(node), section))
            if selector in mine and mine[selector] != shared.get(selector, default):
                # Another family's parameters, or another kind's keys, mean nothing here.
                if section == "model" and takes_any_change(mine[selector]):
                    general += ["change", "cap"]
                shared = {name: shared[name] for name in general if name in shared}
            sensor[section] = merged(shared, mine)
    # Last, so that a mistake in a shared table is reported there and not at a node.
    return {name: value for name, value in table.items() if name != "nodes"} | {"nodes": nodes}
