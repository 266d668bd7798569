"""All that is worked out before a run starts. The coordinator runs it, and the store keeps it."""

import zlib

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dsprt.inputs.scenario import Scenario, SourceSpec
from dsprt.limits import ENDLESS
from dsprt.network import Graph
from dsprt.network.faults.fault import Fault
from dsprt.pipeline.schemes import SCHEMES, Facts, Wiring
from dsprt.pipeline.sensing.conversion import LEAST_BOUND


class Tracing(Struct, frozen=True):
    """Per-slot statistics are kept for this many slots of this many trials."""

    trials: int
    slots: int

    def covers(self, trial: int, slot: int) -> bool:
        return trial <= self.trials and slot <= self.slots


LEAST_HOLD = 10
DEFAULT_STORE_MB = 100
TRACE_NONE = Tracing(0, 0)
TRACE_FIRST = Tracing(3, 1000)
TRACE_ALL = Tracing(ENDLESS, ENDLESS)


class Plan(Struct, frozen=True, kw_only=True):
    scenario: Scenario
    graph: Graph
    links: Graph
    """The links that the scheme uses."""
    weights: list[float]
    method: str
    """Where the thresholds come from."""
    a: list[float | None]
    """None for cusum, which has no lower threshold."""
    b: list[float]
    faults: list[Fault]
    rows: int | None
    tracing: Tracing
    notes: list[str]
    llr_bound: float = LEAST_BOUND
    lone_weights: list[float] = []
    seeding_rounds: int = 0
    stale_slots: int = 0
    skews: list[float] = []
    """See `Wiring` for these four."""
    plugins: dict[str, str] = {}
    """The digest of each plug-in, by its name."""
    plugin_facts: Facts | None = None
    """Those of a scheme that is a plug-in, so that a stored run can be read without its code."""
    hold: int = LEAST_HOLD
    """An incident clears after this many slots without an alarm."""

    @property
    def scheme_facts(self) -> Facts:
        return self.plugin_facts or SCHEMES[self.scenario.test.scheme].facts

    @property
    def has_ideal_sensors(self) -> bool:
        """Whether every reading is drawn from its node's own model, and left as it is."""
        is_plain = all(self.scenario.sensor(name).source == SourceSpec() for name in self.graph.ids)
        return is_plain and not any(fault.alters_readings for fault in self.faults)

    @property
    def store_limit_bytes(self) -> int | None:
        """Only a run without an end has one. An experiment keeps everything."""
        if self.scenario.trials or self.rows is not None:
            return None
        return int(1e6 * (self.scenario.max_store_mb or DEFAULT_STORE_MB))

    def wiring(self) -> Wiring:
        return Wiring(
            self.links,
            np.array(self.weights),
            self.scenario.test.q,
            np.array(self.lone_weights) if self.lone_weights else None,
            self.seeding_rounds,
            self.stale_slots,
            np.array(self.skews) if self.skews else None,
        )

    def digest(self) -> str:
        """Names the experiment, so that a restarted daemon cannot resume another."""
        traces = [fault for fault in self.faults if fault.trace]
        graph = replace(self.graph, points=[])
        parts = (self.scenario, graph, *([self.plugins] if self.plugins else []), *traces)
        content = msgspec.json.encode(parts, order="sorted")
        return f"{zlib.crc32(content):08x}{zlib.adler32(content):08x}"
