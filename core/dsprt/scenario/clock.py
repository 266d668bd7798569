"""Settle the keys whose meaning depends on clock.period."""

import math

from msgspec import UNSET
from msgspec.structs import replace

from dsprt.errors import InputError
from dsprt.models import FAMILIES
from dsprt.scenario.durations import seconds
from dsprt.scenario.schema import Scenario, Sensor
from dsprt.scenario.validation import bad_value


def with_clock_settled(scenario: Scenario, is_period_set: bool) -> Scenario:
    """test.hold becomes a number of slots, and source.paced is applied. Raises BadKeyError.

    A period that `is_period_set` beside the file, as by --set, paces even such a recording.
    """
    if isinstance(hold := scenario.test.hold, str):
        slots = _in_slots(hold, float(scenario.clock.period))
        scenario = replace(scenario, test=replace(scenario.test, hold=slots))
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


def _in_slots(hold: str, period_s: float) -> int:
    try:
        hold_s = seconds(hold)
    except InputError as error:
        raise bad_value(("test", "hold"), hold, f"{error}, or a number of slots.") from None
    if not period_s:
        problem = "a duration needs clock.period. Set that, or give a number of slots."
        raise bad_value(("test", "hold"), hold, problem)
    return max(1, math.ceil(round(hold_s / period_s, 6)))
