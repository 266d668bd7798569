"""What a swept key is called on a figure, and where its values lie along an axis."""

from collections.abc import Sequence
from typing import NamedTuple

from dsprt.inputs.scenario import Scenario
from dsprt.inputs.scenario.durations import seconds
from dsprt.inputs.scenario.overrides import split_key
from dsprt_lab.sweeping.grid import GridPoint, full_key, value_text

_DURATIONS = ("time", "jitter", "period", "patience", "interval")
_NAMES = {
    "network.topology": "network",
    "network.radius": "link radius",
    "network.trace": "trace",
    "network.speed": "speed (share of the square's side per slot)",
    "test.q": "exchanges per slot, q",
    "test.alpha": "target false-alarm rate",
    "test.beta": "target miss rate",
    "test.arl": "target run length (slots)",
    "test.tolerate": "faulty sensors tolerated",
    "test.max_slots": "slot limit (slots)",
    "test.change_at": "time of the change (slot)",
    "clock.period": "slot length",
    "model.weight": "weight of each reading",
    "loss.rate": "share of messages lost",
    "loss.burst": "mean burst of losses (messages)",
    "duplicate.rate": "share of messages duplicated",
    "delay.time": "message delay",
    "delay.jitter": "jitter of the delay",
    "crash.count": "crashed nodes",
    "pause.count": "paused nodes",
    "partition.count": "nodes split off",
    "corrupt.count": "nodes that corrupt messages",
    "corrupt.value": "shift of the numbers in messages",
    "corrupt.sd": "noise on the numbers in messages",
    "stuck.count": "stuck sensors",
    "stuck.value": "stuck reading",
    "spike.count": "spiking sensors",
    "spike.rate": "share of readings that spike",
    "bias.count": "biased sensors",
    "bias.value": "bias of the readings",
    "drift.count": "drifting sensors",
    "drift.value": "drift per slot",
    "dropout.count": "sensors that drop readings",
    "dropout.rate": "share of readings dropped",
}


class SweptKey(NamedTuple):
    name: str
    unit: str
    texts: list[str]
    """Each point's value, in words."""
    numbers: list[float] | None
    """Each point's value in `unit`, unless some are no numbers."""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.texts))


def swept_key(key: str, points: Sequence[GridPoint]) -> SweptKey:
    parts = split_key(full_key(key))
    values = [point.values[key] for point in points]
    name = _name(parts, [point.scenario for point in points])
    is_hold = parts == ("test", "hold") and all(isinstance(value, str) for value in values)
    if is_hold or (parts[-1] in _DURATIONS and "params" not in parts):
        times_s = [seconds(value) for value in values]
        unit, per_s = ("ms", 1e3) if max(times_s) < 1 else ("s", 1.0)
        numbers = [time_s * per_s for time_s in times_s]
        return SweptKey(name, unit, [f"{number:g} {unit}" for number in numbers], numbers)
    is_numeric = parts != ("seed",) and all(type(value) in (int, float) for value in values)
    texts = [value_text(value) for value in values]
    classes = [text.rpartition(":")[2] for text in texts]  # A plug-in is MODULE:NAME.
    if parts[-1] in ("scheme", "family") and len(set(classes)) == len(set(texts)):
        texts = classes
    return SweptKey(name, "", texts, values if is_numeric else None)


def _name(parts: tuple[str, ...], scenarios: Sequence[Scenario]) -> str:
    if parts[0] == "faults" and len(parts) == 3:
        kinds = {scenario.faults[int(parts[1])].kind for scenario in scenarios}
        kind = kinds.pop() if len(kinds) == 1 and parts[2] != "kind" else "fault"
        return _NAMES.get(f"{kind}.{parts[2]}", f"{kind} {parts[2]}")
    if parts[0] == "model" and len(parts) == 3:
        return f"{parts[2]} under {parts[1]}"
    plain = ".".join(parts) if parts[0] == "nodes" else parts[-1].replace("_", " ")
    return _NAMES.get(".".join(parts), plain)
