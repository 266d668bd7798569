"""The sink as a state machine. It acknowledges a batch only once its store has committed it.

The exceptions are in `deferral.py`.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import Literal, Protocol

from msgspec.structs import replace

from dsprt.errors import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_FINISHED,
    EXIT_INTERRUPTED,
    InputError,
    ProtocolError,
    RunError,
)
from dsprt.experiment.plan import Plan
from dsprt.limits import ENDLESS, MAX_FAULTS
from dsprt.network.faults.fault import Fault
from dsprt.outputs.health.spells import log_line
from dsprt.outputs.wire.codec import decode, encode
from dsprt.outputs.wire.control import (
    HEARTBEAT_S,
    REVISION,
    Ack,
    Batch,
    Dismiss,
    Hello,
    Injected,
    LiveUpdate,
    MemberStatus,
    SinkAssignment,
    Tick,
    Upkeep,
    Wait,
)
from dsprt.outputs.wire.membership import Membership
from dsprt.outputs.wire.parties import node_holder
from dsprt.outputs.wire.records import Counters, End, Event, Outcome, Record, Sample, Windows
from dsprt_coordinator.sink.deferral import DeferredRecords
from dsprt_coordinator.sink.health import WindowGatherer
from dsprt_coordinator.storage.orders import Order, Storable

_COMMIT_EVERY_S = 0.05
"""Batches that come within this time share one commit, since each commit waits for the disk."""
_RETRY_S = 0.5
"""The pause after a commit that has failed."""
_TIDY_EVERY_S = 2.0
"""How often the logs are trimmed, and the disk's free space is checked."""
_LINGER_S = 3.0
"""How long a sink that is told to stop, or has stored the end, waits for the coordinator."""
_COORDINATOR = b""
"""It stands for the coordinator among the nodes' routing ids."""


class RunIsOverError(InputError):
    """The folder holds a finished run."""


class SinkStorage(Protocol):
    """The store, as far as the machine needs it."""

    def progress(self) -> Hello | None:
        """A hello that describes the stored run, from which a coordinator can resume, or None."""

    def open(self, assignment: SinkAssignment) -> tuple[list[Order], Upkeep]:
        """Start or resume the run; returns its orders. Raises InputError or RunError.

        After a RunError, each commit tries again.
        """

    def take_warnings(self) -> list[str]:
        """What has happened to the store's files since the last call."""

    def commit(self, records: Sequence[Storable]) -> None:
        """Store all the records or none of them. Raises RunError."""

    def tidy(self) -> list[str]:
        """Keep the folder within its limit. Returns what the user must know of the disk."""


