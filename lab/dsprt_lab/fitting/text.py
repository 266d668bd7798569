"""A fit as a commented scenario."""

import os
import textwrap
from copy import deepcopy
from pathlib import Path
from typing import Any

from dsprt.errors import printable
from dsprt.inputs.scenario.writing import toml_key, toml_value
from dsprt_lab.fitting.request import Fit

_PATH_KEYS = (
    ("source", "path"),
    ("network", "topology"),
    ("network", "trace"),
    ("test", "weights"),
    ("", "plugin_folder"),
)
_COMMENT_CHARS = 96
_COMMENTS = {
    "paced": "A replay does not wait for clock.period, but real sensors do.",
    "ar": "With this, mean and sd describe the error in predicting a reading.",
}


def scenario_text(fit: Fit, folder: Path | None = None) -> str:
    """`folder` is where it will be saved. The default is the working folder."""
    folder = folder or Path.cwd()
    notes = [f"Note: {caution}" for caution in fit.cautions]
    paragraphs = ["Made by `dsprt fit`.", *fit.findings, *notes]
    wrapped = (textwrap.wrap(printable(paragraph), _COMMENT_CHARS) for paragraph in paragraphs)
    lines = ["\n#\n".join("\n".join(f"# {line}" for line in part) for part in wrapped), ""]
    shared = deepcopy({key: value for key, value in fit.scenario.items() if key != "nodes"})
    for section, key in _PATH_KEYS:
        table = shared.get(section, shared)
        path = table.get(key)
        if isinstance(path, str) and Path(path).is_absolute():
            table[key] = _portable(Path(path), folder)
    lines += _pairs({key: value for key, value in shared.items() if not isinstance(value, dict)})
    for section, table in shared.items():
        if isinstance(table, dict):
            lines += ["", f"[{section}]", *_pairs(table)]
    for node, comment in fit.comments.items():
        lines += ["", printable(f"# {comment}")]
        for section, table in fit.scenario["nodes"][node].items():
            if "path" in table:
                table = table | {"path": _portable(Path(table["path"]), folder)}
            lines += [f"[nodes.{toml_key(node)}.{section}]", *_pairs(table)]
    return "\n".join(lines) + "\n"


def _portable(path: Path, folder: Path) -> str:
    """A path that survives moving the project's folder: relative if the file moves along with it.

    The project's folder is the working one, or else the scenario's if that lies outside it.
    """
    project = Path.cwd() if folder.is_relative_to(Path.cwd()) else folder
    real = path.parent.resolve() / path.name
    for spelling in (path, real) if ".." not in path.parts else (real,):
        if spelling.is_relative_to(project) and project != project.parent:
            relative = os.path.relpath(spelling, folder)
            return relative if "." in relative else f"./{relative}"  # Not a generator's name.
    return str(real if ".." in path.parts else path)


def _pairs(table: dict[str, Any]) -> list[str]:
    pairs = {key: f"{toml_key(key)} = {toml_value(value)}" for key, value in table.items()}
    return [
        f"{pair}  # {_COMMENTS[key]}" if key in _COMMENTS else pair for key, pair in pairs.items()
    ]
