"""What the live page shows, built from the status messages that the nodes send to the sink."""

import statistics
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from dsprt.experiment.plan import Plan
from dsprt.health.spells import describe
from dsprt.results.summary import Summary
from dsprt.wire.control import LiveUpdate
from dsprt.wire.records import LinkCounters
from dsprt_coordinator.sink.machine import Sink
from dsprt_lab.results.wording import duration, headline, number, rate
from dsprt_lab.web.layout import is_ring, positions

_PATH_SLOTS = 200
_WINDOW_S = 2.0
"""A link's health is judged over this long, or over a few slots if they are longer."""
_SILENT_S = 1.5
_ORDERS_SHOWN = 8
_RECOVERIES_SHOWN = 3


@dataclass
class _NodeHistory:
    updates: deque[tuple[float, LiveUpdate]] = field(default_factory=deque)
    path: deque[tuple[int, float]] = field(default_factory=lambda: deque(maxlen=_PATH_SLOTS))


class PageState:
    def __init__(self, plan: Plan, run: int) -> None:
        self._plan, self._run, self._period_s = plan, run, float(plan.scenario.clock.period)
        self._nodes = [_NodeHistory() for _ in plan.graph.ids]

    def setup(self) -> dict[str, Any]:
        plan = self._plan
        return {
            "run": self._run,
            "headline": headline(plan.scenario, len(plan.graph)),
            "ids": plan.graph.ids,
            "links": [sorted(edge) for edge in plan.links.edges],
            "positions": positions(plan.graph),
            "on_circle": is_ring(plan.graph),
            "a": plan.a,
            "b": plan.b,
        }

    def add(self, update: LiveUpdate, now_s: float) -> None:
        seen = self._nodes[update.counters.node]
        last = seen.updates[-1][1] if seen.updates else None
        if not last or (last.trial, last.counters.life) != (update.trial, update.counters.life):
            seen.path.clear()
            seen.path.extend([(0, 0.0)] if not update.recent or update.recent[0][0] == 1 else [])
        if last and last.counters.life != update.counters.life:
            seen.updates.clear()
        seen.path.extend((slot, float(f"{level:.5g}")) for slot, level in update.recent)
        seen.updates.append((now_s, update))
        oldest_s = now_s - max(_WINDOW_S, 4 * self._period_s)
        while seen.updates[0][0] < oldest_s or len(seen.updates) > 200:
            seen.updates.popleft()

    def state(self, sink: Sink, summary: Summary | None, now_s: float) -> dict[str, Any]:
        links = [self._link(one, other) for one, other in self._plan.links.edges]
        latencies = [link["latency_s"] for link in links if link["latency_s"]]
        usual_s = statistics.median(latencies) if latencies else None
        for link in links:
            if not link["health"] and usual_s and (link["latency_s"] or 0) > 3 * usual_s + 0.003:
                link["health"] = "slow"
        trial = max((seen.updates[-1][1].trial for seen in self._nodes if seen.updates), default=1)
        slot = max((seen.path[-1][0] for seen in self._nodes if seen.path), default=0)
        total = f" of {self._plan.scenario.trials:,}" if self._plan.scenario.trials else ""
        place = f"Trial {trial:,}{total}, slot {slot:,}"
        troubles = summary.sensor_troubles if summary else []
        ongoing = [spell for spell in troubles if spell.until_slot is None]
        ended = [spell for spell in troubles if spell.until_slot is not None]
        faulty = {spell.id for spell in ongoing}
        return {
            "run": self._run,
            "troubles": [
                (describe(spell), spell.until_slot is None)
                for spell in ongoing + ended[: -_RECOVERIES_SHOWN - 1 : -1]
            ],
            "faulty": [name in faulty for name in self._plan.graph.ids],
            "ended": bool(sink.end),
            "place": f"The run has ended: {sink.end.status}" if sink.end else place,
            "tiles": _tiles(summary, usual_s),
            "nodes": [self._node(seen, now_s, bool(sink.end)) for seen in self._nodes],
            "links": links,
            "orders": [
                order.describe(self._plan.graph.ids) for order in sink.orders[-_ORDERS_SHOWN:]
            ],
        }

    def _node(self, seen: _NodeHistory, now_s: float, ended: bool) -> dict[str, Any]:
        if not seen.updates:
            return {"state": "testing", "path": [], "details": "Not heard from yet."}
        heard_s, update = seen.updates[-1]
        counters = update.counters
        details = (
            f"{duration(counters.slot_time_sum_s / max(1, counters.slots))} a slot, "
            f"{counters.deadline_misses:,} deadline misses, "
            f"{counters.missing_samples:,} missing samples"
        )
        state = "silent" if now_s - heard_s > _SILENT_S and not ended else update.state
        return {"state": state, "path": list(seen.path), "details": details}

    def _link(self, one: int, other: int) -> dict[str, Any]:
        expected = heard = trips = 0
        trip_s, given_up = 0.0, False
        for end, neighbour in ((one, other), (other, one)):
            if updates := self._nodes[end].updates:
                old, new = (_counters(updates[index][1], neighbour) for index in (0, -1))
                expected += new.expected - old.expected
                heard += new.heard - old.heard
                trips += new.round_trips - old.round_trips
                trip_s += new.round_trip_sum_s - old.round_trip_sum_s
                given_up |= neighbour in updates[-1][1].given_up
        loss = 1 - heard / expected if expected else 0.0
        latency_s = trip_s / trips / 2 if trips else None
        return {
            "health": "down" if given_up or loss > 0.99 else "lossy" if loss > 0.02 else "",
            "latency_s": latency_s,
            "details": f"{loss:.0%} lost or late, latency {duration(latency_s)}",
        }


def _counters(update: LiveUpdate, neighbour: int) -> LinkCounters:
    ends = update.counters.links
    return next((end for end in ends if end.neighbour == neighbour), LinkCounters(neighbour))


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
