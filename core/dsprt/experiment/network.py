"""A scenario's [network]: every link that can ever exist, and when each of them delivers.

That a direction is away, or loses a message as a trace says, is a `Fault` like any other. So live
nodes, the simulator and calibration need no other way to know of it.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from dsprt.common.arrays import Floats, Ints
from dsprt.common.plurals import counted, named
from dsprt.errors import InputError
from dsprt.inputs.graphs.generators import geometric_of, radius_advice
from dsprt.inputs.graphs.loading import load_graph
from dsprt.inputs.graphs.trace_file import TraceRows, read_trace
from dsprt.inputs.scenario import Scenario
from dsprt.network import Graph
from dsprt.network.faults.fault import Fault, movement_in
from dsprt.network.geometric import Movement, connected_share
from dsprt.network.graph import arc_number
from dsprt.network.trace import MAX_SPAN_MS, Trace, pack
from dsprt.pipeline.schemes import SchemeDefinition

_PILOT_DRAWS, _LEAST_CONNECTED_SHARE = 400, 0.02
"""Each trial's points are drawn until they are connected, unless that takes over 50 draws."""
_FEW_TIMES = 10
"""In a trace with no more times than this, users will miss the last one."""
_SOME_LOSS = 0.5
"""The `rate` of a loss that has no one rate. It only says that some messages arrive."""


@dataclass
class LoadedNetwork:
    graph: Graph
    notes: list[str]
    faults: list[Fault] = field(default_factory=list)

    @property
    def movement(self) -> Movement | None:
        return movement_in(self.faults)


def load_network(scenario: Scenario) -> LoadedNetwork:
    """Raises InputError."""
    network = scenario.network
    graph, notes = load_graph(network)
    if network.trace:
        faults = _measured(Path(network.trace), scenario, notes)
    elif network.speed is not UNSET:
        faults = [_moving(str(network.topology), network.speed, notes)]
    else:
        faults = []
    return LoadedNetwork(graph, notes, faults)


def used_by(scheme: SchemeDefinition, network: LoadedNetwork, name: str) -> LoadedNetwork:
    """The links that a scheme uses, with their faults. Raises InputError if it cannot serve."""
    graph, notes = network.graph, []
    if scheme.ignores_graph:
        if network.faults or graph.one_way:
            notes.append(
                f"{name} links every pair of nodes perfectly, so it ignores network.trace, "
                "network.directed and network.speed."
            )
        return LoadedNetwork(scheme.links(graph), notes)
    if network.movement and scheme.needs_fixed_graph:
        raise InputError(
            f"Scheme {name} cannot follow a graph that changes, as with network.speed. Use "
            'test.scheme = "sd".'
        )
    if graph.one_way and scheme.needs_two_way:
        notes.append(f"{name} leaves out {counted(len(graph.one_way), 'one-way link')}.")
        graph = graph.without_one_way()
        parts = graph.parts()
        if len(parts) > 1:
            apart = named("node", [graph.ids[node] for part in parts[1:] for node in part])
            raise InputError(
                f"Scheme {name} needs links that work both ways, but those do not reach "
                f'{apart}. Use test.scheme = "sd", or the ratio consensus in examples/ratio.'
            )
    links = scheme.links(graph)
    one_way = [Fault("loss", rate=_SOME_LOSS, one_way=links.one_way)] if links.one_way else []
    return LoadedNetwork(links, notes, network.faults + one_way)


def _moving(topology: str, speed: float, notes: list[str]) -> Fault:
    movement = replace(geometric_of(topology), speed=speed)
    if connected_share(movement, _PILOT_DRAWS) < _LEAST_CONNECTED_SHARE:
        if not speed:
            raise InputError(
                f"{topology} is too seldom connected to draw anew for each trial. "
                + radius_advice(movement.size)
            )
        movement = replace(movement, starts_connected=False)
        notes.append(f"{topology} is seldom connected, so its trials start in several parts.")
    return Fault("loss", rate=_SOME_LOSS, movement=movement)


