"""A node process from its first hello to its exit."""

from math import inf
from typing import Literal

import msgspec
from msgspec.structs import replace

from dsprt.common.plurals import counted
from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_FINISHED,
    EXIT_INTERRUPTED,
    PluginError,
    ProtocolError,
)
from dsprt.inputs.plugins import Plugins
from dsprt.outputs.wire.codec import decode, encode
from dsprt.outputs.wire.control import (
    HEARTBEAT_S,
    REVISION,
    SLOTS_AHEAD,
    Ack,
    Assignment,
    Bulletin,
    Dismiss,
    Hello,
    MemberStatus,
    Roster,
    Tick,
)
from dsprt.outputs.wire.membership import Membership
from dsprt.outputs.wire.states import ProcessState, StateMachine
from dsprt_node.machine.alone import LONGEST_WAIT_S, SILENT_COORDINATOR_S, LoneWatch
from dsprt_node.machine.incidents import TimeOfDay
from dsprt_node.machine.learning import LearnedMemory
from dsprt_node.machine.notices.announcer import Announcer, Audience
from dsprt_node.machine.outputs import Outputs
from dsprt_node.machine.participant import Participant
from dsprt_node.machine.samples import ReadingSource

_HOUSEKEEPING_EVERY_S = 0.2
"""Just under a heartbeat, since it is housekeeping that sends them."""
_LIVE_UPDATE_EVERY_S = 0.1
"""Housekeeping comes this often instead while somebody has the live page open."""
_REPORT_EVERY_SLOTS = SLOTS_AHEAD // 2
"""Unpaced, a status goes out halfway through a grant, so that the next comes in time."""
_FLUSH_S = {ProcessState.CRASHING: 15.0, ProcessState.STOPPING: 3.0}
"""How long a node that is leaving waits for the sink to take its records."""
_REJECTIONS_LOGGED = 20
"""Later ones are only counted, so that a bad peer cannot fill the log."""
_RUNNING = ProcessState.RUNNING  # The slot loop uses this, since reading an enum's member is slow.


