"""A node's part in one run: it follows the ticks from trial to trial."""

from math import inf

from msgspec.structs import replace

from dsprt.errors import PluginError
from dsprt.inputs.plugins import Plugins
from dsprt.limits import ENDLESS
from dsprt.outputs.incidents.tracking import recordable
from dsprt.outputs.wire.codec import MAX_TEXT_CHARS
from dsprt.outputs.wire.control import Assignment, LiveUpdate, MemberStatus, Roster, Tick
from dsprt.outputs.wire.records import Counters, Label, LearnedAtStart, NodeIncident
from dsprt.outputs.wire.reports import Report
from dsprt.outputs.wire.states import ProcessState, StateMachine, Supervision
from dsprt.pipeline.models.base import MAX_READING
from dsprt.pipeline.models.learned import Learned, LearnedModel
from dsprt.pipeline.sensing.conversion import Sensing
from dsprt_node.machine.clock import RunClock
from dsprt_node.machine.exchange import Exchange
from dsprt_node.machine.health import HealthReporter
from dsprt_node.machine.incidents import IncidentReporter, TimeOfDay
from dsprt_node.machine.learning import LearnedMemory, Learning
from dsprt_node.machine.link import NeighbourLink
from dsprt_node.machine.outputs import Outputs, Recorder
from dsprt_node.machine.reading_log import ReadingLog
from dsprt_node.machine.samples import LlrStream, ReadingSource
from dsprt_node.machine.trial import Trial, TrialContext

_COUNTERS_EVERY_S = 1.0
"""How often the node's counters go to the sink."""
_BACKLOG = 500
"""With this many records waiting, the sink is away or behind."""
_COUNTERS_IN_BACKLOG_EVERY_S = 60.0
"""Counters are then recorded more rarely, so that they do not crowd out other records."""


