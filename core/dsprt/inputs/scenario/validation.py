"""Check a table against the schema, one key at a time, so that each error can name its key."""

import json
import reprlib
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec

from dsprt.errors import InputError, suggestion
from dsprt.inputs.scenario.durations import seconds
from dsprt.inputs.scenario.schema import Scenario
from dsprt.inputs.scenario.values import Duration, LongDuration

Key = tuple[str, ...]
Table = dict[str, Any]
Checked = TypeVar("Checked", bound=msgspec.Struct)


class BadKeyError(InputError):
    """A mistake that belongs to one key. The loader adds where that key was set."""

    def __init__(self, key: Key, problem: str) -> None:
        super().__init__(f"{'.'.join(key)}{problem}")
        self.key = key


def bad_value(key: Key, value: object, problem: str) -> BadKeyError:
    if "notify" in key or key[-1:] == ("action",):  # An address holds secrets.
        return BadKeyError(key, f": {problem}")
    try:
        shown = json.dumps(value, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError):
        shown = reprlib.repr(value)
    return BadKeyError(key, f" = {shown[:80]}: {problem}")


def checked(table: object, struct: type[Checked], at: Key = ()) -> Checked:
    """Convert a table, or raise BadKeyError for the first key that is unknown, wrong or absent."""
    fields = {field.name: field for field in msgspec.structs.fields(struct)}
    values = {}
    for name, value in checked_table(table, at).items():
        if name not in fields:
            raise BadKeyError((*at, name), f" is not a known key. {_nearest(name, fields, at)}")
        values[name] = _converted(value, fields[name].type, (*at, name))
    for name, field in fields.items():
        if field.required and name not in values:
            raise BadKeyError((*at, name), f" is missing: give {_expected(field.type)}.")
    try:
        return struct(**values)
    except ValueError as error:
        raise BadKeyError(at, f": {error}.") from None


def checked_table(value: object, at: Key) -> Table:
    if not isinstance(value, dict):
        raise bad_value(at, value, "it must be a table of keys.")
    return value


def _converted(value: Any, kind: Any, key: Key) -> Any:
    if _is_struct(kind):
        return checked(value, kind, key)
    if get_origin(kind) is dict:
        entries = checked_table(value, key).items()
        return {name: checked(entry, get_args(kind)[1], (*key, name)) for name, entry in entries}
    if get_origin(kind) is list and _is_struct(get_args(kind)[0]):
        entry_kind = get_args(kind)[0]
        if not isinstance(value, list):
            raise BadKeyError(key, f" is a list of tables: start each with [[{key[-1]}]].")
        return [checked(entry, entry_kind, (*key, str(i))) for i, entry in enumerate(value)]
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)  # People write `trials = 1e6`.
    try:
        result = msgspec.convert(value, kind)
        is_long = LongDuration in get_args(kind)
        is_duration = is_long or kind is Duration or Duration in get_args(kind)
        return seconds(result, is_long) if is_duration and result is not None else result
    except msgspec.ValidationError:
        raise bad_value(key, value, f"it must be {_expected(kind)}.") from None
    except InputError as error:
        raise bad_value(key, value, f"{error}.") from None


def _is_struct(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, msgspec.Struct)


def _expected(kind: Any) -> str:
    if get_origin(kind) is Annotated:
        return str(get_args(kind)[-1].description)
    if get_origin(kind) is Literal:
        return "one of " + ", ".join(f'"{choice}"' for choice in get_args(kind))
    return "true or false" if kind is bool else _expected(get_args(kind)[0])


def _nearest(name: str, fields: dict[str, Any], at: Key) -> str:
    """A key in the wrong table is as common as a misspelt one."""
    for section in msgspec.structs.fields(Scenario):
        if section.name == name and at:
            return f"Did you mean {name!r} at the top, above the first [table]?"
        if _is_struct(section.type) and name in section.type.__struct_fields__:
            return f"Did you mean '{section.name}.{name}'?"
    return suggestion(name, fields) if fields else "This table takes no keys."
