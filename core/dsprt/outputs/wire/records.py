"""What the sink stores. Each record has a natural key, so that a repeat is harmless."""

import sys
import zlib
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from dsprt.common.arrays import Floats
from dsprt.outputs.wire.codec import NodeIndex, Number, Seconds, ShortText
from dsprt.pipeline.learning.state import LearnedState
from dsprt.pipeline.schemes.definition import Count, Finite

Decision = Literal["h0", "h1", "undecided"]
Ending = Literal["complete", "interrupted", "failed"]
Trouble = Literal["silent", "frozen", "out of range", "at odds"]
MAX_READINGS = 1024
"""In one record."""


class TableRecord(Struct, array_like=True, tag=str.lower, gc=False):
    """A record whose fields are the columns of its table."""


class Outcome(TableRecord):
    trial: Number
    node: NodeIndex
    decision: Decision
    slot: Number
    statistic: Finite | None
    reason: ShortText | None
    """Why the node is undecided."""
    offset: Number
    """The rows of a recording that came before this trial."""
    seconds: Seconds | None
    """The time from the start of the trial."""


class Alarm(TableRecord):
    slot: Number
    node: NodeIndex
    statistic: Finite
    seconds: Seconds | None


class NodeIncident(TableRecord):
    """One node's run of alarms. A record with a later alarm, or with its end, replaces another."""

    raised: Number
    node: NodeIndex
    last_alarm: Number
    cleared: Number | None
    alarms: Count
    raised_at: Seconds | None
    cleared_at: Seconds | None
    """Times of day, in seconds since 1970. They are for people, and order nothing."""
    evidence: list[tuple[NodeIndex, Finite]]
    """Sensors with the LLRs that they added to its alarms, most first. The node's own is there."""


class Excerpt(TableRecord):
    """A node's readings and levels around the start of an incident, from slot `first` on."""

    raised: Number
    node: NodeIndex
    first: Number
    readings: list[Finite | None]
    levels: list[Finite | None]


class Readings(TableRecord):
    """What a real sensor gave in consecutive slots, before any injected fault."""

    row: Number
    """The first of those slots, counted through all trials."""
    node: NodeIndex
    offset: Number
    """The rows before their trial. A node runs past a trial's end, so rows can come twice."""
    time: Seconds
    """That of the first slot, in seconds since 1970 by the node's clock."""
    packed: Annotated[bytes, Meta(max_length=9 * MAX_READINGS + 100)]
    """Little-endian doubles, compressed by zlib. A slot without a reading has NaN."""
    low: Finite | None = None
    high: Finite | None = None
    """The sensor's normal range in the last of those slots, if it has one."""

    def unpacked(self) -> Floats:
        """Raises ValueError."""
        try:
            return np.frombuffer(
                zlib.decompressobj().decompress(self.packed, 8 * MAX_READINGS), "<f8"
            )
        except zlib.error as error:
            raise ValueError(error) from None


def packed(readings: Sequence[float]) -> bytes:
    return zlib.compress(np.array(readings, "<f8").tobytes())


class LearnedAtStart(TableRecord):
    """What a node's learned model knew when the node joined. The first counts, for a replay."""

    node: NodeIndex
    state: LearnedState


class Sample(TableRecord):
    trial: Number
    slot: Number
    node: NodeIndex
    llr: Finite
    statistic: Finite


class Label(TableRecord):
    row: Number
    node: NodeIndex
    hypothesis: Annotated[int, Meta(ge=0, le=2)]


class Event(TableRecord):
    clock_s: Seconds
    text: ShortText
    node: NodeIndex | None
    """The node that reports the event, or None if the coordinator or the sink does."""
    kind: Literal["unplanned", "warning", "note"]
    """An "unplanned" event marks the run as degraded. A "note" is left out of the warnings."""


class HealthChange(TableRecord):
    """A sensor's trouble began or ended."""

    row: Number
    """The slot, counted through all trials."""
    node: NodeIndex
    trouble: Trouble
    began: bool
    clock_s: Seconds | None
    """When that row was due. None if the run is not paced."""


class Windows(TableRecord):
    """A sensor's LLRs, summed by window. The sink compares them, and does not store them."""

    node: NodeIndex
    sums: list[tuple[Number, Finite]]


class End(TableRecord):
    status: Ending
    elapsed_s: Seconds


class LinkCounters(Struct):
    """One link as one of its ends sees it: first what it sent, then what it received."""

    neighbour: NodeIndex
    sent: Count = 0
    dropped: Count = 0
    bytes: Count = 0
    expected: Count = 0
    heard: Count = 0
    late: Count = 0
    round_trips: Count = 0
    round_trip_sum_s: Seconds = 0.0
    round_trip_max_s: Seconds = 0.0
    overdue: Count = 0
    """How many sent messages had an injected delay long enough to risk missing their deadline."""
    away: Count = 0
    """How many expected messages did not come because the link was away by plan."""


class WildReading(Struct, frozen=True):
    trial: Number
    slot: Number
    reading: Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]


class Counters(Struct, array_like=True, tag="counters"):
    """Totals for one life of a node. A later record replaces an earlier one."""

    life: Count
    node: NodeIndex
    serial: Count = 0
    clock_s: Seconds = 0.0
    slot: Number = 0
    slots: Count = 0
    slot_time_sum_s: Seconds = 0.0
    slot_time_max_s: Seconds = 0.0
    deadline_misses: Count = 0
    missing_samples: Count = 0
    rejected: Count = 0
    records_lost: Count = 0
    links: list[LinkCounters] = []
    applied: dict[str, Count] = {}
    """By fault number: the messages or readings that it affected, or the node's stops."""
    wild_readings: Count = 0
    first_wild: WildReading | None = None
    reading: Finite | None = None
    reading_slot: Number = 0
    level: Finite | None = None
    given_up: list[NodeIndex] = []
    """For `dsprt status`: the latest reading and its slot, the level that the rule saw last, and
    the neighbours that are silent.
    """
    source_fails: bool = False
    action_fails: bool = False
    source_age_s: Seconds = 0.0
    """How old the latest reading already was when the node took it."""
    source_is_stale: bool = False
    in_incident: bool = False
    normal: tuple[Finite, Finite] | None = None
    slots_to_learn: Annotated[int, Meta(ge=-(2**50), le=2**50)] | None = None
    """Only a learned model has it. Once that watches, it is minus the slots that it has watched."""
    is_muted: bool = False
    messages: Count | None = None
    message_bytes: Count = 0
    """What the scheme has sent before the node's decisions. An older node does not count it."""
    version: Annotated[str, Meta(max_length=40)] = "0.1.0"
    """Of dsprt. The nodes that do not give it all have that one."""


Record = (
    Outcome
    | Alarm
    | Sample
    | Label
    | Event
    | End
    | Counters
    | HealthChange
    | Windows
    | NodeIncident
    | Excerpt
    | Readings
    | LearnedAtStart
)
