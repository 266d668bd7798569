"""A node process from its first hello to its exit."""

from math import inf
from typing import Literal

import msgspec
from msgspec.structs import replace

from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_FINISHED,
    EXIT_INTERRUPTED,
    PluginError,
    ProtocolError,
)
from dsprt.plugins import Plugins
from dsprt.wire.codec import decode, encode
from dsprt.wire.control import (
    HEARTBEAT_S,
    REVISION,
    SLOTS_AHEAD,
    Ack,
    Assignment,
    Dismiss,
    Hello,
    Roster,
    Status,
    Tick,
)
from dsprt.wire.membership import Membership
from dsprt_node.machine.outputs import Outputs
from dsprt_node.machine.participant import Participant
from dsprt_node.machine.samples import Source

_CHORES_EVERY_S = 0.2
_PULSE_EVERY_S = 0.1
_REPORT_EVERY_SLOTS = SLOTS_AHEAD // 2
_FLUSH_S = {"crash": 15.0, "stop": 3.0}
"""How long a node that is leaving waits for the sink to take its records."""
_REJECTIONS_LOGGED = 20


class Node:
    """After any of the `from_` methods, call `advance`, and carry out what is in `out`."""

    def __init__(
        self,
        hello: Hello,
        source: Source | None,
        wait_s: float,
        now_s: float,
        valid: tuple[float, float] | None = None,
        plugins: Plugins | None = None,
    ) -> None:
        """`valid` and `plugins` are its own scenario's. That range overrides the coordinator's."""
        self.out = Outputs()
        self.exit: Dismiss | None = None
        self.crashed = False
        """With `exit`: the crash was planned, and a new process should take over."""
        self.part: Participant | None = None
        self._source, self._valid, self._plugins = source, valid, plugins or Plugins()
        self._hello = replace(hello, revision=REVISION, plugins=self._plugins.digests)
        self._membership = Membership(wait_s, now_s)
        self._leaving: Literal["crash", "stop"] | None = None
        self._leave_by_s = inf
        self._chores_s = self._heartbeat_s = now_s
        self._told = Status()
        self._rejections = 0

    def from_neighbour(self, frame: bytes, signer: str | None, now_s: float) -> bool:
        """Returns whether more neighbours are awaited, so that `advance` can wait too."""
        try:
            return self.part.exchange.receive(frame, signer, now_s) if self.part else False
        except ProtocolError as error:
            self._reject(error)
            return False

    @property
    def is_in_lockstep(self) -> bool:
        """Whether it is unpaced, and a neighbour's frame is most likely to come next."""
        return bool(self.part and self.part.exchange.is_in_lockstep)

    @property
    def awaits_tick(self) -> bool:
        """Until this node has decided, no tick can close the trial."""
        return bool(self.part and self.part.trial and self.part.trial.judge.outcome)

    def hurry(self, now_s: float) -> bool:
        """Advance only the trial. Returns whether there is nothing but evidence to send."""
        part = self.part
        if not (part and (trial := part.trial)) or self._leaving or part.failure:
            return False
        outcome = trial.judge.outcome
        try:
            trial.advance(now_s)
        except PluginError as error:
            part.fail(error)
        if trial.judge.outcome is not outcome or self.out.verdicts:
            return False
        return trial.slot % _REPORT_EVERY_SLOTS != 0 and part.exchange.is_in_lockstep

    def from_sink(self, frame: bytes) -> None:
        try:
            if self.part:
                self.part.journal.outbox.acknowledge(decode(frame, Ack).number)
        except ProtocolError as error:
            self._reject(error)

    def from_coordinator(self, frame: bytes, now_s: float) -> None:
        try:
            match self._membership.hear(frame, now_s):
                case Tick() as tick if self.part:
                    self.part.follow(tick, now_s)
                case Roster() as roster if self.part:
                    self.part.adopt(roster, now_s)
                case Assignment() as assignment if not self.part:
                    self._take_part(assignment)
                case Dismiss() as dismissal:
                    self.exit = dismissal
                    self.out.to_coordinator.append(frame)
        except ProtocolError as error:
            self._reject(error)

    def stop(self, now_s: float) -> None:
        """The user wants this process to end."""
        if self.part:
            self._leave("stop", now_s)
        else:
            self.exit = Dismiss(EXIT_INTERRUPTED)

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        if now_s >= self._chores_s:
            self._do_chores(now_s)
        if not (part := self.part):
            return self._chores_s
        wake_s = inf if self._leaving else part.advance(now_s)
        trial, outbox = part.trial, part.journal.outbox
        if part.ordered_to_crash or (trial and trial.crash):
            self._leave("crash", now_s)
        is_only_copy = now_s - self._membership.heard_s > 2 * HEARTBEAT_S
        if outbox and (frame := outbox.next_frame(now_s, at_once=is_only_copy)):
            self.out.to_sink.append(frame)
        if self._has_news(part):
            self._report(now_s)
        if self._leaving and (not outbox or now_s >= self._leave_by_s):
            self.crashed = self._leaving == "crash"
            self.exit = Dismiss(EXIT_INTERRUPTED)
        return min(wake_s, self._chores_s)

    def _has_news(self, part: Participant) -> bool:
        """Whether the coordinator should hear from us before the next heartbeat."""
        told, trial = self._told, part.trial
        if (
            told.leaving != self._leaving
            or told.done != part.is_done
            or told.failure != part.failure
        ):
            return True
        if part.roster and told.roster != part.roster.digest:
            return True
        if not trial or trial.closed:
            return False
        if (outcome := trial.judge.outcome) and outcome is not told.outcome:
            return True
        every = 1 if trial.slot >= trial.granted else _REPORT_EVERY_SLOTS
        return trial.slot // every > (told.slot if told.trial == trial.number else 0) // every

    def _do_chores(self, now_s: float) -> None:
        part, membership = self.part, self._membership
        patience_s = part.assignment.patience_s if part else inf
        if part and now_s - self._chores_s > patience_s / 2:
            # It was this process that stood still, and the others are not to blame.
            membership.heard_s = now_s
            part.forgive_silence(now_s)
        every_s = _PULSE_EVERY_S if part and part.is_watched else _CHORES_EVERY_S
        self._chores_s = now_s + min(every_s, patience_s / 8)
        if self._chores_s > self._heartbeat_s:
            self._report(now_s)
        if part and not self._leaving:
            part.do_chores(now_s)
            if now_s - membership.heard_s >= patience_s + HEARTBEAT_S:
                part.go_on_alone(now_s)
            if pulse := part.pulse():
                self.out.to_sink.append(encode(pulse))
        if (not part or part.is_idle) and (overdue := membership.overdue(now_s)):
            self.exit = Dismiss(EXIT_FINISHED) if part and part.is_done else overdue

    def _report(self, now_s: float) -> None:
        part, hello = self.part, self._hello
        self._heartbeat_s = now_s + min(HEARTBEAT_S, part.assignment.patience_s if part else inf)
        if self._membership.must_greet(now_s) or not part:
            if part:
                given = part.assignment
                hello = replace(hello, run=given.run, experiment=given.experiment, life=given.life)
                hello.tick = part.tick and replace(part.tick, clock_s=part.clock.at(now_s))
            self.out.to_coordinator.append(encode(hello))
        if part:
            self._told = replace(part.status(), leaving=self._leaving)
            self.out.to_coordinator.append(encode(self._told))

    def _take_part(self, assignment: Assignment) -> None:
        assignment.valid = self._valid or assignment.valid
        try:
            self.part = Participant(
                self._hello.id, assignment, self._plugins, self._source, self.out
            )
        except PluginError as error:
            self.exit = Dismiss(EXIT_BAD_INPUT, str(error))
        except (KeyError, msgspec.ValidationError):
            reason = "This node does not know the model that it was sent. Upgrade dsprt here."
            self.exit = Dismiss(EXIT_FAILED, reason)
        else:
            self.out.log.append(f"Joined the run as node {self._hello.id}.")

    def _leave(self, why: Literal["crash", "stop"], now_s: float) -> None:
        if self.part and not self._leaving:
            self._leaving, self._leave_by_s = why, now_s + _FLUSH_S[why]
            self.part.wind_up(now_s)

    def _reject(self, error: ProtocolError) -> None:
        self._rejections += 1
        if self.part:
            self.part.journal.counters.rejected += 1
        if self._rejections <= _REJECTIONS_LOGGED:
            self.out.log.append(f"Rejected a message: {error}.")