class Node:
    """After `stop` or any of the `from_` methods, call `advance`, and carry out what is in `out`.

    Once `advance` leaves `exit` set, the process must end. `wire/states.py` lists the states.
    """

    def __init__(
        self,
        hello: Hello,
        source: ReadingSource | None,
        wait_s: float,
        now_s: float,
        valid: tuple[float, float] | None = None,
        plugins: Plugins | None = None,
        time_of_day: TimeOfDay = lambda: None,
        audience: Audience | None = None,
        when_alone: Assignment | None = None,
        learned: LearnedMemory | None = None,
    ) -> None:
        """`valid`, `plugins`, `audience` and `when_alone` come from the node's own scenario file.

        `valid` is the range of valid readings, and overrides the one in the assignment.
        """
        self.out = Outputs()
        self.exit: Dismiss | None = None
        self._process = StateMachine(ProcessState.JOINING)
        self.participant: Participant | None = None
        self._source = source
        self._valid = valid
        self._plugins = plugins or Plugins()
        self._hello = replace(hello, revision=REVISION, plugins=self._plugins.digests)
        self.address = hello.address
        """The shell keeps this up to date."""
        self._membership = Membership(wait_s, now_s)
        self._leave_by_s = inf
        self._housekeeping_s = self._heartbeat_s = now_s
        self._reported = MemberStatus()
        self._rejections = 0
        self._time_of_day = time_of_day
        self.announcer = Announcer(hello.id, audience or Audience(), self.out)
        self._when_alone, self._started_s = when_alone, now_s
        self._alone: LoneWatch | None = None
        self.learned = learned or LearnedMemory()

    @property
    def watcher(self) -> Participant | None:
        """The one that takes the readings: that of the run, unless the node watches alone."""
        return self._alone.participant if self._alone else self.participant

    @property
    def crashed(self) -> bool:
        """Whether the process ends because of an injected crash, so a new one should take over."""
        return self._process.current is ProcessState.CRASHED

    @property
    def _leaving(self) -> Literal["crash", "stop"] | None:
        """The state as the `leaving` key of a status gives it."""
        if self._process.current is ProcessState.CRASHING:
            return "crash"
        return "stop" if self._process.current is ProcessState.STOPPING else None

    def from_neighbour(self, frame: bytes, signer: str | None, now_s: float) -> bool:
        """Returns whether more neighbours are awaited. If so, `advance` need not be called yet."""
        participant = self.participant
        if not participant:
            return False
        try:
            return participant.exchange.receive(frame, signer, now_s)
        except ProtocolError as error:
            self._reject(error)
            return False

    @property
    def is_in_lockstep(self) -> bool:
        """Whether it is unpaced, and a neighbour's frame is most likely to come next."""
        return bool(self.participant and self.participant.exchange.is_in_lockstep)

    @property
    def awaits_tick(self) -> bool:
        """Whether this node has an outcome, so that a tick may now close the trial."""
        return bool(
            self.participant and self.participant.trial and self.participant.trial.decider.outcome
        )

    def advance_trial_only(self, now_s: float) -> bool:
        """A faster `advance` for unpaced slots, which skips reports and housekeeping.

        Returns True if there is only evidence to send. Otherwise the caller must call `advance`.
        """
        participant = self.participant
        trial = participant.trial if participant else None
        if not (participant and trial):
            return False
        if self._process.current is not _RUNNING or participant.failure:
            return False
        outcome = trial.decider.outcome
        try:
            trial.advance(now_s)
        except PluginError as error:
            participant.fail(error)
        if trial.decider.outcome is not outcome or self.out.decisions or self.out.own_incidents:
            return False
        return trial.slot % _REPORT_EVERY_SLOTS != 0 and participant.exchange.is_in_lockstep

    def from_sink(self, frame: bytes) -> None:
        try:
            if self.participant:
                self.participant.recorder.outbox.acknowledge(decode(frame, Ack).number)
        except ProtocolError as error:
            self._reject(error)

    def from_coordinator(self, frame: bytes, now_s: float) -> None:
        try:
            match self._membership.receive(frame, now_s):
                case Tick() as tick if self.participant:
                    self.participant.on_tick(tick, now_s)
                case Roster() as roster if self.participant:
                    self.participant.on_roster(roster, now_s)
                case Assignment() as assignment if not self.participant:
                    self._join_run(assignment)
                case Assignment() as assignment if self.participant:
                    self._change_run(self.participant, assignment, now_s)
                case Bulletin() as bulletin if self.participant:
                    self.announcer.from_coordinator(bulletin, self.participant, now_s)
                case Dismiss() as dismissal:
                    self.exit = dismissal
                    self.out.to_coordinator.append(frame)
        except ProtocolError as error:
            self._reject(error)

    @property
    def is_ending(self) -> bool:
        """Whether it will make no more decisions."""
        return self._process.current not in (ProcessState.JOINING, ProcessState.RUNNING)

    def stop(self, now_s: float) -> None:
        """The user wants this process to end."""
        if self.participant:
            self._leave(ProcessState.STOPPING, now_s)
        else:
            self.exit = Dismiss(EXIT_INTERRUPTED)

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        if now_s >= self._housekeeping_s:
            self._do_housekeeping(now_s)
        wake_s = self._advance_run(self.participant, now_s) if self.participant else inf
        if self._alone:
            wake_s = min(wake_s, self._advance_alone(self._alone, now_s))
        if self.out.own_incidents:
            self._announce(now_s)
        if self.is_ending:
            self.announcer.finish(now_s)
        if self.announcer.has_news and self.participant:
            self._report(now_s)
        if self.exit and self.participant:
            self._report_undelivered(self.participant, now_s)
        if self.exit and not self.crashed:
            self._process.move_to(ProcessState.EXITED)
        return min(wake_s, self._housekeeping_s)

    def _advance_run(self, participant: Participant, now_s: float) -> float:
        wake_s = inf if self._leaving else participant.advance(now_s)
        trial, outbox = participant.trial, participant.recorder.outbox
        if participant.ordered_to_crash or (trial and trial.crash):
            self._leave(ProcessState.CRASHING, now_s)
        # A silent coordinator cannot pass an outcome on to the sink, so no record may wait.
        is_only_copy = now_s - self._membership.heard_s > 2 * HEARTBEAT_S
        frame = outbox.next_frame(now_s, at_once=is_only_copy) if outbox else None
        if frame:
            self.out.to_sink.append(frame)
        if self._has_status_to_report(participant):
            self._report(now_s)
        is_waiting = outbox or participant.is_acting
        if self._leaving and (not is_waiting or now_s >= self._leave_by_s):
            self.exit = Dismiss(EXIT_INTERRUPTED)
            if self._process.current is ProcessState.CRASHING:
                self._process.move_to(ProcessState.CRASHED)
        return wake_s

    def _advance_alone(self, alone: LoneWatch, now_s: float) -> float:
        if self.participant and self.participant.trial:
            alone.hand_over(self.participant, self._hello.id, now_s)
        if self.is_ending or (self.participant and self.participant.trial):
            self._alone = None
            return inf
        if alone.participant.failure:
            self.exit = Dismiss(EXIT_FAILED, alone.participant.failure)
        return alone.advance(now_s)

    def _begin_alone_if_due(self, assignment: Assignment, silence_s: float, now_s: float) -> None:
        if silence_s >= SILENT_COORDINATOR_S or now_s - self._started_s >= LONGEST_WAIT_S:
            self.out.log.append("No run can be joined, so this node watches its own sensor.")
            participant = self._participant(assignment, StateMachine(ProcessState.RUNNING))
            self._alone = LoneWatch(participant, now_s)

    def _announce(self, now_s: float) -> None:
        watcher = self.watcher
        if watcher and watcher.assignment.monitor and watcher.trial:
            silence_s = now_s - self._membership.heard_s
            is_heard = silence_s < watcher.assignment.patience_s + HEARTBEAT_S
            self.announcer.advance(watcher, is_heard and not self._alone, now_s)

    def _has_status_to_report(self, participant: Participant) -> bool:
        """Whether the coordinator should hear from us before the next heartbeat."""
        reported, trial = self._reported, participant.trial
        if (
            reported.leaving != self._leaving
            or reported.done != participant.is_done
            or reported.failure != participant.failure
        ):
            return True
        if participant.roster and reported.roster != participant.roster.digest:
            return True
        if not trial or trial.is_closed:
            return False
        if bool(reported.incident) != bool(participant.incident):
            return True
        outcome = trial.decider.outcome
        if outcome and outcome is not reported.outcome:
            return True
        every = 1 if trial.slot >= trial.granted else _REPORT_EVERY_SLOTS
        reported_slot = reported.slot if reported.trial == trial.number else 0
        return trial.slot // every > reported_slot // every

    def _do_housekeeping(self, now_s: float) -> None:
        """Do the periodic work: heartbeats, live updates, and checks for silent peers."""
        participant, membership = self.participant, self._membership
        patience_s = participant.assignment.patience_s if participant else inf
        if participant and now_s - self._housekeeping_s > patience_s / 2:
            # This call is long overdue, so this process was suspended. The silence of its peers in
            # that time does not mean that they are gone.
            membership.heard_s = now_s
            participant.restart_silence_timers(now_s)
        every_s = (
            _LIVE_UPDATE_EVERY_S
            if participant and participant.is_watched
            else _HOUSEKEEPING_EVERY_S
        )
        self._housekeeping_s = now_s + min(every_s, patience_s / 8)
        if not self.is_ending:
            self._announce(now_s)
        if self._housekeeping_s > self._heartbeat_s:
            self._report(now_s)
        if participant and not self._leaving:
            participant.do_housekeeping(now_s)
            if now_s - membership.heard_s >= patience_s + HEARTBEAT_S:
                participant.continue_without_coordinator(now_s)
            update = participant.live_update(now_s)
            if update:
                self.out.to_sink.append(encode(update))
        if not participant or participant.is_idle:
            self._do_without_coordinator(now_s)

    def _do_without_coordinator(self, now_s: float) -> None:
        """A node that runs no slots watches alone if it can, and otherwise gives up in the end."""
        participant = self.participant
        silence_s = now_s - self._membership.heard_s
        failure = self._membership.timed_out(now_s)
        if self._when_alone and self.is_ending and silence_s >= SILENT_COORDINATOR_S:
            failure = Dismiss(EXIT_INTERRUPTED)  # So that a new process can go on watching.
        if self._when_alone and not self.is_ending and not (participant and participant.trial):
            if not self._alone:
                self._begin_alone_if_due(self._when_alone, silence_s, now_s)
        elif failure:
            self.exit = Dismiss(EXIT_FINISHED) if participant and participant.is_done else failure

    def _report(self, now_s: float) -> None:
        participant, hello = self.participant, self._hello
        patience_s = participant.assignment.patience_s if participant else inf
        self._heartbeat_s = now_s + min(HEARTBEAT_S, patience_s)
        if self._membership.must_send_hello(now_s) or not participant:
            if participant:
                assignment = participant.assignment
                hello = replace(
                    hello,
                    run=assignment.run,
                    experiment=assignment.experiment,
                    life=assignment.life,
                )
                hello.tick = participant.tick and replace(
                    participant.tick, clock_s=participant.clock.at(now_s)
                )
            self.out.to_coordinator.append(encode(replace(hello, address=self.address)))
        if participant:
            self._reported = replace(participant.status(now_s), leaving=self._leaving)
            self._reported.address = self.address
            self._reported.bulletin = self.announcer.take_bulletin(participant)
            self.out.to_coordinator.append(encode(self._reported))

    def _report_undelivered(self, participant: Participant, now_s: float) -> None:
        """The coordinator passes this on, once there is a sink again."""
        undelivered = participant.recorder.outbox.undelivered()
        records, alarms = undelivered
        if not records:
            return
        self.out.log.append(
            f"The sink is away, so this node loses {counted(records, 'record')}, including "
            f"{counted(alarms, 'alarm')}."
        )
        status = replace(participant.status(now_s), leaving=self._leaving, undelivered=undelivered)
        self.out.to_coordinator.append(encode(status))

    def _join_run(self, assignment: Assignment) -> None:
        conflict = self._hello.model_conflict(assignment.model)
        if conflict:
            self.out.log.append(conflict)
        assignment.valid = self._valid or assignment.valid
        try:
            self.participant = self._participant(assignment, self._process)
        except PluginError as error:
            self.exit = Dismiss(EXIT_BAD_INPUT, str(error))
        except (KeyError, msgspec.ValidationError):
            reason = "This node does not know the model that it was sent. Upgrade dsprt here."
            self.exit = Dismiss(EXIT_FAILED, reason)
        else:
            self._process.move_to(ProcessState.RUNNING)
            self.out.log.append(f"Joined the run as node {self._hello.id}.")

    def _participant(
        self, assignment: Assignment, process: StateMachine[ProcessState]
    ) -> Participant:
        name = self._hello.id
        plugins = self._plugins
        source = self._source
        return Participant(
            name, assignment, plugins, source, self.out, process, self._time_of_day, self.learned
        )

    def _change_run(self, earlier: Participant, assignment: Assignment, now_s: float) -> None:
        """A monitor may have begun a new run while this node was out of reach."""
        if assignment.run == earlier.assignment.run or not assignment.monitor:
            return
        if self.is_ending:
            self.exit = Dismiss(EXIT_FAILED, "This node's run has ended. Start it again.")
            return
        self._reported = MemberStatus()
        self._started_s = now_s
        self._join_run(assignment)
        records, alarms = earlier.recorder.outbox.undelivered()
        if self.participant and records:
            lost = f"{counted(records, 'record')}, including {counted(alarms, 'alarm')}"
            self.participant.warn(f"it was still in an earlier run, and lost {lost}.", now_s)

    def _leave(self, state: ProcessState, now_s: float) -> None:
        if self.participant and not self._leaving:
            if self._process.current is ProcessState.RUNNING:  # A finishing node has done this.
                self.participant.record_the_rest(now_s)
            self._process.move_to(state)
            self._leave_by_s = now_s + _FLUSH_S[state]

    def _reject(self, error: ProtocolError) -> None:
        self._rejections += 1
        if self.participant:
            self.participant.recorder.counters.rejected += 1
        if self._rejections <= _REJECTIONS_LOGGED:
            self.out.log.append(f"Rejected a message: {error}.")
