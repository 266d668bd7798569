"""From --vary to the scenario of each grid point."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from dsprt.errors import InputError
from dsprt.inputs.scenario import Scenario, ScenarioLike, load
from dsprt.inputs.scenario.overrides import parse_value
from dsprt.inputs.scenario.writing import toml_value
from dsprt.limits import MAX_SWEEP_POINTS

RATE = "rate"
"""The axis that sets test.alpha and test.beta together."""
_NAMED_TWICE = "--vary names one key twice. List all its values in one --vary."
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
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(listed):
        if token in "[{":
            depth += 1
        elif token in "]}":
            depth -= 1
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    if not key or not all(part.strip() for part in parts):
        raise InputError(f"--vary {text}: write it as KEY=V1,V2, such as test.scheme=sd,ca.")
    if key.endswith("topology"):
        parts = _with_numbers_rejoined(parts)
    return key, [parse_value(part) for part in parts]


def _with_numbers_rejoined(parts: list[str]) -> list[str]:
    """A whole number is no topology, so it belongs to the one before, as in ring:12,2."""
    joined = parts[:1]
    for part in parts[1:]:
        if part.strip().isdecimal():
            joined[-1] += f",{part}"
        else:
            joined.append(part)
    return joined


def parse_axes(varied: Sequence[str]) -> dict[str, list[Any]]:
    axes = dict(map(parse_axis, varied))
    if len(axes) < len(varied):
        raise InputError(_NAMED_TWICE)
    return axes


def grid(
    scenario: ScenarioLike, settings: Mapping[str, Any], axes: Mapping[str, Sequence[Any]]
) -> list[GridPoint]:
    """The last axis varies fastest. Raises InputError."""
    keys = [key for name in axes for key in _keys_of(name)]
    if len(set(keys)) < len(keys):
        if RATE in axes and keys.count("test.alpha") + keys.count("test.beta") > 2:
            raise InputError("--vary names a key twice, since rate sets alpha and beta.")
        raise InputError(_NAMED_TWICE)
    if RATE in axes and settings.keys() & _keys_of(RATE):
        raise InputError(f"Varying {RATE} sets alpha and beta, so do not give either beside it.")
    size = math.prod(map(len, axes.values()))
    if size > MAX_SWEEP_POINTS:
        raise InputError(f"The grid has {size:,} points, above the limit of {MAX_SWEEP_POINTS:,}.")
    points = []
    for combination in product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        own = {key: value for name, value in values.items() for key in _keys_of(name)}
        points.append(GridPoint(values, load(scenario, {**settings, **own})))
        test = points[-1].scenario.test
        if RATE in axes and (test.rule == "cusum" or not isinstance(test.thresholds, str)):
            other = "test.arl" if test.rule == "cusum" else "test.thresholds, which are given"
            raise InputError(f"Varying {RATE} would change nothing here. Vary {other}.")
    return points


def _keys_of(name: str) -> list[str]:
    return ["test.alpha", "test.beta"] if name == RATE else [full_key(name)]