def _measured(path: Path, scenario: Scenario, notes: list[str]) -> list[Fault]:
    rows = read_trace(path)
    if not np.ptp(rows.times_s) < MAX_SPAN_MS / 1000:
        raise InputError(f"{path}: its times span more than the limit, 300 years.")
    times_ms = np.rint((rows.times_s - rows.times_s.min()) * 1000).astype(np.int64)
    arcs, changes_ms, shares, delays_s = _over_channels(rows, times_ms)
    repeats = _repeats(rows, times_ms)
    if repeats:
        rows_repeat = counted(repeats, "row repeats", "rows repeat")
        notes.append(
            f"{path.name}: {rows_repeat} the direction, channel and time of another. "
            "The last one counts."
        )
    span_ms, period_s = int(times_ms.max()), scenario.row_period_s
    is_kept = np.ones(len(arcs), dtype=bool)
    if scenario.is_monitor and span_ms and not period_s:
        notes.append(f"Without clock.period, a monitor stays at the start of {path.name}.")
        is_kept, span_ms = changes_ms == 0, 0
    elif span_ms and not period_s and len(np.unique(times_ms)) <= _FEW_TIMES:
        notes.append(
            f"Without clock.period, no trial gets to the last time in {path.name}. To give its "
            "rows a share of the trials, repeat one of them at a later time."
        )

    def trace_of(values: Floats) -> Trace:
        packed = pack(arcs[is_kept], changes_ms[is_kept], values[is_kept])
        return Trace(packed, span_ms, period_s, scenario.is_monitor)

    faults = [Fault("loss", rate=_SOME_LOSS, trace=trace_of(1 - shares))]
    if delays_s.any() and scenario.clock.period:
        faults.append(Fault("delay", trace=trace_of(delays_s)))
    elif delays_s.any():
        notes.append(f"Without clock.period, the delays in {path.name} have no effect.")
    return faults


def _repeats(rows: TraceRows, times_ms: Ints) -> int:
    table = np.array([rows.senders, rows.receivers, rows.channels, times_ms])
    table = table[:, np.lexsort(table)]
    return int((table[:, 1:] == table[:, :-1]).all(axis=0).sum())


def _over_channels(rows: TraceRows, times_ms: Ints) -> tuple[Ints, Ints, Floats, Floats]:
    """For each row, sorted: its arc and time, and the arc's share and delay from then on.

    The share is the mean over all channels. The delay is that of the messages that arrive.
    """
    arcs = arc_number(rows.senders, rows.receivers)
    order = np.lexsort((times_ms, rows.channels, arcs))
    arcs, channels, times_ms = arcs[order], rows.channels[order], times_ms[order]
    is_first = np.append(True, (arcs[1:] != arcs[:-1]) | (channels[1:] != channels[:-1]))
    is_first_time = times_ms == times_ms[is_first][is_first.cumsum() - 1]
    times_ms = np.where(is_first_time, 0, times_ms)
    shares, delays_s = rows.shares[order], rows.delays_s[order]
    terms = np.array([shares, shares * ~np.isnan(delays_s), shares * np.nan_to_num(delays_s)])
    steps = terms - np.roll(terms, 1, axis=1) * ~is_first

    order = np.lexsort((times_ms, arcs))
    arcs, times_ms = arcs[order], times_ms[order]
    by_arc = np.split(steps[:, order], np.flatnonzero(np.diff(arcs)) + 1, axis=1)
    arriving, timed, delay_sums_s = np.hstack([own.cumsum(axis=1) for own in by_arc]).round(12)
    mean_delays_s = np.divide(delay_sums_s, timed, out=np.zeros(len(arcs)), where=timed > 1e-9)
    return arcs, times_ms, (arriving / (channels.max() + 1)).clip(0, 1), mean_delays_s.clip(0)
