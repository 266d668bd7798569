"""What the live page shows, built from the updates that the nodes send to the sink."""

import statistics
from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import Any

from dsprt.common.plurals import counted
from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario import Sensor
from dsprt.network.faults.fault import movement_in
from dsprt.network.geometric import Points
from dsprt.outputs.health.spells import describe
from dsprt.outputs.results.summary import Summary
from dsprt.outputs.wire.control import LiveUpdate
from dsprt.pipeline.sensing.limits import NO_LIMIT
from dsprt_coordinator.sink.machine import Sink
from dsprt_lab.figures.layout import is_ring, on_screen, positions
from dsprt_lab.results.wording import duration, headline, number, rate
from dsprt_lab.status import wording
from dsprt_lab.status.assessment import status_of
from dsprt_lab.status.counters import RecentCounters
from dsprt_lab.status.schema import NetworkStatus, NodeStatus
from dsprt_lab.status.stored import StoredStatus

_PATH_SLOTS = 200
_SILENT_S = 1.5
_LOSSY = 0.02
"""The page marks a link that loses this share, long before `status` calls it a problem."""
_ORDERS_SHOWN = _INCIDENTS_SHOWN = 8


@dataclass
class _NodeHistory:
    update: LiveUpdate | None = None
    heard_s: float = -inf
    path: deque[tuple[int, float]] = field(default_factory=lambda: deque(maxlen=_PATH_SLOTS))


class PageState:
    def __init__(self, plan: Plan, run: int, counters: RecentCounters) -> None:
        self._plan, self._run = plan, run
        self._period_s = float(plan.scenario.clock.period)
        self._counters = counters
        self._movement = movement_in(plan.faults)
        self._nodes = [_NodeHistory() for _ in plan.graph.ids]

    def setup(self) -> dict[str, Any]:
        plan = self._plan
        return {
            "run": self._run,
            "headline": headline(plan.scenario, len(plan.graph)),
            "ids": plan.graph.ids,
            "links": [sorted(edge) for edge in plan.links.edges],
            "one_way": plan.links.one_way,
            "usual_links": len(plan.links.edges) * self._share_in_range(),
            "positions": positions(plan.graph),
            "on_circle": is_ring(plan.graph) and not self._movement,
            "monitor": plan.scenario.is_monitor,
            "period_s": self._period_s,
            "sensors": [_sensor_setup(plan.scenario.sensor(name)) for name in plan.graph.ids],
            "a": plan.a,
            "b": plan.b,
        }

    def add(self, update: LiveUpdate, now_s: float) -> None:
        seen = self._nodes[update.counters.node]
        last = seen.update
        seen.update, seen.heard_s = update, now_s
        if not last or (last.trial, last.counters.life) != (update.trial, update.counters.life):
            seen.path.clear()
            if not update.recent or update.recent[0][0] == 1:
                seen.path.append((0, 0.0))
        seen.path.extend((slot, float(f"{level:.5g}")) for slot, level in update.recent)

    def is_current(self, sink: Sink, asked_s: float, now_s: float) -> bool:
        """Whether every node that is there has sent an update just now, and after `asked_s`."""
        there = (node for node, heard_s in sink.heard_s.items() if now_s - heard_s < _SILENT_S)
        since_s = max(asked_s, now_s - _SILENT_S)
        return all(self._nodes[node].heard_s > since_s for node in there)

    def state(
        self, sink: Sink, summary: Summary | None, stored: StoredStatus, now_s: float
    ) -> dict[str, Any]:
        plan = self._plan
        links = [self._link(one, other, now_s) for one, other in plan.links.edges]
        latencies = [link["latency_s"] for link in links if link["latency_s"]]
        usual_s = statistics.median(latencies) if latencies else None
        for link in links:
            if not link["health"] and usual_s and (link["latency_s"] or 0) > 3 * usual_s + 0.003:
                link["health"] = "slow"
        trial = max((seen.update.trial for seen in self._nodes if seen.update), default=1)
        slot = max((seen.path[-1][0] for seen in self._nodes if seen.path), default=0)
        total = f" of {plan.scenario.trials:,}" if plan.scenario.trials else ""
        place = (
            f"Slot {slot:,}"
            if plan.scenario.is_monitor
            else f"Trial {trial:,}{total}, slot {slot:,}"
        )
        faulty = {spell.id for spell in stored.troubles if spell.until_slot is None}
        state: dict[str, Any] = {
            "run": self._run,
            "troubles": [(describe(spell), spell.until_slot is None) for spell in stored.troubles],
            "faulty": [name in faulty for name in plan.graph.ids],
            "ended": bool(sink.end),
            "place": f"The run has ended: {sink.end.status}" if sink.end else place,
            "tiles": _tiles(summary, usual_s),
            "nodes": [self._node(seen, now_s, bool(sink.end)) for seen in self._nodes],
            "links": links,
            "orders": [order.describe(plan.graph.ids) for order in sink.orders[-_ORDERS_SHOWN:]],
        }
        self._add_places(state, trial)
        if plan.scenario.is_monitor:
            status = status_of(sink, self._counters, stored, now_s)
            state["monitor"] = self._monitor(status)
            state["tiles"] = _monitor_tiles(status, usual_s)
        return state

    def _share_in_range(self) -> float:
        return min(1.0, 3 * self._movement.radius**2) if self._movement else 1.0

    def _add_places(self, state: dict[str, Any], trial: int) -> None:
        """Moving nodes stand where they are in the latest slot, which also says who is in range."""
        if not self._movement:
            return
        paths = (seen.path for seen in self._nodes if seen.update and seen.update.trial == trial)
        slot = max([1, *(path[-1][0] for path in paths if path)])
        points = Points(self._movement, self._plan.scenario.seed, [trial])
        state["positions"] = on_screen(points.at(slot)[..., 0])
        near = points.in_range(slot)
        for link, edge in zip(state["links"], self._plan.links.edges, strict=True):
            if not near[edge][0]:
                link["health"] = "absent"
            elif link["health"] == "absent":
                link["health"] = ""

    def _monitor(self, status: NetworkStatus) -> dict[str, Any]:
        incidents = wording.incident_rows(
            status.incidents, self._period_s, status.earlier_incidents
        )[:_INCIDENTS_SHOWN]
        is_stored_incident = status.state == "incident" and status.since
        return banner(status) | {
            "sensors": [wording.SENSOR_HEADINGS, *wording.sensor_rows(status.nodes)],
            "incidents": [wording.INCIDENT_HEADINGS, *incidents],
            "alarmed": status.incidents[-1].nodes if is_stored_incident else [],
            "culprits": status.incidents[-1].sensors if is_stored_incident else [],
            "cards": [_card(node) for node in status.nodes],
            "remarks": wording.remarks(status),
        }

    def _node(self, seen: _NodeHistory, now_s: float, ended: bool) -> dict[str, Any]:
        update = seen.update
        if not update:
            return {"state": "testing", "path": [], "details": "Not heard from yet."}
        counters = update.counters
        details = (
            f"{duration(counters.slot_time_sum_s / max(1, counters.slots))} a slot, "
            f"{counted(counters.deadline_misses, 'deadline miss', 'deadline misses')}, "
            f"{counted(counters.missing_samples, 'missing sample')}"
        )
        state = "silent" if now_s - seen.heard_s > _SILENT_S and not ended else update.state
        return {"state": state, "path": list(seen.path), "details": details}

    def _link(self, one: int, other: int, now_s: float) -> dict[str, Any]:
        traffic = self._counters.traffic(one, other, self._counters.short_s, now_s)
        health = ""
        if traffic.is_down:
            health = "down"
        elif traffic.is_away:
            health = "absent"
        elif traffic.loss > _LOSSY:
            health = "lossy"
        details = f"{traffic.loss:.0%} lost or late, latency {duration(traffic.latency_s)}"
        if traffic.away:
            share = traffic.away / (traffic.away + traffic.expected)
            details = f"{share:.0%} away by plan. Of the rest, {details}"
        return {"health": health, "latency_s": traffic.latency_s, "details": details}