class Sink:
    """After any other method, call `advance`, and send what is in the `to_` lists."""

    def __init__(self, hello: Hello, storage: SinkStorage, wait_s: float, now_s: float) -> None:
        self.to_coordinator: list[bytes] = []
        self.to_nodes: list[tuple[bytes, bytes]] = []
        self.log: list[str] = []
        self.exit: Dismiss | None = None
        self.plan: Plan | None = None
        self.tick = Tick(trial=0)
        self.end: End | None = None
        self.orders: list[Order] = []
        self.upkeep = Upkeep()
        self.on_live_update: Callable[[LiveUpdate, float], None] | None = None
        self._hello = hello
        self._storage = storage
        self.run = 0
        self.address = hello.address
        """The shell keeps this up to date."""
        self._membership = Membership(wait_s, now_s)
        self._pending: dict[bytes, Batch] = {}
        self._own: list[Storable] = []
        self._commit_s = self._heartbeat_s = now_s
        self._leave_by_s = inf
        self._windows: WindowGatherer | None = None
        self._deferred: DeferredRecords | None = None
        self._tidy_s = now_s
        self.store_error = ""
        """Why the last commit failed, if it did."""
        self.disk_problems: list[str] = []
        self.warnings: list[str] = []
        """What has happened to the store's files."""
        self.coordinator_heard_s = -inf
        self.heard_s: dict[int, float] = {}
        """When each node last sent a frame."""
        self.on_counters: Callable[[Counters, float], None] | None = None

    def from_coordinator(self, frame: bytes, now_s: float) -> None:
        try:
            match self._membership.receive(frame, now_s):
                case Tick() as tick:
                    self.tick, self.coordinator_heard_s = tick, now_s
                case Wait():
                    self.coordinator_heard_s = now_s
                case Batch() as batch:
                    self._queue_batch(_COORDINATOR, batch)
                case SinkAssignment() as assignment if assignment.run != self.run:
                    if not self.plan or self.plan.scenario.starts_without_absent:
                        self._join_run(assignment, now_s)
                case Dismiss() as dismissal:
                    self.exit = dismissal
                    self.to_coordinator.append(frame)
        except RunIsOverError:
            # A node that missed the end of its run has made a new coordinator resume that finished
            # run. Fail, so that all processes start again.
            reason = "A node was still in a run that has ended. Start again."
            self.exit = Dismiss(EXIT_FAILED, reason)
            self.to_coordinator.append(encode(self.exit))
        except InputError as error:
            self.exit = Dismiss(EXIT_BAD_INPUT, str(error))
        except ProtocolError as error:
            self.log.append(f"Rejected a message from the coordinator: {error}.")

    def _join_run(self, assignment: SinkAssignment, now_s: float) -> None:
        """Raises InputError."""
        self._pending = {}
        self._own = []
        self.orders = []
        self.store_error = ""
        self.upkeep = Upkeep()
        try:
            self.orders, self.upkeep = self._storage.open(assignment)
        except RunError as error:
            self._note_store_error(error)
        self.plan, self.run = assignment.plan, assignment.run
        self._deferred = DeferredRecords(assignment.plan)
        self._windows = WindowGatherer(assignment.plan, assignment.is_stored)
        self._hello = replace(self._hello, cause="")  # It has been reported.
        self._heartbeat_s = now_s

    @property
    def awaited(self) -> str:
        """Whom the coordinator is waiting for, as far as it has said."""
        return self._membership.missing

    def from_node(self, routing_id: bytes, frame: bytes, signer: str | None, now_s: float) -> None:
        if not self.plan:
            return
        try:
            message = decode(frame, Batch | LiveUpdate)
            records = message.records if isinstance(message, Batch) else [message.counters]
            ids = self.plan.graph.ids
            nodes = {getattr(record, "node", None) for record in records}
            for node in nodes:
                if node is None or node >= len(ids) or signer not in (None, node_holder(ids[node])):
                    raise ProtocolError("a record is not the sender's to make")
            if isinstance(message, Batch):
                self._queue_batch(routing_id, message)
            elif self.on_live_update and message.run == self.run:
                self.on_live_update(message, now_s)
            if message.run == self.run:
                self.heard_s.update((node, now_s) for node in nodes if node is not None)
                counters = [record for record in records if isinstance(record, Counters)]
                if counters and self.on_counters:
                    self.on_counters(counters[-1], now_s)
            # Frames from nodes keep the sink from timing out. The time is set in the past, so that
            # the sink still sends hellos to a silent coordinator.
            self._membership.heard_s = max(self._membership.heard_s, now_s - _LINGER_S)
        except ProtocolError as error:
            self.log.append(f"Rejected a message from a node: {error}.")

    def inject(self, fault: Fault) -> None:
        """Order a fault from now on. Raises InputError."""
        assert self.plan
        if len(self.standing_orders()) >= MAX_FAULTS:
            raise InputError(f"The limit of {MAX_FAULTS} faults at once is reached. Heal some.")
        number = len(self.plan.faults) + len(self.orders)
        tick = self.tick
        self._record_order(Order(number, fault, tick.trial, tick.front, tick.clock_s))

    def lift(self, number: int) -> None:
        trial = self.tick.trial
        slot = self.tick.front
        clock_s = self.tick.clock_s
        for order in self.standing_orders():
            if order.number == number:
                lifted = replace(order, until_trial=trial, until_slot=slot, until_s=clock_s)
                self._record_order(lifted)

    def order_upkeep(self, upkeep: Upkeep, what: str) -> None:
        """`what` is for the run's events."""
        self.upkeep = upkeep
        self._heartbeat_s = -inf
        self._own.append(upkeep)
        self._log_event("note", what)

    def stop(self, now_s: float) -> None:
        """The user wants this process to end. The coordinator may be ending the run too."""
        self._leave_by_s = min(self._leave_by_s, now_s + (_LINGER_S if self.plan else 0.0))

    def advance(self, now_s: float) -> float:
        """Returns when to be called again, if no frame comes first."""
        if now_s >= self._tidy_s and self.plan and not self.end:
            self._tidy(now_s)
        if self._deferred and self._leave_by_s < inf and self._deferred.records:
            self._deferred.due_s = now_s
        is_due = self._deferred and now_s >= self._deferred.due_s
        if (self._pending or self._own or is_due) and now_s >= self._commit_s:
            self._commit(now_s)
        if now_s >= self._heartbeat_s:
            self._heartbeat_s = now_s + HEARTBEAT_S
            self._report(now_s)
        if now_s >= self._leave_by_s:
            finished = self.end and self.end.status == "complete"
            self.exit = self.exit or Dismiss(EXIT_FINISHED if finished else EXIT_INTERRUPTED)
        self.exit = self.exit or self._membership.timed_out(now_s)
        return min(self._heartbeat_s, self._commit_s if self._pending else inf, self._leave_by_s)

    def _queue_batch(self, routing_id: bytes, batch: Batch) -> None:
        if not self.plan:
            return
        most = self.plan.scenario.trials or ENDLESS
        trials = (r.trial for r in batch.records if isinstance(r, Outcome | Sample))
        if batch.run != self.run or not all(1 <= trial <= most for trial in trials):
            raise ProtocolError("a batch belongs to another run")
        self._pending[routing_id] = batch

    def _commit(self, now_s: float) -> None:
        pending = self._pending
        self._pending = {}
        self._commit_s = now_s + _COMMIT_EVERY_S
        records = [record for batch in pending.values() for record in batch.records]
        self._compare_sensors(records, now_s)
        records = [record for record in records if not isinstance(record, Windows)]
        try:
            self._store([*self._own, *records], now_s)
        except RunError as error:
            self._note_store_error(error)  # The senders keep their records, and will try again.
            self._commit_s = now_s + _RETRY_S
            return
        self._own = []
        self.store_error = ""
        for routing_id, batch in pending.items():
            if routing_id == _COORDINATOR:
                self.to_coordinator.append(encode(Ack(batch.number)))
            else:
                self.to_nodes.append((routing_id, encode(Ack(batch.number))))
        end = next((record for record in records if isinstance(record, End)), None)
        if end:
            self.end = end
            self.stop(now_s)

    def _note_store_error(self, error: RunError) -> None:
        if not self.store_error:
            text = f"The sink could not store records at {self.tick.clock_s:.1f} s. {error}"
            self._log_event("unplanned", text)
        self.store_error = str(error)

    def _store(self, records: list[Storable], now_s: float) -> None:
        assert self._deferred
        if not (self.end or self._deferred.hold(records, self.tick.clock_s, now_s)):
            self._storage.commit([*self._deferred.records, *records])
            self._deferred.clear()

    def _tidy(self, now_s: float) -> None:
        self._tidy_s = now_s + _TIDY_EVERY_S
        problems = self._storage.tidy()
        for text in problems:
            if text not in self.disk_problems:
                self._log_event("warning", text)
        self.disk_problems = problems
        for text in self._storage.take_warnings():
            self.warnings.append(text)
            self._log_event("unplanned", text)

    def _log_event(self, kind: Literal["unplanned", "warning", "note"], text: str) -> None:
        self.log.append(text)
        self._own.append(Event(self.tick.clock_s, text, None, kind))

    def _compare_sensors(self, received: list[Record], now_s: float) -> None:
        if not (self._windows and self.plan):
            return
        for record in received:
            if isinstance(record, Windows):
                self._windows.add(record, now_s)
        is_end = any(isinstance(record, End) for record in received)
        for change in self._windows.take_changes(self.tick, now_s, is_end):
            self._own.append(change)
            self.log.append(log_line(change, self.plan.graph.ids[change.node]))

    def _report(self, now_s: float) -> None:
        if self._membership.must_send_hello(now_s) or not self.plan:
            hello = self._hello
            stored = self._storage.progress()
            if stored:
                hello = replace(stored, cause=hello.cause)
            self.to_coordinator.append(
                encode(replace(hello, address=self.address, revision=REVISION))
            )
        if self.plan:
            injected = [Injected(order.number, order.fault) for order in self.standing_orders()]
            status = MemberStatus(injected=injected, watched=bool(self.on_live_update))
            if self.store_error and self.on_counters:
                status.watched = True  # The nodes' batches are held up, but their updates are not.
            status.upkeep = self.upkeep if self.plan.scenario.is_monitor else None
            status.address = self.address
            status.cannot_store = bool(self.store_error)
            self.to_coordinator.append(encode(status))

    def standing_orders(self) -> list[Order]:
        return [order for order in self.orders if order.stands_at(self.tick.clock_s)]

    def _record_order(self, order: Order) -> None:
        others = [other for other in self.orders if other.number != order.number]
        self.orders = sorted([*others, order], key=lambda each: each.number)
        self._own.append(order)
        self._heartbeat_s = -inf
