"""A live node is another process, so it can use a class only if it can load it from a file."""

import sys
from pathlib import Path

from dsprt.errors import InputError
from dsprt.inputs.scenario import Scenario, load
from dsprt.inputs.scenario.loading import plain
from dsprt.inputs.scenario.python_objects import given_class


def with_classes_named(scenario: Scenario) -> Scenario:
    """Each class that was passed as it is, as MODULE:NAME. Raises InputError if one has no file."""
    table = plain(scenario)
    sensors = [table, *table.get("nodes", {}).values()]
    places = [(table.get("test", {}), "scheme")]
    places += [(sensor.get("model", {}), "family") for sensor in sensors]
    given = [(part, key, code) for part, key in places if (code := given_class(part.get(key, "")))]
    if not given:
        return scenario
    for section, key, code in given:
        name, folder = _home(code, "test.scheme" if key == "scheme" else "model.family")
        section[key] = name
        table["plugin_folder"] = str(folder or table["plugin_folder"])
    named = load(table)
    named.notes.extend(scenario.notes)
    return named


def _home(code: type, key: str) -> tuple[str, Path | None]:
    """Its name, and the folder of its file unless that is part of a package."""
    module = sys.modules.get(code.__module__)
    name = code.__name__
    file = getattr(module, "__file__", None)
    if not file or code.__module__ == "__main__" or getattr(module, name, None) is not code:
        raise InputError(
            f"The class {name} exists only in this process, so it can be simulated, but a live "
            "node cannot load it. Save it with its imports in a file such as mine.py (in a "
            f'notebook, with %%writefile mine.py). Then give "{key}": "mine:{name}".'
        )
    is_one_file = Path(file).stem == code.__module__
    return f"{code.__module__}:{name}", Path(file).parent if is_one_file else None
