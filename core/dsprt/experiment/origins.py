"""Warn of a monitor whose readings do not all come from real sensors."""

from collections.abc import Sequence

from dsprt.errors import listing
from dsprt.inputs.scenario import Scenario

_NOT_REAL = {
    "synthetic": "have no real source, so their readings are invented",
    "replayed": "replay a recording, so their readings are not the present ones",
}


def unreal_sources(scenario: Scenario, ids: Sequence[str], is_deployed: bool = False) -> list[str]:
    """Unless it `is_deployed`, a monitor without any real sensor is plainly an experiment."""
    origins = {name: scenario.sensor(name).source.origin for name in ids}
    if not (scenario.is_monitor and (is_deployed or "real" in origins.values())):
        return []
    warnings = []
    for origin, problem in _NOT_REAL.items():
        names = [name for name in ids if origins[name] == origin]
        if names:
            warnings.append(f"Node(s) {listing(names)} {problem}. They watch nothing on the site.")
    return warnings
