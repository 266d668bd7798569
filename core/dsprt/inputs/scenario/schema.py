"""Every key of a scenario, with its type, range and default.

A new key is left out of the encoded scenario unless it is set, so that released daemons still
understand every scenario that they could run.
"""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType
from msgspec.structs import replace

from dsprt import limits
from dsprt.inputs.scenario.topology_names import is_generated
from dsprt.inputs.scenario.values import (
    WEIGHT_METHODS,
    Addresses,
    Cap,
    Coefficients,
    Command,
    Distance,
    Duration,
    ErrorRate,
    Labels,
    Limits,
    LongDuration,
    Megabytes,
    Moment,
    Name,
    Names,
    Parameters,
    Range,
    RunLength,
    Slot,
    SlotsOrDuration,
    Span,
    Text,
    Thresholds,
    Unit,
    Weights,
    whole,
)
from dsprt.network.faults.fault import FaultKind
from dsprt.pipeline.learning.state import LearnedState
from dsprt.pipeline.models import FAMILIES, Distribution, Hypotheses, TwoLaws
from dsprt.pipeline.models.any_change import MAX_CAP, AnyChange
from dsprt.pipeline.models.autoregression import Autoregression
from dsprt.pipeline.models.laws import Number, Positive
from dsprt.pipeline.models.learned import LEARNED


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of the scenario."""


class InlineGraph(Struct, frozen=True, forbid_unknown_fields=True):
    """A graph that stands in the scenario itself, as one from networkx does."""

    links: list[tuple[Name, Name]]
    nodes: list[Name] = []
    directed: bool = False


class Network(Section, frozen=True):
    topology: Annotated[
        Text | InlineGraph,
        Meta(description='a generator, a file, or a table such as { links = [["a", "b"]] }'),
    ] = "ring:12,2"
    radius: Positive | None = None
    trace: Text | UnsetType = UNSET
    directed: bool | UnsetType = UNSET
    speed: Annotated[float, Meta(ge=0, le=1, description="a number from 0 to 1")] | UnsetType = (
        UNSET
    )

    @property
    def file(self) -> Path | None:
        """The one that gives the graph."""
        if self.trace:
            return Path(self.trace)
        is_file = isinstance(self.topology, str) and not is_generated(self.topology)
        return Path(str(self.topology)) if is_file else None

    @property
    def name(self) -> str:
        """For messages and headings."""
        if self.file:
            return self.file.name
        if isinstance(self.topology, InlineGraph):
            return "the given graph"
        return self.topology if self.speed is UNSET else f"{self.topology} at speed {self.speed:g}"


class Test(Section, frozen=True):
    scheme: Text = "ca"
    q: Annotated[int, whole(1, limits.MAX_Q)] = 1
    alpha: ErrorRate = 1e-3
    beta: ErrorRate = 1e-3
    thresholds: Thresholds = "auto"
    weights: Weights = "best-constant"
    max_slots: Slot = 10_000
    rule: Literal["sprt", "cusum"] = "sprt"
    arl: RunLength = 10_000.0
    change_at: Slot | None = None
    params: Parameters | UnsetType = UNSET
    tolerate: Annotated[int, whole(0, limits.MAX_NODES)] | UnsetType = UNSET
    hold: SlotsOrDuration | UnsetType = UNSET

    @property
    def weights_file(self) -> Path | None:
        is_file = isinstance(self.weights, str) and self.weights not in WEIGHT_METHODS
        return Path(str(self.weights)) if is_file else None


class ModelSpec(Section, frozen=True):
    family: Text = "gaussian"
    h0: Parameters = {}
    h1: Parameters = {}
    weight: Annotated[float, Meta(gt=0, le=1, description="above 0 and at most 1")] = 1.0
    change: Literal["any"] | UnsetType = UNSET
    ar: Coefficients | UnsetType = UNSET
    wander: Distance | UnsetType = UNSET
    cap: Cap | UnsetType = UNSET
    limits: Limits | UnsetType = UNSET
    learn: SlotsOrDuration | UnsetType = UNSET
    learned: Annotated[LearnedState, Meta(description="as `dsprt fit` wrote it")] | UnsetType = (
        UNSET
    )

    @property
    def is_learned(self) -> bool:
        return self.family == LEARNED

    @property
    def is_plugin(self) -> bool:
        return self.family not in FAMILIES and not self.is_learned

    @property
    def slots_to_learn(self) -> int:
        """In which it raises no alarm, unless a node has kept what it learned in an earlier run."""
        return 0 if self.learned else self.learn or 0

    def as_drawn(self) -> "ModelSpec":
        """The learned model has no law, so its h0 and h1 only describe Gaussian readings."""
        if not self.is_learned:
            return self
        normal = {"mean": 0.0, "sd": 1.0} | self.h0
        return ModelSpec(h0=normal, h1=normal | self.h1)

    def law(self, hypothesis: int, changes: dict[str, Any] | None = None) -> Distribution:
        return msgspec.convert(self.parameters(hypothesis) | (changes or {}), FAMILIES[self.family])

    def parameters(self, hypothesis: int) -> dict[str, Any]:
        if hypothesis and self.change and (self.h0 or self.h1):
            return self.parameters(0) | self.h1
        family = FAMILIES[self.family]
        shared = {name: self.h0[name] for name in family.shared if name in self.h0}
        return family.defaults[hypothesis] | shared | (self.h1 if hypothesis else self.h0)

    def differences(self, other: "ModelSpec") -> list[str]:
        """Each key on which the two differ, with both values.

        >>> ModelSpec(h1={"mean": 2}).differences(ModelSpec(h0={"mean": 0.0}, h1={"mean": 3}))
        ['model.h1.mean = 2, not 3']
        """
        if self.family != other.family:
            return [f"model.family = {self.family}, not {other.family}"]
        own, theirs = self._by_key(), other._by_key()
        return [
            f"model.{key} = {own.get(key)}, not {theirs.get(key)}"
            for key in own | theirs
            if own.get(key) != theirs.get(key)
        ]

    def _by_key(self) -> dict[str, Any]:
        tables = map(self.parameters, (0, 1)) if self.family in FAMILIES else (self.h0, self.h1)
        keyed = {
            f"h{hypothesis}.{name}": value
            for hypothesis, table in enumerate(tables)
            for name, value in table.items()
        }
        by_key: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(keyed))
        # What was learned is no setting, and a node may have moved on from it.
        others = [key for key in self.__struct_fields__ if key not in ("h0", "h1", "learned")]
        return by_key | {key: getattr(self, key) for key in others if getattr(self, key)}

    def build(self, changes: dict[str, Any] | None = None) -> Hypotheses:
        """For a built-in family. `changes` replace parameters of both hypotheses."""
        laws, ar = (self.law(0, changes), self.law(1, changes)), tuple(self.ar or ())
        if self.change:
            wander, cap = self.wander or 0.0, self.cap or MAX_CAP
            return AnyChange(TwoLaws(*laws), ar, wander, cap, self.weight)
        return (
            Autoregression(TwoLaws(*laws), ar, self.weight) if ar else TwoLaws(*laws, self.weight)
        )


class SourceSpec(Section, frozen=True, omit_defaults=True):
    kind: Text = "synthetic"
    params: Parameters = {}
    path: Text | None = None
    column: Name | None = None
    label: Name | None = None
    rows: Span | None = None
    missing: Annotated[list[Number | str], Meta(description="a list of numbers or words")] = []
    sensor_column: Names | None = None
    sensor: Name | None = None
    delimiter: Literal[",", ";", "tab", "space", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    header: Annotated[int, whole(0, limits.MAX_HEADER_LINE)] | None = None
    encoding: Text | None = None
    device: Text | None = None
    channel: Text | None = None
    baud: Annotated[int, whole(1, 100_000_000)] | None = None
    broker: Text | None = None
    topic: Text | None = None
    username: Text | None = None
    password_file: Text | None = None
    command: Command | None = None
    call: Text | None = None
    json: Text | None = None
    scale: Number | None = None
    offset: Number | None = None
    interval: Duration | None = None
    skip_repeats: bool | None = None
    valid: Range | None = None
    label_h0: Labels | None = None
    ca_file: Text | None = None
    paced: bool | None = None
    """`load` applies this to clock.period, and then leaves it out."""
    max_age: LongDuration | None = None
    time: Name | None = None
    time_format: Text | None = None
    timezone: Text | None = None
    start: Moment | None = None
    end: Moment | None = None
    unit: Unit | None = None

    @property
    def stands_s(self) -> float:
        """How long a reading is used again. A file is read again anyway, and only gets stale."""
        return 0.0 if self.kind in ("file", "synthetic") else float(self.max_age or 0)

    @property
    def is_real(self) -> bool:
        """Whether readings come from outside, at their own pace."""
        return self.kind not in ("synthetic", "replay")

    @property
    def heading(self) -> str:
        """The column or JSON key that it reads, which says more than a node's number."""
        return self.column if isinstance(self.column, str) else self.json or ""

    @property
    def origin(self) -> Literal["real", "synthetic", "replayed"]:
        return "real" if self.is_real else "replayed" if self.kind == "replay" else "synthetic"


