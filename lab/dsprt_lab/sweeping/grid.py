"""From --vary to the scenario of each grid point."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from dsprt.errors import InputError
from dsprt.limits import MAX_SWEEP_POINTS
from dsprt.scenario import Scenario, load
from dsprt.scenario.overrides import parse_value
from dsprt.scenario.writing import toml_value

_SHORT_KEYS = {"topology": "network.topology"} | {
    name: f"test.{name}" for name in ("scheme", "q", "alpha", "beta")
}
_TOKEN = re.compile(r""" "(?:\\.|[^"\\])*" | '[^']*' | . """, re.VERBOSE | re.DOTALL)


class GridPoint(NamedTuple):
    values: dict[str, Any]
    scenario: Scenario

    @property
    def name(self) -> str:
        return ", ".join(f"{key} = {value_text(value)}" for key, value in self.values.items())


def full_key(key: str) -> str:
    return _SHORT_KEYS.get(key, key)


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else toml_value(value)


def parse_axis(text: str) -> tuple[str, list[Any]]:
    """Parse one --vary into its key and its values.

    Commas separate the values, except inside brackets, quotes or a topology such as ring:12,2.

    >>> parse_axis("topology=ring:12,2,line:5")
    ('topology', ['ring:12,2', 'line:5'])
    >>> parse_axis("test.thresholds=[4,5],auto")
    ('test.thresholds', [[4, 5], 'auto'])
    """
    key, _, listed = (part.strip() for part in text.partition("="))
    parts, depth = [""], 0
    for token in _TOKEN.findall(listed):
        depth += (token in "[{") - (token in "]}")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    if not key or not all(part.strip() for part in parts):
        raise InputError(f"--vary {text}: write it as KEY=V1,V2, such as test.scheme=sd,ca.")
    if key.endswith("topology"):
        parts = re.sub(r"\0(?=\s*\d+\s*(\0|$))", ",", "\0".join(parts)).split("\0")
    return key, [parse_value(part) for part in parts]


def grid(file: Path | None, settings: Mapping[str, Any], varied: Sequence[str]) -> list[GridPoint]:
    """The last axis varies fastest. Raises InputError."""
    axes = dict(map(parse_axis, varied))
    keys = [full_key(key) for key in axes]
    if len(set(keys)) < len(varied):
        raise InputError("--vary names one key twice. List all its values in one --vary.")
    if (size := math.prod(map(len, axes.values()))) > MAX_SWEEP_POINTS:
        raise InputError(f"The grid has {size:,} points, above the limit of {MAX_SWEEP_POINTS:,}.")
    return [
        GridPoint(
            dict(zip(axes, values, strict=True)),
            load(file, {**settings, **dict(zip(keys, values, strict=True))}),
        )
        for values in product(*axes.values())
    ]
