"""A scenario with its files read and its names looked up: what every command starts from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from msgspec import structs

from dsprt.common.arrays import Floats
from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import Scenario
from dsprt.limits import ENDLESS
from dsprt.network import Graph
from dsprt.network.faults.fault import Fault, has_corruption, movement_in
from dsprt.network.geometric import Movement
from dsprt.pipeline.models import Hypotheses, TwoLaws
from dsprt.pipeline.models.autoregression import Autoregression
from dsprt.pipeline.pacing import deadline_s
from dsprt.pipeline.schemes import SchemeDefinition, SteppedNetwork, Wiring
from dsprt.pipeline.schemes.lagged import LaggedTotals

_SUMS_IN_A_DRAW = 30
"""How many totals NumPy adds up in the time that it takes to simulate one reading."""


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    graph: Graph
    scheme: SchemeDefinition
    wiring: Wiring
    models: list[Hypotheses]
    drawn_from: list[Hypotheses | None]
    """What each synthetic source draws from."""
    faults: list[Fault]
    rows: int | None = None
    """The length of the shortest recording, if any node replays one."""
    notes: list[str] = field(default_factory=list)
    plugins: Plugins = field(default_factory=Plugins)
    false_llrs: Floats | None = None
    """In a worst case: what each node takes each sensor to add in each slot, beyond the truth."""

    @property
    def tolerate(self) -> int:
        return self.scenario.test.tolerate or 0

    @cached_property
    def lags(self) -> Floats:
        """Only for a scheme that has them: see `SchemeDefinition`."""
        assert self.scheme.lags
        return self.scheme.lags(self.wiring)

    @property
    def has_laws(self) -> bool:
        """Whether every model can be drawn from, which predictions and calibration need."""
        return all(model.has_law for model in self.models)

    @property
    def laws(self) -> list[TwoLaws]:
        """The models, if all are built in and have no memory. Otherwise it is empty."""
        laws = [model for model in self.models if isinstance(model, TwoLaws)]
        return laws if len(laws) == len(self.models) else []

    @cached_property
    def fault_free(self) -> Callable[[int], SteppedNetwork] | None:
        """The scheme's fastest form, for a network without faults."""
        if self.tolerate:
            return partial(LaggedTotals, self.lags)
        accelerator = self.scheme.accelerator
        return accelerator.fault_free(self.wiring) if accelerator else None

    @property
    def is_interpreted(self) -> bool:
        """Whether simulating it keeps Python busy, and not NumPy."""
        return not self.scheme.accelerator

    @property
    def is_node_by_node(self) -> bool:
        """Whether it takes an object for each node in each trial, which is slowest by far."""
        return self.is_interpreted and not self.scheme.on_arrays

    @property
    def has_network_faults(self) -> bool:
        return not all(fault.alters_readings for fault in self.faults)

    @property
    def movement(self) -> Movement | None:
        return movement_in(self.faults)

    @property
    def slot_cost(self) -> int:
        """The work of simulating one slot of one trial, in numbers that NumPy handles."""
        cost = self.scheme.cost(self.wiring.links, self.has_network_faults)
        cost += (self._message_parts - 1) * 2 * len(self.wiring.links.edges)
        cost += sum(model.cost - 1 for model in self.models)
        size = len(self.graph)
        cost += size**2 // _SUMS_IN_A_DRAW if self.slots_remembered > 1 else 0
        return max(cost, size**2) if self.tolerate else cost

    @cached_property
    def slots_remembered(self) -> int:
        """For how many slots the simulator keeps each sensor's totals, for nodes that lag."""
        if self.has_network_faults or not self.scheme.lags:
            return 1
        return 1 + int(self.lags[np.isfinite(self.lags)].max())

    @cached_property
    def _message_parts(self) -> int:
        """How many arrays a message of an ArrayScheme holds. For other schemes, it is 1."""
        if not self.scheme.on_arrays:
            return 1
        ensemble = self.scheme.on_arrays(self.wiring, 0, np.ones(1, np.int64))
        size = len(self.graph)
        ensemble.add(np.zeros((size, 1)), 1, np.ones(size, dtype=bool))
        return len(ensemble.payloads()[0])

    def with_faults(self, planned: Iterable[Fault]) -> Experiment:
        return replace(self, faults=list(planned))

    def at_telling_times(self) -> list[Experiment]:
        """Copies on links that stay as a trace has them at one time. Without one, it is itself."""
        traces = [fault.trace for fault in self.faults if fault.trace and fault.trace.span_ms]
        if not traces:
            return [self]
        copies: list[Experiment] = []
        for time_ms in sorted({time for trace in traces for time in trace.telling_times_ms()}):
            held = [
                structs.replace(fault, trace=fault.trace.held_at(time_ms)) if fault.trace else fault
                for fault in self.faults
            ]
            if all(held != copy.faults for copy in copies):
                copies.append(self.with_faults(held))
        return copies

    def with_loss_only(self) -> Experiment:
        return self.with_faults(f for f in self.faults if f.kind == "loss" and f.rate > 0)

    def with_effective_faults(self) -> Experiment:
        """The faults that calibration allows for: those that can keep a message from a node."""
        delays_s = sum(fault.longest_s for fault in self.faults)
        can_be_late = delays_s > deadline_s(float(self.scenario.clock.period), self.wiring.q, 1, 1)
        return self.with_faults(
            fault
            for fault in self.faults
            if fault.kind not in ("duplicate", "corrupt")
            and fault.rate > 0
            and (fault.kind != "delay" or can_be_late)
            and (fault.stops_nodes or fault.covers(*self.wiring.links.arcs).any())
        )

    @property
    def has_only_loss(self) -> bool:
        """Whether no other kind of fault can move its decisions."""
        kinds = {fault.kind for fault in self.with_effective_faults().faults}
        return kinds <= {"loss"} and not has_corruption(self.faults)

    def with_max_slots(self, slots: int) -> Experiment:
        test = structs.replace(self.scenario.test, max_slots=slots)
        return replace(self, scenario=structs.replace(self.scenario, test=test))

    def with_thresholds(self, a: Floats, b: Floats) -> Experiment:
        """A node that hears nobody runs a test of its own, which needs Wald's thresholds.

        Where calibrated ones are lower than those, its own LLRs count for that much less.
        """
        if self.wiring.lone_weights is None:
            return self
        test = self.scenario.test
        shares = np.minimum(a / -math.log(test.beta), b / -math.log(test.alpha))
        if test.rule == "cusum":
            shares = b / math.log(test.arl)
        return replace(self, wiring=replace(self.wiring, lone_weights=shares.clip(max=1)))

    def without_tolerance(self) -> Experiment:
        test = structs.replace(self.scenario.test, tolerate=0)
        return replace(self, scenario=structs.replace(self.scenario, test=test))

    def unweighted(self) -> Experiment:
        return replace(self, models=[model.unweighted() for model in self.models])

    def on_residuals(self) -> Experiment:
        """An experiment without memory that has the same error rates, or else this one.

        With model.ar, the LLRs are those of independent residuals, after a few slots of silence.
        That only delays a trial, if all sensors are silent as long and no fault comes or goes.
        """
        models = [model for model in self.models if isinstance(model, Autoregression)]
        orders = {len(model.ar) for model in models}
        is_steady = all(
            f.first == 1 and f.last >= ENDLESS for f in self.with_effective_faults().faults
        )
        is_steady &= not (self.movement and self.movement.speed)
        if len(models) < len(self.models) or len(orders) > 1 or not is_steady:
            return self
        later = self.with_max_slots(max(1, self.scenario.test.max_slots - orders.pop()))
        residuals: list[Hypotheses] = [
            replace(model.residual, weight=model.weight) for model in models
        ]
        return replace(later, models=residuals)

    def mirrored(self) -> Experiment:
        return replace(self, models=[model.mirrored() for model in self.laws])