class ActionSpec(Section, frozen=True, omit_defaults=True):
    on: Literal["h0", "h1", "both", "incident", "status"] = "both"
    command: Command | None = None
    path: Text | None = None
    broker: Text | None = None
    topic: Text | None = None
    username: Text | None = None
    password_file: Text | None = None
    ca_file: Text | None = None
    discovery: Annotated[
        Text | bool | None, Meta(description='a topic such as "homeassistant", or false')
    ] = None
    notify: Addresses | None = None


class Sensor(Section, frozen=True):
    """What one node measures, how it weighs that, and what it does on deciding."""

    model: ModelSpec = ModelSpec()
    source: SourceSpec = SourceSpec()
    action: ActionSpec = ActionSpec()


class Clock(Section, frozen=True):
    period: Duration = 0.0
    patience: Duration = 3.0
    unpaced_period: Annotated[float, Meta(gt=0, le=limits.DAY_S)] | UnsetType = UNSET
    """Where source.paced sets the period to 0, `load` keeps it here for what needs the times."""


class FaultSpec(Section, frozen=True, omit_defaults=True):
    kind: FaultKind
    rate: Annotated[float, Meta(ge=0, le=1, description="a number from 0 to 1")] | None = None
    burst: Annotated[float, Meta(ge=1, le=1e4, description="from 1 to 10,000")] | None = None
    time: Duration | None = None
    jitter: Duration | None = None
    links: Annotated[
        list[tuple[Name, Name]] | None, Meta(description='pairs of nodes, such as [["0", "1"]]')
    ] = None
    nodes: Annotated[list[Name] | None, Meta(description='node ids, such as ["3"]')] = None
    slots: Span | None = None
    value: Number | None = None
    count: Annotated[int, whole(0, limits.MAX_NODES)] | None = None
    sd: Annotated[float, Meta(ge=0, le=1e30, description="from 0 to 1e30")] | None = None


