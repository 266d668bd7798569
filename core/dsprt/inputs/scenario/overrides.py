"""Settings by dotted key, as `--set` gives them."""

import re
import tomllib
from typing import Any

from dsprt.errors import InputError
from dsprt.inputs.scenario.validation import BadKeyError, Key, Table


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare word.

    >>> parse_value("[5, 5.5]"), parse_value("ring:12,2"), parse_value(".01")
    ([5, 5.5], 'ring:12,2', 0.01)
    """
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        is_number = re.fullmatch(r"\s*[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?\s*", text)
        return float(text) if is_number else text.strip()


def parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        shown = re.sub(r"://.*", "://...", setting)  # An address holds secrets.
        raise InputError(f"--set {shown}: write it as KEY=VALUE, such as test.alpha=1e-4.")
    return key.strip(), parse_value(value)


def split_key(dotted: str) -> Key:
    """The parts of a key. A part in quotes may hold dots.

    >>> split_key('nodes."pi.local".model')
    ('nodes', 'pi.local', 'model')
    """
    try:
        nested = tomllib.loads(f"{dotted} = 0")
    except ValueError:
        return tuple(dotted.split("."))
    parts = []
    while isinstance(nested, dict) and nested:
        name, nested = nested.popitem()
        parts.append(name)
    return tuple(parts)


def set_key(table: Table, key: Key, value: Any) -> None:
    """Set one key. In `faults`, the next part counts entries from 0, and may start a new one."""
    if key[0] == "faults" and len(key) > 1:
        faults = table.setdefault("faults", [])
        if not (isinstance(faults, list) and key[1].isdecimal() and int(key[1]) <= len(faults)):
            problem = " is no fault of this scenario. Faults count from 0, as in faults.0.rate."
            raise BadKeyError(key[:2], problem)
        entries = {str(number): fault for number, fault in enumerate(faults)}
        set_key(entries, (str(int(key[1])), *key[2:]), value)
        table["faults"] = list(entries.values())
        return
    for name in key[:-1]:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise BadKeyError(key, f" is not a known key: {name} is a value, not a table.")
    table[key[-1]] = value


def merged(shared: Table, own: Table) -> Table:
    """A node's table laid over the shared one, key by key."""
    result = dict(shared)
    for name, value in own.items():
        both_tables = isinstance(value, dict) and isinstance(result.get(name), dict)
        result[name] = merged(result[name], value) if both_tables else value
    return result