def _sensor_setup(sensor: Sensor) -> dict[str, Any]:
    limits = [limit for limit in sensor.model.limits or () if abs(limit) < NO_LIMIT]
    return {"unit": sensor.source.unit, "limits": limits, "learns": sensor.model.is_learned}


def _card(node: NodeStatus) -> dict[str, Any]:
    learning = f"Learning{wording.learning_until([node])}" if node.learning_slots else ""
    return {"normal": node.normal, "learning": learning, "works": node.sensor_works}


def banner(status: NetworkStatus) -> dict[str, Any]:
    is_blind = status.blind and status.state == "quiet"
    return {
        "state": "blind" if is_blind else status.state,
        "is_muted": bool(status.maintenance_until),
        "is_unwell": bool(status.problems or status.warnings),
        "line": wording.state_line(status),
        "problems": [*wording.further_problems(status), *status.warnings],
    }


def _monitor_tiles(status: NetworkStatus, latency_s: float | None) -> list[tuple[str, str]]:
    working = sum(node.sensor_works for node in status.nodes)
    return [
        ("Sensors working", f"{working} of {len(status.nodes)}"),
        ("Incidents", f"{status.incident_count:,}"),
        ("Link latency", duration(latency_s)),
        ("Deadline misses", f"{sum(node.deadline_misses for node in status.nodes):,}"),
    ]


def _tiles(summary: Summary | None, latency_s: float | None) -> list[tuple[str, str]]:
    counts = summary.decisions if summary else {"h0": 0, "h1": 0}
    slots = summary.mean_stopping_time if summary else None
    decided_s = (summary and summary.mean_decision_latency_s) or None
    return [
        ("Decisions, h0 / h1", f"{counts['h0']:,} / {counts['h1']:,}"),
        ("Error rate", rate(summary.error_rate if summary else None)),
        ("Mean stopping time", f"{number(slots, 1)} slots"),
        ("Decision latency", duration(decided_s)),
        ("Link latency", duration(latency_s)),
        ("Deadline misses", f"{summary.deadline_misses or 0:,}" if summary else "0"),
    ]