class Participant:
    """Exists from the node's assignment on. It starts a `Trial` for each one that ticks open."""

    def __init__(
        self,
        name: str,
        assignment: Assignment,
        plugins: Plugins,
        source: ReadingSource | None,
        out: Outputs,
        process: StateMachine[ProcessState],
        time_of_day: TimeOfDay,
        memory: LearnedMemory,
    ) -> None:
        self.assignment = assignment
        self._name = name
        self._source = source
        self.clock = RunClock()
        self.recorder = Recorder(assignment, self.clock, out.log)
        definition = plugins.scheme(assignment.scheme, assignment.params)
        self.exchange = Exchange(
            assignment, definition, self.recorder, out.to_neighbours, self._on_silence
        )
        self.recorder.counters.links = [link.counters for link in self.exchange.links]
        model, period_s = assignment.model, assignment.slot_s
        drawn_from = None if source else plugins.drawn_from(model, period_s, assignment.drawn_with)
        hypotheses = plugins.hypotheses(model, period_s)
        relearn = 0
        if isinstance(hypotheses, Learned):
            hypotheses, relearn = memory.resumed(hypotheses, assignment)
        standing = source.stands_s / (period_s or 1.0) if source else 0.0
        sensing = Sensing(hypotheses, drawn_from, assignment.valid, assignment.llr_bound, standing)
        self._readings = ReadingLog(assignment, self.recorder.outbox, self._normal_range)
        samples = LlrStream(
            assignment, sensing, source, self.recorder.count_fault, time_of_day, self._readings
        )
        gap_s = source.gap_s if source else 0.0
        health = HealthReporter(name, assignment, sensing, gap_s, self.recorder.outbox, out.log)
        self._incidents = None
        self._learning = None
        self._normal = hypotheses.normal_range() if assignment.monitor else None
        running = samples.model
        if isinstance(running, LearnedModel):
            self._learning = Learning(running, assignment, memory, relearn, self.warn)
            self.recorder.outbox.add(LearnedAtStart(assignment.node, self._learning.saved().state))
        if assignment.monitor:
            self._incidents = IncidentReporter(
                name, assignment, self.recorder.outbox, out, time_of_day
            )
        self._context = TrialContext(
            name,
            assignment,
            definition,
            samples,
            health,
            self.exchange,
            self.recorder,
            self.clock,
            out.decisions,
            self._incidents,
            self._learning,
        )
        self.tick: Tick | None = None
        self.roster: Roster | None = None
        self.trial: Trial | None = None
        self.ordered_to_crash = self.is_acting = False
        """The shell sets `is_acting` while an action may yet fail. The node's end waits for it."""
        self.failure = ""
        """A plug-in's error, if any. The node then only waits for the coordinator to end the run.
        """
        self._log = out.log
        self._last_order = -1
        self._muted_until_s = 0.0
        self._process = process
        self._supervision = StateMachine(Supervision.FOLLOWING)
        self._counted_s = -inf
        self._last_live_slot = (0, 0)

    def on_tick(self, tick: Tick, now_s: float) -> None:
        old, trial = self.tick, self.trial
        if tick.opened_s is not None:
            self.clock.observe(tick.clock_s, now_s)
        if old and (tick.trial, tick.granted) < (old.trial, old.granted) and not tick.ending:
            return
        self.tick = tick
        self.exchange.announced_trial = tick.trial
        if trial and trial.number < tick.trial:
            trial.close(tick.previous_last if trial.number + 1 == tick.trial else 0)
        elif trial and tick.ending:
            trial.interrupt(now_s)
        elif trial and not trial.is_closed:
            trial.granted = tick.granted
        if self._supervision.current is Supervision.ALONE:
            self._supervision.move_to(Supervision.FOLLOWING)
            self.recorder.log_event("note", f"Node {self._name} has the coordinator back.", now_s)

    def continue_without_coordinator(self, now_s: float) -> None:
        """The coordinator is silent: finish the trial without waiting for its ticks."""
        if (
            self.tick
            and not self.tick.ending
            and self._supervision.current is not Supervision.ALONE
        ):
            self._supervision.move_to(Supervision.ALONE)
            text = f"Node {self._name} lost the coordinator {self._when()}, and went on alone."
            self.recorder.log_event("unplanned", text, now_s)
        if self.trial:
            self.trial.granted = ENDLESS

    def on_roster(self, roster: Roster, now_s: float) -> None:
        is_first = self.roster is None
        self.roster = roster
        self._context.health.on_roster(roster)
        self._readings.on_roster(roster)
        if self._incidents:
            self._incidents.on_roster(roster)
        if roster.muted_until_s is not None:
            self._muted_until_s = roster.muted_until_s
        if self._learning and roster.relearn:
            self._learning.ordered = roster.relearn
        for peer in roster.peers:
            link = self.exchange.by_node.get(peer.node)
            if link and link.switch_to_life(peer.life, now_s) and self.trial:
                self.exchange.restarted.add(link)
        self.exchange.sender.send_beacons(now_s)
        if self.trial:
            self._inject(roster, self.trial)
        for order in roster.injected:
            fault = order.fault
            if order.number > self._last_order and fault.stops_nodes:
                self._last_order = order.number
                # A fault that is in this process's first roster was ordered for the process before
                # it, and must not be applied again.
                if self.assignment.node in fault.nodes and self.trial and not is_first:
                    self.recorder.count_fault(order.number)
                    self.ordered_to_crash |= fault.kind == "crash"
                    self.trial.paused_until = self.trial.slot + 1 + fault.last - fault.first + 1

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        if self.failure:
            if self.tick and self.tick.ending:
                self._finish(now_s)
            return inf
        try:
            return self._advance(now_s)
        except PluginError as error:
            self.fail(error)
            return now_s

    def fail(self, error: PluginError) -> None:
        self.failure = str(error)[:MAX_TEXT_CHARS]
        self._log.append(self.failure)
        self.exchange.awaited.clear()

    def _advance(self, now_s: float) -> float:
        trial, tick = self.trial, self.tick
        wake_s = trial.advance(now_s) if trial else inf
        if tick and (not trial or (trial.is_closed and trial.finished)) and self.roster:
            if tick.ending:
                self._finish(now_s)
            elif tick.granted and (not trial or tick.trial > trial.number):
                self.trial = Trial(self._context, tick, now_s)
                self.trial.paused_until = max(0, trial.paused_until - trial.slot) if trial else 0
                self._inject(self.roster, self.trial)
                wake_s = self.trial.advance(now_s)
        if self._source:
            self._poll_source(self._source, now_s)
        return min(wake_s, self.exchange.sender.release_delayed(now_s))

    def _inject(self, roster: Roster, trial: Trial) -> None:
        self.exchange.sender.inject(roster.injected)
        self._context.samples.inject(roster.injected, trial.number, trial.slot + 1)

    def _poll_source(self, source: ReadingSource, now_s: float) -> None:
        for row, hypothesis in source.take_labels():
            self.recorder.outbox.add(Label(row, self.assignment.node, hypothesis))
        for problem in source.take_problems():
            self.warn(problem, now_s)

    def warn(self, problem: str, now_s: float) -> None:
        text = f"Node {self._name}, at {self.clock.at(now_s):.1f} s: {problem}"
        self.recorder.log_event("warning", text, now_s)

    def do_housekeeping(self, now_s: float) -> None:
        if self.trial and not self.trial.finished:
            self.exchange.give_up_on_silent(now_s)
        self.exchange.sender.send_beacons(now_s)
        warning = self._incidents.take_warning() if self._incidents else ""
        if warning:
            self.warn(warning, now_s)
        has_backlog = len(self.recorder.outbox) >= _BACKLOG
        every_s = _COUNTERS_IN_BACKLOG_EVERY_S if has_backlog else _COUNTERS_EVERY_S
        if now_s - self._counted_s >= every_s and self._process.current is ProcessState.RUNNING:
            self._record_counters(now_s)

    def restart_silence_timers(self, now_s: float) -> None:
        for link in self.exchange.links:
            link.heard_s = now_s

    def _finish(self, now_s: float) -> None:
        if self._process.current is ProcessState.RUNNING:
            self._process.move_to(ProcessState.FINISHING)
            self.record_the_rest(now_s)

    def record_the_rest(self, now_s: float) -> None:
        """This process will run no more slots."""
        self._readings.flush()
        if self._incidents:
            self._incidents.finish()
        self._record_counters(now_s)

    def _record_counters(self, now_s: float) -> None:
        self._counted_s = now_s
        self._context.health.send_windows(len(self.recorder.outbox) >= _BACKLOG)
        self.recorder.outbox.add(replace(self._counters(now_s)))

    def _counters(self, now_s: float) -> Counters:
        counters = self.recorder.stamped_counters(now_s)
        counters.given_up = [link.node for link in self.exchange.links if link.given_up]
        counters.in_incident = bool(self.incident)
        counters.is_muted = self.is_muted(now_s)
        counters.normal = self._normal_range()
        counters.slots_to_learn = self._learning.slots_to_learn if self._learning else None
        source = self._source
        if source:
            counters.source_fails, counters.source_is_stale = source.is_failing, source.is_stale
            counters.source_age_s = source.age_s
        trial = self.trial
        if trial:
            counters.slot = trial.slot
            levels = trial.decider.recent
            if levels:
                counters.level = recordable(levels[-1][1])
            slot, reading = trial.latest_reading
            if slot:
                counters.reading_slot = slot
                counters.reading = recordable(reading)
        return counters

    def _normal_range(self, before_change: bool = False) -> tuple[float, float] | None:
        normal = self._learning.normal_range() if self._learning else self._normal
        if before_change and self._learning:
            normal = self._learning.quiet_range or normal
        return normal and (max(normal[0], -MAX_READING), min(normal[1], MAX_READING))

    def is_muted(self, now_s: float) -> bool:
        return bool(self._muted_until_s) and self.clock.at(now_s) < self._muted_until_s

    @property
    def is_done(self) -> bool:
        """Whether the node has made its last record, and the sink has stored them all."""
        is_waiting = self.recorder.outbox or self.is_acting
        return self._process.current is not ProcessState.RUNNING and not is_waiting

    @property
    def incident(self) -> NodeIncident | None:
        """The one that is open."""
        return self._incidents.tracker.ongoing if self._incidents else None

    @property
    def is_watched(self) -> bool:
        return bool(self.roster and self.roster.watched)

    @property
    def is_stuck(self) -> bool:
        return self.recorder.outbox.is_stuck and not self.assignment.period_s

    @property
    def is_idle(self) -> bool:
        """Whether nothing more can happen without the coordinator."""
        return not self.trial or self.trial.finished or self.is_stuck or bool(self.failure)

    def status(self, now_s: float) -> MemberStatus:
        status = MemberStatus(roster=self.roster.digest if self.roster else 0, done=self.is_done)
        status.run = self.assignment.run if self.assignment.monitor else 0
        status.stuck, status.failure = self.is_stuck, self.failure
        trial = self.trial
        if trial:
            status.clock_s = self.clock.at(now_s) if self.assignment.period_s else None
            status.trial, status.slot = trial.number, trial.slot
            status.outcome, status.incident = trial.decider.outcome, self.incident
            status.back_in = min(trial.crash.last + 1, ENDLESS) if trial.crash else None
        return status

    def report(self, clock_s: float) -> Report:
        """Only for a monitor."""
        assert self._incidents
        own = self._incidents.own
        source = self._source
        hold = self.assignment.hold
        trouble = self._context.health.trouble
        if source and (source.is_failing or source.is_stale):
            trouble = "failing" if source.is_failing else "stale"
        normal = self._normal_range()
        learning = self._learning
        return Report(
            id=self._name,
            clock_s=clock_s,
            in_incident=bool(self.incident),
            is_settled=own.slots >= hold,
            trouble=trouble,
            reading=recordable(own.reading),
            is_reading=own.has_read_within(hold / 2),
            normal=self._normal_range(before_change=own.is_changed),
            breached=(self.assignment.model.limits or None) if own.is_off_limits else None,
            is_changed=own.is_changed,
            is_unusual=own.is_unusual(normal),
            view=learning.view if learning and own.is_changed else "",
            was_normal=learning.was_normal(own.reading) if learning else None,
            learning_s=learning.learning_s if learning else 0.0,
            evidence=own.evidence,
            unusual=recordable(learning.unusual(own.unusual) if learning else own.unusual),
            usual=recordable(own.usual),
        )

    def live_update(self, now_s: float) -> LiveUpdate | None:
        trial = self.trial
        if not (trial and self.is_watched):
            return None
        levels, outcome = trial.decider.recent, trial.decider.outcome
        recent = [entry for entry in levels if (trial.number, entry[0]) > self._last_live_slot]
        if recent:
            self._last_live_slot = (trial.number, recent[-1][0])
        state = outcome.decision if outcome else "testing"
        away = trial.slot < trial.paused_until or (levels and levels[-1][0] < trial.slot)
        run = self.assignment.run
        counters = self._counters(now_s)
        shown = "away" if away else state
        return LiveUpdate(run, trial.number, recent, shown, counters.given_up, counters)

    def _on_silence(self, link: NeighbourLink, now_s: float) -> None:
        me = self._name
        when = self._when()
        patience_s = self.assignment.patience_s
        if link.given_up:
            text = f"Node {me} gave up on node {link.id} {when}, after {patience_s:g} s of silence."
            self.recorder.log_event("unplanned", text, now_s)
        else:
            self.recorder.log_event("note", f"Node {me} took node {link.id} back {when}.", now_s)

    def _when(self) -> str:
        trial = self.trial
        return f"in trial {trial.number}, slot {trial.slot + 1}" if trial else "before trial 1"
