"""Messages to and from the coordinator and the sink. None holds evidence, or names a file."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from dsprt.experiment.plan import LEAST_HOLD, Plan, Tracing
from dsprt.inputs.scenario import ModelSpec
from dsprt.limits import ENDLESS, MAX_FAULTS, MAX_LLR, MAX_NODES, MAX_Q
from dsprt.network.faults.fault import Fault
from dsprt.outputs.wire.codec import NodeIndex, Number, Seconds, ShortText
from dsprt.outputs.wire.records import Counters, Ending, NodeIncident, Outcome, Record
from dsprt.outputs.wire.reports import HubTrouble, Report, Told
from dsprt.pipeline.schemes import NodeInfo, Safeguards
from dsprt.pipeline.schemes.definition import Count, Finite
from dsprt.pipeline.sensing.conversion import LEAST_BOUND

HEARTBEAT_S = 0.25
"""Members send a status this often, and the coordinator a tick."""
SILENCE_S = 4 * HEARTBEAT_S
"""After this much silence, a node says hello again, and a new process may take its place."""
SLOTS_AHEAD = 256
"""In an unpaced run, ticks grant slots up to this far ahead of the slowest node."""
CLOCK_LAG_S = 0.25
"""A coordinator whose clock is this far behind a node's has been asleep, and catches up."""
WAIT_S = 60.0
"""How long a daemon waits by default for a peer without which it cannot go on."""
START_WAIT_S = 20.0
"""How long a monitor waits for all of its members, before it starts with those that are there."""
REVISION = 5
"""Counts the additions to the protocol that this node obeys. The protocol's page lists them."""
SAFEGUARDS_REVISION = 1
"""From here on, a node heeds source.valid, bounds its LLRs, and guards ca under faults."""
PLUGINS_REVISION = 2
"""From here on, a node runs plug-ins, and takes weights that are not symmetric."""
SENSOR_FAULTS_REVISION = 3
"""From here on, a node obeys test.tolerate and sensor faults, and a sink takes health records."""
INCIDENTS_REVISION = 4
"""From here on, a node records incidents and their excerpts, and a sink takes them."""
REPORTS_REVISION = 5
"""From here on, a node sends reports and takes bulletins, and a member can change runs."""
READINGS_REVISION = 5
"""From here on, a sink takes a real sensor's readings."""

Address = Annotated[str, Meta(pattern=r"\A([0-9]{1,3}(\.[0-9]{1,3}){3})?:[0-9]{1,5}\Z")]
"""A numeric HOST:PORT. An empty host stands for the host of the message's sender."""
MAX_NOTES = 100
"""In a hello, on the node's recording."""
NO_SINK = ":0"
"""A roster's address for a sink that has not joined."""


class Message(Struct, tag=str.lower, omit_defaults=True):
    """A map with a "type" key. Unknown keys are ignored."""


class Injected(Struct, frozen=True):
    """A fault that a user ordered during the run."""

    number: Count
    fault: Fault


InjectedFaults = Annotated[list[Injected], Meta(max_length=MAX_FAULTS)]


class Upkeep(Struct, frozen=True):
    """What a site's owner has ordered."""

    muted_until_s: Seconds = 0.0
    """On the run's clock, so that it ends even if the hub is gone."""
    relearn: dict[ShortText, Count] = {}
    """By node id, the number of its latest order to learn afresh. It obeys each number once."""


class Tick(Message, kw_only=True):
    """The whole state of the run. Each tick replaces all earlier ones, so one may be lost."""

    trial: Number
    offset: Number = 0
    limit: Number = 0
    limit_reason: ShortText = ""
    granted: Number = 0
    """Nodes may run up to this slot. While it is 0, the trial has not opened."""
    front: Number = 0
    """The furthest slot that any node has reported."""
    previous_last: Number = 0
    """The slot in which the previous trial's last node stopped."""
    opened_s: Seconds | None = None
    clock_s: Seconds = 0.0
    """`opened_s` is when slot 1 is due, and `clock_s` is when this tick was sent.

    Both are on the run's clock, which the coordinator keeps.
    """
    ending: Ending | None = None

    def due_s(self, row: int, period_s: float) -> float | None:
        """When a row of a paced run was due. For earlier trials, it leaves out the gaps between."""
        if not period_s:
            return None
        opened_s = self.clock_s if self.opened_s is None else self.opened_s
        return max(0.0, opened_s + (row - self.offset - 1) * period_s)


