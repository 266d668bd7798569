"""What a run found: the object that `--json` prints."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import msgspec
from msgspec import UNSET, Struct, UnsetType
from numpy.typing import NDArray

from dsprt.outputs.results.intervals import Interval
from dsprt.outputs.wire.records import Trouble

Status = Literal["complete", "degraded", "interrupted", "failed"]


class Output(Struct, kw_only=True):
    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it."""
        result: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return result


class NodeSummary(Output):
    id: str
    decisions: dict[str, int]
    errors: int | None
    mean_stopping_time: float | None
    wild_readings: int = 0


class CusumSummary(Output):
    false_alarms: int
    detections: int
    slots_under_h0: int
    mean_slots_between_false_alarms: float | None
    mean_detection_delay: float | None
    mean_detection_delay_ci: Interval | None


class EventSummary(Output):
    """An event is a stretch of time under h1. The network sees it if any node says h1 within it."""

    total: int
    seen: int
    missed: int
    mean_delay: float | None
    max_delay: int | None
    false_alarms: int
    trailing_alarms: int
    false_incidents: int


class Messages(Output):
    sent: int = 0
    dropped: int = 0
    late: int = 0
    rejected: int = 0
    bytes: int = 0


class Traffic(Output):
    """The mean that one node sends in a trial, up to its decision."""

    messages: float
    bytes: float


class NodeTiming(Output):
    id: str
    mean_slot_time_s: float | None
    max_slot_time_s: float
    deadline_misses: int
    missing_samples: int


class LinkSummary(Output):
    """One direction of a link."""

    sender: str
    receiver: str
    sent: int
    dropped: int
    late: int
    bytes: int
    loss: float | None
    latency_s: float | None
    max_latency_s: float | None


class FaultSummary(Output):
    kind: str
    description: str
    links: list[tuple[str, str]]
    nodes: list[str]
    planned: bool
    applied: int


class SensorTrouble(Struct):
    """One spell. Slots are counted through all trials, and `until` is None while it lasts."""

    id: str
    trouble: Trouble
    since_slot: int
    since_s: float | None
    until_slot: int | None = None
    until_s: float | None = None


class Incident(Output):
    """One of the network's. Its end is None while it lasts, and its times if it was simulated."""

    number: int
    start_slot: int
    end_slot: int | None
    start_time: str | None
    end_time: str | None
    alarms: int
    nodes: list[str]
    """Those that raised it."""
    sensors: list[str]
    """Those that gave the evidence, most first."""


class Summary(Output, dict=True):
    """The result of a run. The keys are described in docs/reference/commands-and-outputs.md."""

    status: Status
    nodes: int
    trials: int
    decisions: dict[str, int]
    error_rate: float | None
    error_rate_ci: Interval | None
    mean_stopping_time: float | None
    mean_stopping_time_ci: Interval | None
    scored_trials: int
    false_alarm_rate: float | None
    false_alarm_rate_ci: Interval | None
    miss_rate: float | None
    miss_rate_ci: Interval | None
    warnings: list[str]
    by_node: list[NodeSummary]
    traffic: Traffic | None = None
    cusum: CusumSummary | UnsetType = UNSET
    events: EventSummary | UnsetType = UNSET
    incidents: list[Incident] | UnsetType = UNSET
    out: str | UnsetType = UNSET
    slots: int | UnsetType = UNSET
    elapsed_s: float | UnsetType = UNSET
    slots_per_second: float | UnsetType | None = UNSET
    mean_decision_latency_s: float | UnsetType | None = UNSET
    deadline_misses: int | UnsetType = UNSET
    missing_samples: int | UnsetType = UNSET
    wild_readings: int | UnsetType = UNSET
    messages: Messages | UnsetType = UNSET
    timing: list[NodeTiming] | UnsetType = UNSET
    links: list[LinkSummary] | UnsetType = UNSET
    faults: list[FaultSummary] | UnsetType = UNSET
    sensor_troubles: list[SensorTrouble] = []

    @cached_property
    def records(self) -> Mapping[str, NDArray[Any]]:
        """The decisions, by the names of `export`'s columns. They are no part of the JSON."""
        raise AttributeError(
            "Pass records=True to simulate, or use dsprt_lab.load on a stored run."
        )

    @cached_property
    def trace(self) -> Mapping[str, NDArray[Any]]:
        """Each slot's LLRs and statistics, likewise."""
        raise AttributeError("Pass trace=True to simulate, or use dsprt_lab.load on a stored run.")
