"""A monitor's node watches its own sensor while it cannot join a run.

It is then a network of one, with its own scenario's model and Wald's threshold. That is slower to
see a weak change, but it is never blind.
"""

import math
from collections import deque

import numpy as np

from dsprt.common.plurals import counted
from dsprt.experiment.plan import TRACE_NONE
from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import ModelSpec, Scenario
from dsprt.limits import ENDLESS
from dsprt.outputs.incidents.hold import guessed_delay, hold_for, learned_hold
from dsprt.outputs.incidents.joining import iso_time
from dsprt.outputs.wire.control import INCIDENTS_REVISION, NO_SINK, Assignment, Roster, Tick
from dsprt.outputs.wire.records import Event, NodeIncident
from dsprt.pipeline.models.learned import Learned
from dsprt_node.machine.participant import Participant

SILENT_COORDINATOR_S = 10.0
LONGEST_WAIT_S = 30.0
"""A node begins after so much silence, or after this long with a coordinator that only answers."""
_UNPACED_PERIOD_S = 0.1
"""Alone, nothing else would pace a node whose scenario has no clock.period."""
_PROBLEMS_KEPT = 20
"""The latest so many warnings are passed on to the run that it joins."""


def lone_assignment(scenario: Scenario, name: str, plugins: Plugins) -> Assignment | None:
    """None unless the node's own scenario is a monitor. A recording is left for the run."""
    sensor = scenario.sensor(name)
    test = scenario.test
    period_s = float(scenario.clock.period)
    if not scenario.is_monitor or sensor.source.kind == "replay":
        return None
    if not (period_s or sensor.source.is_real):
        return None
    b = math.log(test.arl)
    if not isinstance(test.thresholds, str):  # A user who has asked for more evidence gets that.
        b = max(b, float(np.max(test.thresholds[1])))
    hold = _default_hold(scenario, sensor.model, plugins, b)
    return Assignment(
        run=0,
        experiment="",
        node=0,
        life=0,
        size=1,
        neighbours=[],
        scheme="sd",
        q=1,
        rule="cusum",
        monitor=True,
        a=None,
        b=b,
        model=sensor.model,
        drawn_with={} if sensor.source.is_real else sensor.source.params,
        seed=scenario.seed,
        h1_from=scenario.h1_from,
        period_s=period_s or _UNPACED_PERIOD_S,
        patience_s=float(scenario.clock.patience),
        faults=[],
        tracing=TRACE_NONE,
        valid=sensor.source.valid,
        hold=test.hold or hold,
        arl=test.arl,
        ids=[name],
    )


def _default_hold(scenario: Scenario, spec: ModelSpec, plugins: Plugins, b: float) -> int:
    """As a network's, but the detection delay is that of this sensor alone."""
    model = plugins.hypotheses(spec, float(scenario.clock.period))
    if isinstance(model, Learned):
        return learned_hold(model.pace.step, scenario)
    if model.has_law and not spec.change:
        delay = b / max(model.divergence(1) * model.weight, 1e-9)
    else:
        delay = guessed_delay(b, model.weight, scenario)
    return hold_for(delay, scenario)


class LoneWatch:
    def __init__(self, participant: Participant, now_s: float) -> None:
        self.participant, self._began_s = participant, now_s
        self._incidents = 0
        self._latest = NodeIncident(0, 0, 0, None, 0, None, None, [])
        self._problems: deque[str] = deque(maxlen=_PROBLEMS_KEPT)
        # With this revision the node records its incidents, which `advance` counts.
        roster = Roster(peers=[], sink=NO_SINK, sink_revision=INCIDENTS_REVISION)
        participant.on_roster(roster, now_s)
        participant.on_tick(Tick(trial=1, limit=ENDLESS, granted=ENDLESS, opened_s=0.0), now_s)

    def advance(self, now_s: float) -> float:
        """Returns when to be called again."""
        wake_s = self.participant.advance(now_s)
        for record in self.participant.recorder.outbox.take_all():
            if isinstance(record, NodeIncident) and record.raised != self._latest.raised:
                self._incidents += 1
                self._latest = record
            elif isinstance(record, Event) and record.kind == "warning":
                self._problems.append(record.text)
        return wake_s

    def hand_over(self, joined: Participant, name: str, now_s: float) -> None:
        """Tell the run what happened meanwhile, since there was no sink to store it."""
        text = f"Node {name} watched alone for {now_s - self._began_s:,.0f} s before it joined."
        if self._incidents:
            time = iso_time(self._latest.raised_at) if self._latest.raised_at else None
            text += f" It raised {counted(self._incidents, 'incident')}, which the store lacks."
            if time:
                text += f" The last began at {time}."
        joined.recorder.log_event("warning" if self._incidents else "note", text, now_s)
        for problem in self._problems:
            joined.recorder.log_event("warning", f"While it watched alone: {problem}", now_s)