class Hello(Message, kw_only=True):
    """A request to join the run.

    A process that is in a run already also fills in `run` and the fields after it, so that a
    restarted coordinator can resume that run.
    """

    role: Literal["node", "sink"]
    address: Address
    id: ShortText = ""
    source: ShortText = "synthetic"
    revision: Count = 0
    plugins: Annotated[dict[ShortText, ShortText], Meta(max_length=10)] = {}
    """The digest of each plug-in that the node has loaded, by its name."""
    model: ModelSpec | None = None
    """The one in the node's own scenario, if that gives one."""
    rows: Number | None = None
    notes: Annotated[list[ShortText], Meta(max_length=MAX_NOTES)] = []
    cause: ShortText = ""
    """Why the process before this one ended, if that is known."""
    run: Count = 0
    experiment: ShortText = ""
    life: Count | None = None
    tick: Tick | None = None
    outcomes: list[Outcome] = []

    def model_conflict(self, used: ModelSpec) -> str:
        """A warning, if the run gives this node another model than its own scenario does."""
        differences = self.model.differences(used) if self.model else []
        if not differences:
            return ""
        return (
            f"Node {self.id}'s own scenario has {'; '.join(differences)[:300]}. The coordinator's "
            "model is used. If the node's is right, correct the coordinator's scenario."
        )


class Wait(Message):
    """The coordinator is there, but has not admitted this process: go on saying hello."""

    missing: ShortText = ""
    """Whom the run is waiting for, in words."""


class Dismiss(Message):
    exit_status: Literal[0, 1, 2, 130]
    reason: ShortText = ""


class Neighbour(Struct, omit_defaults=True):
    node: NodeIndex
    id: ShortText
    weight: Finite
    skew: Finite = 0.0
    only: Literal["heard", "sent to"] | None = None
    """If the link works one way."""


class Rejoin(Struct):
    """An earlier process of this node took part in this trial."""

    trial: Number
    decided: bool
    slot: Number | None
    """The first slot after a planned crash. If None, the node must find the present slot."""
    incident: NodeIncident | None = None
    """One that the earlier process had raised, and not cleared."""


class Assignment(Message, kw_only=True):
    """All that a node needs to know to take part in the run."""

    run: Count
    experiment: ShortText
    node: NodeIndex
    life: Count
    size: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    neighbours: list[Neighbour]
    scheme: ShortText
    q: Annotated[int, Meta(ge=1, le=MAX_Q)]
    rule: Literal["sprt", "cusum"]
    monitor: bool
    a: Finite | None
    b: Finite
    model: ModelSpec
    drawn_with: dict[str, Any]
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    h1_from: Number
    period_s: Annotated[float, Meta(ge=0, le=1e5)]
    patience_s: Annotated[float, Meta(gt=0, le=1e5)]
    faults: list[Fault]
    tracing: Tracing
    rejoin: Rejoin | None = None
    valid: tuple[Finite, Finite] | None = None
    llr_bound: Annotated[float, Meta(gt=0, le=MAX_LLR)] = LEAST_BOUND
    lone_weight: Annotated[float, Meta(ge=0, le=1)] | None = None
    seeding_rounds: Count = 0
    stale_slots: Count = 0
    params: dict[str, Any] = {}
    tolerate: Annotated[int, Meta(ge=0, le=MAX_NODES)] = 0
    ideal_sensors: bool = False
    """Every sensor draws from its own model, and no fault is planned on any."""
    hold: Annotated[int, Meta(ge=1, le=ENDLESS)] = LEAST_HOLD
    ids: list[ShortText] = []
    """For a monitor, those of all the nodes, so that an incident can name its sensors."""
    row_period_s: Annotated[float, Meta(ge=0, le=1e5)] = 0.0
    """The time that a slot of an unpaced run stands for, if the scenario says."""
    arl: Annotated[float, Meta(ge=2, le=1e12)] = 10_000.0

    @property
    def slot_s(self) -> float:
        """The time that a slot stands for, paced or not. It is 0 if the scenario does not say."""
        return self.period_s or self.row_period_s

    def node_info(self, trial: int, restarted: bool) -> NodeInfo:
        return NodeInfo(
            index=self.node,
            size=self.size,
            weights={neighbour.node: neighbour.weight for neighbour in self.neighbours},
            q=self.q,
            restarted=restarted,
            life=self.life,
            seed=self.seed,
            trial=trial,
            skews={each.node: each.skew for each in self.neighbours if each.skew},
            safeguards=Safeguards(self.lone_weight, self.seeding_rounds, self.stale_slots),
            only_heard=frozenset(
                neighbour.node for neighbour in self.neighbours if neighbour.only == "heard"
            ),
            only_sent_to=frozenset(
                neighbour.node for neighbour in self.neighbours if neighbour.only == "sent to"
            ),
        )


