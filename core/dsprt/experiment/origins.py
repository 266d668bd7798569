"""Warn of a monitor whose readings do not all come from real sensors."""

from collections.abc import Sequence

from dsprt.common.plurals import agreeing, named
from dsprt.inputs.scenario import Scenario

_NOT_REAL = {
    "synthetic": (
        "has no real source, so its readings are invented. It watches",
        "have no real source, so their readings are invented. They watch",
    ),
    "replayed": (
        "replays a recording, so its readings are not the present ones. It watches",
        "replay a recording, so their readings are not the present ones. They watch",
    ),
}


def unreal_sources(scenario: Scenario, ids: Sequence[str], is_deployed: bool = False) -> list[str]:
    """Unless it `is_deployed`, a monitor without any real sensor is plainly an experiment."""
    origins = {name: scenario.sensor(name).source.origin for name in ids}
    if not (scenario.is_monitor and (is_deployed or "real" in origins.values())):
        return []
    warnings = []
    for origin, (singular, plural) in _NOT_REAL.items():
        names = [name for name in ids if origins[name] == origin]
        if names:
            problem = agreeing(len(names), singular, plural)
            warnings.append(f"{named('Node', names)} {problem} nothing on the site.")
    return warnings
