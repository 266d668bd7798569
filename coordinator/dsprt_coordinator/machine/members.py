"""Who takes part, and who may."""

import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from dsprt.errors import InputError, ProtocolError, capitalised, suggestion
from dsprt.experiment.plan import Plan
from dsprt.scenario.durations import seconds
from dsprt.text.spelling import spelt_as
from dsprt.wire import parties
from dsprt.wire.control import HEARTBEAT_S, SILENCE_S, Hello, Rejoin, Status, Tick
from dsprt_coordinator.machine.revisions import beyond_revision, plugin_problem

SINK = -1
"""The sink's seat, beside the nodes' indices."""


class Origin(NamedTuple):
    """What the socket knows of a frame's sender."""

    token: bytes
    """Random, and new for each process."""
    host: str = "127.0.0.1"
    signer: str | None = None
    """Whose key it holds, if there are keys."""


@dataclass
class Member:
    seat: int
    origin: Origin
    hello: Hello
    life: int
    heard_s: float
    greeted_s: float
    status: Status = field(default_factory=Status)
    rejoin: Rejoin | None = None
    lost: bool = False

    def update(self, status: Status) -> bool:
        """False if the status is out of date. Raises ProtocolError."""
        old = self.status
        if (status.trial, status.slot) < (old.trial, old.slot) or old.leaving:
            return False
        if status.outcome and status.outcome.node != self.seat:
            raise ProtocolError("an outcome names another node")
        self.status = status
        return True

    def renew(self, size: int) -> None:
        """A node's first life is its index. Later ones differ from it by a multiple of the size."""
        self.life = self.seat + size * (1 + zlib.crc32(self.origin.token))

    @property
    def is_remote(self) -> bool:
        return not parties.is_loopback(self.origin.host)

    @property
    def address(self) -> str:
        """The host stays empty for a process beside us, which others reach as they do us."""
        address = self.hello.address
        return self.origin.host + address if address[0] == ":" and self.is_remote else address


class Members:
    def __init__(self, plan: Plan) -> None:
        self._plan, self.experiment = plan, plan.digest()
        self._index = {name: node for node, name in enumerate(plan.graph.ids)}
        self.patience_s = seconds(plan.scenario.clock.patience) + HEARTBEAT_S
        """How long a member may be silent."""
        self.by_seat: dict[int, Member] = {}
        self.by_token: dict[bytes, Member] = {}
        self._knocked_s: dict[int, tuple[bytes, float]] = {}

    @property
    def sink(self) -> Member | None:
        return self.by_seat.get(SINK)

    @property
    def nodes(self) -> list[Member]:
        return [member for seat, member in self.by_seat.items() if seat != SINK]

    def name(self, seat: int) -> str:
        return "the sink" if seat == SINK else f"node {self._plan.graph.ids[seat]}"

    def title(self, seat: int) -> str:
        return capitalised(self.name(seat))

    def missing(self) -> list[int]:
        return [seat for seat in range(SINK, len(self._index)) if seat not in self.by_seat]

    def newest_tick(self, now_s: float) -> Tick | None:
        """Where an earlier coordinator left the run, as far as any member knows."""
        ticks = [
            replace(tick, clock_s=tick.clock_s and tick.clock_s + now_s - member.greeted_s)
            for member in self.by_seat.values()
            if (tick := member.hello.tick)
        ]
        if not ticks:
            return None
        newest = max(
            ticks, key=lambda t: (t.trial, bool(t.ending), t.opened_s is not None, t.granted)
        )
        return replace(newest, clock_s=max(tick.clock_s for tick in ticks))

    def seat_for(self, hello: Hello, origin: Origin, run: int) -> int:
        """The seat that a newcomer asks for. Raises InputError, whose message is for it."""
        hello.id = spelt_as(hello.id, self._index)
        seat = SINK if hello.role == "sink" else self._index.get(hello.id)
        if seat is None:
            hint = suggestion(hello.id, self._index)
            raise InputError(f"The scenario has no node {hello.id[:100]!r}. {hint}")
        who = self.name(seat)
        holder = parties.SINK if seat == SINK else parties.node_holder(hello.id)
        if origin.signer not in (None, holder):
            raise InputError(f"This is the key of {origin.signer}. It cannot speak for {who}.")
        if hello.run and (hello.experiment != self.experiment or run not in (0, hello.run)):
            mend = "Give it a new folder." if seat == SINK else "Start it again."
            raise InputError(f"This process of {who} belongs to another experiment. {mend}")
        if parties.is_loopback(hello.address) and not parties.is_loopback(origin.host):
            raise InputError(
                f"Other hosts cannot reach {who}, which listens on loopback. Give it "
                "--listen 0.0.0.0, with --keys or --insecure."
            )
        if seat == SINK:
            return seat
        if hello.source != (wanted := self._plan.scenario.sensor(hello.id).source.kind):
            raise InputError(
                f"The run expects a {wanted} source at {who}, but it was started with a "
                f"{hello.source[:40]} source. Give it the same scenario file as the coordinator."
            )
        if lacks := beyond_revision(self._plan, hello):
            raise InputError(
                f"The scenario uses {lacks}, but {who} runs an older dsprt. Upgrade it there."
            )
        if problem := plugin_problem(self._plan, hello):
            raise InputError(problem)
        return seat

    def is_free(self, seat: int, origin: Origin, now_s: float) -> bool:
        """False while it is not yet clear whether the holder is alive. Raises InputError if it is.

        A restart and two hosts cloned with one id look alike, until the holder speaks again.
        """
        holder = self.by_seat.get(seat)
        if not holder or holder.status.leaving or now_s - holder.heard_s >= SILENCE_S:
            self._knocked_s.pop(seat, None)
            return True
        token, knocked_s = self._knocked_s.get(seat, (b"", 0.0))
        if not token or (token != origin.token and now_s - knocked_s > 2 * SILENCE_S):
            self._knocked_s[seat] = (origin.token, now_s)
        elif token == origin.token and holder.heard_s > knocked_s + SILENCE_S:
            del self._knocked_s[seat]
            raise InputError(
                f"The place of {self.name(seat)} is taken by a live process at "
                f"{holder.origin.host}. Stop that one, or give this one its own --id."
            )
        return False

    def seat(self, seat: int, hello: Hello, origin: Origin, now_s: float) -> Member:
        if holder := self.by_seat.get(seat):
            del self.by_token[holder.origin.token]
        life = seat if hello.life is None else hello.life
        member = Member(seat, origin, hello, life, heard_s=now_s, greeted_s=now_s)
        self.by_seat[seat] = self.by_token[origin.token] = member
        return member