class Scenario(Section, frozen=True, dict=True):
    """An experiment, with every default filled in. `load` makes one."""

    seed: Annotated[int, whole(0, 2**63 - 1)] = 0
    trials: Annotated[int, whole(0, limits.MAX_TRIALS)] = 100
    truth: Literal["h0", "h1"] = "h1"
    network: Network = Network()
    test: Test = Test()
    model: ModelSpec = ModelSpec()
    source: SourceSpec = SourceSpec()
    action: ActionSpec = ActionSpec()
    clock: Clock = Clock()
    nodes: dict[str, Sensor] = {}
    faults: list[FaultSpec] = []
    plugin_folder: Text | UnsetType = UNSET
    max_store_mb: Megabytes | UnsetType = UNSET

    @cached_property
    def notes(self) -> list[str]:
        """Warnings about the file that it came from. They are not encoded, nor compared."""
        return []

    def sensor(self, node: str) -> Sensor:
        return self.nodes.get(node) or Sensor(
            model=self.model, source=self.source, action=self.action
        )

    @property
    def sensors(self) -> list[Sensor]:
        """The shared tables, and those of the nodes that have their own."""
        shared = Sensor(model=self.model, source=self.source, action=self.action)
        return [shared, *self.nodes.values()]

    def without_secrets(self) -> "Scenario":
        """The addresses of action.notify hold tokens. Only the node that uses them needs them."""
        nodes = {
            name: replace(sensor, action=replace(sensor.action, notify=None))
            for name, sensor in self.nodes.items()
        }
        return replace(self, action=replace(self.action, notify=None), nodes=nodes)

    @property
    def learns(self) -> bool:
        return any(sensor.model.is_learned for sensor in self.sensors)

    @property
    def watches_any_change(self) -> bool:
        return any(sensor.model.change for sensor in self.sensors)

    @property
    def row_period_s(self) -> float:
        """The time that a slot stands for, even if the run does not wait for it. It may be 0."""
        return float(self.clock.period or self.clock.unpaced_period or 0)

    @property
    def is_monitor(self) -> bool:
        return self.test.rule == "cusum" and self.trials == 0

    @property
    def starts_without_absent(self) -> bool:
        """A monitor does, unless it races through a recording, which is an experiment."""
        replays = any(sensor.source.kind == "replay" for sensor in self.sensors)
        return self.is_monitor and (bool(self.clock.period) or not replays)

    @property
    def h1_from(self) -> int:
        """The first slot in which synthetic sources draw from h1."""
        return self.test.change_at or (1 if self.truth == "h1" else limits.ENDLESS)
