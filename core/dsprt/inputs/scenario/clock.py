"""Settle the keys whose meaning depends on clock.period."""

import math

from msgspec import UNSET
from msgspec.structs import replace

from dsprt.errors import InputError
from dsprt.inputs.scenario.durations import seconds
from dsprt.inputs.scenario.schema import Clock, Scenario, Sensor
from dsprt.inputs.scenario.validation import Key, Table, bad_value, checked
from dsprt.pipeline.models import FAMILIES

_IN_SLOTS = ("hold", "arl")


def settle_durations(table: Table) -> None:
    """Turn each duration that stands for a number of slots into that. Raises BadKeyError."""
    places: list[tuple[Key, object]] = [(("test", key), table.get("test")) for key in _IN_SLOTS]
    places.append((("model", "learn"), table.get("model")))
    for name, sensor in table["nodes"].items():
        places.append((("nodes", name, "model", "learn"), sensor["model"]))
    for key, section in places:
        name = key[-1]
        if isinstance(section, dict) and isinstance(section.get(name), str):
            section[name] = _in_slots(key, section[name], period_in(table))


def period_in(table: Table) -> float:
    """The time that a slot stands for, or 0. Raises BadKeyError."""
    clock = checked(table.get("clock", {}), Clock, ("clock",))
    return float(clock.period or clock.unpaced_period or 0)


def with_clock_settled(scenario: Scenario, is_period_set: bool) -> Scenario:
    """Apply source.paced.

    A period that `is_period_set` beside the file, as by --set, paces even such a recording.
    """
    sources = [sensor.source for sensor in scenario.sensors]
    if all(source.paced is None for source in sources):
        return scenario
    needs_pace = is_period_set or any(source.is_real for source in sources)
    needs_pace |= any(fault.kind == "delay" for fault in scenario.faults)
    if not needs_pace and any(source.paced is False for source in sources):
        kept = scenario.row_period_s if any(map(_needs_times, scenario.sensors)) else 0
        clock = replace(scenario.clock, period=0.0, unpaced_period=kept or UNSET)
        scenario = replace(scenario, clock=clock)
    nodes = {
        name: replace(sensor, source=replace(sensor.source, paced=None))
        for name, sensor in scenario.nodes.items()
    }
    return replace(scenario, source=replace(scenario.source, paced=None), nodes=nodes)


def _needs_times(sensor: Sensor) -> bool:
    source = sensor.source
    return bool(source.time or source.max_age or sensor.model.family not in FAMILIES)


def _in_slots(key: Key, duration: str, period_s: float) -> int:
    try:
        duration_s = seconds(duration, may_be_long=True)
    except InputError as error:
        raise bad_value(key, duration, f"{error}, or a number of slots.") from None
    if not period_s:
        problem = "a duration needs clock.period. Set that, or give a number of slots."
        raise bad_value(key, duration, problem)
    return max(1, math.ceil(round(duration_s / period_s, 6)))
