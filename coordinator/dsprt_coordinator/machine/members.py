"""The members of a run, which are the nodes and the sink, and the checks on a new one."""

import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from dsprt.errors import InputError, ProtocolError, capitalised, listing, suggestion
from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario.durations import seconds
from dsprt.inputs.text.spelling import spelt_as
from dsprt.outputs.wire import parties
from dsprt.outputs.wire.codec import MAX_TEXT_CHARS, encode
from dsprt.outputs.wire.control import (
    HEARTBEAT_S,
    INCIDENTS_REVISION,
    REPORTS_REVISION,
    SILENCE_S,
    Hello,
    MemberStatus,
    Message,
    Rejoin,
    Tick,
)
from dsprt_coordinator.machine.revisions import beyond_revision, plugin_problem

SINK_INDEX = -1
"""The sink's key among the members. A node's key is its index in the graph."""
ASSUMED_SINK_REVISION = INCIDENTS_REVISION
"""Nodes keep the records of this revision for a sink that has not yet joined."""


class Origin(NamedTuple):
    """What the socket knows of a frame's sender."""

    routing_id: bytes
    """Random, and new for each process."""
    host: str = "127.0.0.1"
    signer: str | None = None
    """The name of the key that the sender used, if the run has keys."""


@dataclass
class Member:
    """The process that now serves as one node, or as the sink."""

    index: int
    origin: Origin
    hello: Hello
    life: int
    heard_s: float
    hello_s: float
    status: MemberStatus = field(default_factory=MemberStatus)
    rejoin: Rejoin | None = None
    lost: bool = False

    def update(self, status: MemberStatus) -> bool:
        """False if the status is out of date. Raises ProtocolError."""
        old = self.status
        if (status.trial, status.slot) < (old.trial, old.slot) or old.leaving:
            return False
        if status.outcome and status.outcome.node != self.index:
            raise ProtocolError("an outcome names another node")
        self.status = status
        return True

    def assign_new_life(self, size: int) -> None:
        """A node's first life is its index. Later ones differ from it by a multiple of the size."""
        self.life = self.index + size * (1 + zlib.crc32(self.origin.routing_id))

    @property
    def is_remote(self) -> bool:
        return not parties.is_loopback(self.origin.host)

    @property
    def address(self) -> str:
        """Where others reach this member.

        If it is on the coordinator's host, the host stays empty, and each node fills in the one by
        which it reaches the coordinator.
        """
        address = self.hello.address
        return self.origin.host + address if address[0] == ":" and self.is_remote else address


