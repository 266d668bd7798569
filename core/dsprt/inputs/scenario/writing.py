"""Write scenarios back as TOML."""

from typing import Any

import msgspec
import tomli_w

from dsprt.inputs.scenario.loading import plain


def as_table(section: msgspec.Struct) -> dict[str, Any]:
    """TOML has no null, so keys without a value are left out."""
    table: dict[str, Any] = _without_nulls(plain(section))
    return table


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list | tuple) else value


def toml_text(table: dict[str, Any]) -> str:
    """Without the tables that are empty."""
    return tomli_w.dumps(_pruned(table))


def _pruned(table: dict[str, Any]) -> dict[str, Any]:
    items = ((k, _pruned(v) if isinstance(v, dict) else v) for k, v in table.items())
    return {key: value for key, value in items if value != {} and (key, value) != ("faults", [])}


def toml_key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def toml_value(value: Any) -> str:
    """On one line.

    >>> print(toml_value({"a b": [1, "x"]}))
    { "a b" = [1, "x"] }
    """
    if isinstance(value, dict):
        pairs = ", ".join(f"{toml_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")