class SinkAssignment(Message, tag="charter"):
    """All that the sink needs to know to store the run."""

    run: Count
    plan: Plan
    is_stored: bool = False
    """Records have been stored already, so a sink that finds none has the wrong folder."""
    is_resumed: bool = False
    """The run began under an earlier coordinator."""


class Peer(Struct, frozen=True):
    node: NodeIndex
    life: Count
    address: Address


class Roster(Message, kw_only=True):
    """The addresses and injected faults that a node needs, which can change during a run.

    The coordinator repeats it until the node's status names its digest.
    """

    digest: Count = 0
    peers: list[Peer]
    sink: Address
    injected: InjectedFaults = []
    watched: bool = False
    sink_revision: Count = 0
    muted_until_s: Seconds | None = None
    relearn: Count = 0
    """This node's part of the `Upkeep`. None and 0 change nothing, as while a new sink joins."""


class Bulletin(Message):
    """A monitor's reports: a node's own in its status, or all that a relay has."""

    reports: Annotated[list[Report], Meta(max_length=MAX_NODES)]
    told: list[Told] = []
    hub: HubTrouble = ""
    """Only the coordinator sets it."""


class MemberStatus(Message, tag="status", kw_only=True):
    """The heartbeat that a node or the sink sends to the coordinator."""

    run: Count = 0
    """Only a monitor's node gives it, since it may still be in an earlier run."""
    trial: Number = 0
    slot: Number = 0
    """The last slot completed."""
    outcome: Outcome | None = None
    roster: Count = 0
    leaving: Literal["crash", "stop"] | None = None
    back_in: Number | None = None
    """After a planned crash, the slot in which the next process carries on."""
    failure: ShortText = ""
    """Why the node cannot go on, and the run must end."""
    clock_s: Seconds | None = None
    """In a paced run, the run's clock as this node reads it."""
    address: Address | None = None
    """It replaces the one in the hello, once the name given as --advertise has a new address."""
    incident: NodeIncident | None = None
    """The one that is open at this node."""
    bulletin: Bulletin | None = None
    cannot_store: bool = False
    """The sink's last commit failed."""
    undelivered: tuple[Count, Count] | None = None
    """In a node's last status: the records that no sink took, and how many of them are alarms."""
    stuck: bool = False
    """The node has stopped running slots, because its outbox is full and the sink takes nothing."""
    done: bool = False
    """The run is ending, and the sink has all of this node's records."""
    injected: InjectedFaults = []
    upkeep: Upkeep | None = None
    watched: bool = False
    """Only the sink sets these three, which the coordinator copies into rosters.

    They are what a user has ordered, and whether anyone has the live page open.
    """


class Batch(Message):
    """Records for the sink to store. The sender repeats it until an `Ack` names its number."""

    run: Count
    number: Count
    records: list[Record]


class Ack(Message):
    """The batch is committed."""

    number: Count


class LiveUpdate(Message, tag="pulse"):
    """A node's state for the live page. It is neither stored nor acknowledged."""

    run: Count
    trial: Number
    recent: Annotated[list[tuple[Number, Finite]], Meta(max_length=1000)]
    """The latest slots, each with its statistic."""
    state: Literal["testing", "h0", "h1", "undecided", "away"]
    given_up: list[NodeIndex]
    counters: Counters