class Members:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.experiment = plan.digest()
        self._index_by_id = {name: node for node, name in enumerate(plan.graph.ids)}
        self.patience_s = seconds(plan.scenario.clock.patience) + HEARTBEAT_S
        """How long a member may be silent."""
        self.may_be_absent = plan.scenario.starts_without_absent
        self.is_sink_assumed = False
        """Whether nodes have made records for a sink that had not joined."""
        self.by_index: dict[int, Member] = {}
        self.by_routing_id: dict[bytes, Member] = {}
        self._claims: dict[int, tuple[bytes, float]] = {}

    @property
    def sink(self) -> Member | None:
        return self.by_index.get(SINK_INDEX)

    @property
    def nodes(self) -> list[Member]:
        return [member for index, member in self.by_index.items() if index != SINK_INDEX]

    def name(self, index: int) -> str:
        return "the sink" if index == SINK_INDEX else f"node {self._plan.graph.ids[index]}"

    def title(self, index: int) -> str:
        return capitalised(self.name(index))

    def missing(self) -> list[int]:
        return [
            index
            for index in range(SINK_INDEX, len(self._index_by_id))
            if index not in self.by_index
        ]

    def missing_names(self) -> str:
        return listing(map(self.name, self.missing()))[:MAX_TEXT_CHARS]

    def forget_other_run(self, hello: Hello, run: int) -> None:
        """Take a process that is in another run of this monitor for a new one.

        It was out of reach when this run began. Unless it is too old, it can change over.
        """
        is_in_other_run = hello.experiment == self.experiment and run not in (0, hello.run)
        if is_in_other_run and self.may_be_absent and hello.revision >= REPORTS_REVISION:
            hello.run = 0
            hello.life = None
            hello.tick = None
            hello.outcomes = []

    def newest_tick(self, now_s: float) -> Tick | None:
        """Where an earlier coordinator left the run, as far as any member knows."""
        ticks = [
            replace(tick, clock_s=tick.clock_s and tick.clock_s + now_s - member.hello_s)
            for member in self.by_index.values()
            if (tick := member.hello.tick)
        ]
        if not ticks:
            return None
        newest = max(
            ticks, key=lambda t: (t.trial, bool(t.ending), t.opened_s is not None, t.granted)
        )
        return replace(newest, clock_s=max(tick.clock_s for tick in ticks))

    def index_for(self, hello: Hello, origin: Origin, run: int) -> int:
        """The index that a new process asks for. Raises InputError, with a message for it."""
        hello.id = spelt_as(hello.id, self._index_by_id)
        index = SINK_INDEX if hello.role == "sink" else self._index_by_id.get(hello.id)
        if index is None:
            hint = suggestion(hello.id, self._index_by_id)
            raise InputError(f"The scenario has no node {hello.id[:100]!r}. {hint}")
        who = self.name(index)
        holder = parties.SINK if index == SINK_INDEX else parties.node_holder(hello.id)
        if origin.signer not in (None, holder):
            raise InputError(f"This is the key of {origin.signer}. It cannot speak for {who}.")
        if hello.run and (hello.experiment != self.experiment or run not in (0, hello.run)):
            advice = "Give it a new folder." if index == SINK_INDEX else "Start it again."
            raise InputError(f"This process of {who} belongs to another experiment. {advice}")
        if parties.is_loopback(hello.address) and not parties.is_loopback(origin.host):
            raise InputError(
                f"Other hosts cannot reach {who}, which listens on loopback. Give it "
                "--listen 0.0.0.0, with --keys or --insecure."
            )
        lacks = beyond_revision(self._plan, hello)
        if lacks:
            raise InputError(
                f"The scenario uses {lacks}, but {who} runs an older dsprt. Upgrade it there."
            )
        if index == SINK_INDEX:
            if self.is_sink_assumed and hello.revision < ASSUMED_SINK_REVISION:
                raise InputError("This sink is too old to join a run late. Upgrade dsprt there.")
            return index
        wanted = self._plan.scenario.sensor(hello.id).source.kind
        if hello.source != wanted:
            raise InputError(
                f"The run expects a {wanted} source at {who}, but it was started with a "
                f"{hello.source[:40]} source. Give it the same scenario file as the coordinator."
            )
        problem = plugin_problem(self._plan, hello)
        if problem:
            raise InputError(problem)
        return index

    def is_free(self, index: int, origin: Origin, now_s: float) -> bool:
        """Whether a new process may take this index now. Raises InputError if it never may.

        A second process with a member's id is either its restart or a duplicate. It is a restart if
        the occupant stays silent for `SILENCE_S`, and a duplicate if the occupant is still heard
        that long after the claim. Until one of those happens, the result is False.
        """
        occupant = self.by_index.get(index)
        if not occupant or occupant.status.leaving or now_s - occupant.heard_s >= SILENCE_S:
            self._claims.pop(index, None)
            return True
        routing_id, claimed_s = self._claims.get(index, (b"", 0.0))
        is_given_up = routing_id != origin.routing_id and now_s - claimed_s > 2 * SILENCE_S
        if not routing_id or is_given_up:
            self._claims[index] = (origin.routing_id, now_s)
        elif routing_id == origin.routing_id and occupant.heard_s > claimed_s + SILENCE_S:
            del self._claims[index]
            raise InputError(
                f"The place of {self.name(index)} is taken by a live process at "
                f"{occupant.origin.host}. Stop that one, or give this one its own --id."
            )
        return False

    def add(self, index: int, hello: Hello, origin: Origin, now_s: float) -> Member:
        occupant = self.by_index.get(index)
        if occupant:
            del self.by_routing_id[occupant.origin.routing_id]
        life = index if hello.life is None else hello.life
        member = Member(index, origin, hello, life, heard_s=now_s, hello_s=now_s)
        self.by_index[index] = self.by_routing_id[origin.routing_id] = member
        return member


@dataclass(frozen=True)
class CoordinatorOutputs:
    """What the coordinator's machine asks its shell to send to members, and to log."""

    frames: list[tuple[bytes, bytes]] = field(default_factory=list)
    """Pairs of a receiver's routing id and a frame."""
    log: list[str] = field(default_factory=list)

    def send(self, origin: Origin, message: Message) -> None:
        self.frames.append((origin.routing_id, encode(message)))
