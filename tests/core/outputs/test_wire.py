"""Whatever arrives, the machines reject it or cope, and no statistic stops being finite."""

import copy
import math
from contextlib import suppress
from pathlib import Path

import msgpack
import msgspec
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dsprt.errors import ProtocolError
from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.wire import control
from dsprt.outputs.wire.codec import decode, encode
from dsprt.outputs.wire.records import Counters, Event, Outcome
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.machine import Origin
from support.world import COORDINATOR, SINK, World

SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.integers(0, 4),
    st.floats(),
    st.text(),
    st.binary(),
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8
)
OUTCOME = Outcome(1, 0, "h1", 3, 7.5, None, 0, 0.25)
MESSAGES = [
    control.Hello(
        role="node", id="0", address=":1", tick=control.Tick(trial=1), outcomes=[OUTCOME]
    ),
    control.MemberStatus(trial=1, slot=3, outcome=OUTCOME),
    control.Batch(1000, 2, [OUTCOME, Event(0.5, "text", 0, "note"), Counters(0, 0)]),
    control.Ack(4),
]
ANY_MESSAGE = control.Hello | control.MemberStatus | control.Batch | control.Ack
with_a_world = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300
)


@st.composite
def mutated(draw, content):
    """The content with one part, at any depth, replaced."""
    if not (isinstance(content, dict | list | tuple) and content) or not draw(st.integers(0, 9)):
        return draw(VALUES)
    content = dict(content) if isinstance(content, dict) else list(content)
    place = draw(st.sampled_from([*content] if isinstance(content, dict) else range(len(content))))
    content[place] = draw(mutated(content[place]))
    return content


NEARLY_MESSAGES = st.sampled_from(MESSAGES).flatmap(lambda m: mutated([1, msgspec.to_builtins(m)]))
FRAMES = st.binary() | (VALUES | NEARLY_MESSAGES).map(msgpack.packb)


@pytest.mark.parametrize("message", MESSAGES)
def test_messages_round_trip_and_unknown_keys_are_ignored(message):
    assert decode(encode(message), ANY_MESSAGE) == message
    newer = msgpack.packb([1, msgspec.to_builtins(message) | {"new": 1}, "more"])
    assert decode(newer, ANY_MESSAGE) == message


@pytest.mark.slow
@given(FRAMES)
@settings(max_examples=500)
def test_decoding_raises_only_protocol_errors_and_what_it_accepts_round_trips(frame):
    with suppress(ProtocolError):
        message = decode(frame, ANY_MESSAGE)
        assert decode(encode(message), ANY_MESSAGE) == message


@pytest.mark.parametrize("address", ["ipc:///x:1", "host:1", "1.2.3.4:1\n", "1.2.3.4:1;2.2.2.2:2"])
def test_an_address_from_the_wire_is_only_numbers(address):
    with pytest.raises(ProtocolError):
        decode(encode(control.Roster(peers=[], sink=address)), control.Roster)


def world_in_a_trial(scheme):
    test = {"scheme": scheme, "thresholds": [1e6, 1e6]}
    plan = make_plan(prepare(load({"network": {"topology": "line:3"}, "test": test})), TRACE_NONE)
    world = World(plan, Path("run"), seed=0)
    world.run(1.0)
    return world


@pytest.fixture(params=["sd", "ca", "tree"])
def world(request):
    made = world_in_a_trial(request.param)
    yield made
    made.close()


def evidence_for(node, scheme):
    given, trial = node.participant.assignment, node.participant.trial
    payload = {"sd": [[1, trial.slot + 1, 2.0]], "ca": [1.0, 0.5], "tree": 2.0}[scheme]
    return [1, given.run, 1, 0, 1, trial.slot + 2, 1, 0, payload, 0.0, 0.0]


@pytest.mark.slow
@given(st.data())
@with_a_world
def test_no_evidence_makes_a_statistic_infinite(world, data):
    process = world.processes[0]
    exchange, agent = (
        process.machine.participant.exchange,
        copy.deepcopy(process.machine.participant.trial.scheme),
    )
    good = evidence_for(process.machine, world.plan.scenario.test.scheme)
    link = exchange.by_node[1]
    link.inbox.clear()
    process.machine.from_neighbour(msgpack.packb(data.draw(mutated(good))), None, 1.0)
    for payload in filter(None, link.inbox.values()):
        agent.receive({1: payload})
    assert math.isfinite(agent.statistic())
    assert decode(
        encode(control.Batch(0, 0, [process.machine.participant.recorder.counters])), control.Batch
    )


def test_evidence_counts_once_and_only_from_its_own_sender(world):
    node, scheme = world.processes[0].machine, world.plan.scenario.test.scheme
    frame, counters = msgpack.packb(evidence_for(node, scheme)), node.participant.recorder.counters
    for signer, rejected in (("node 2", 1), ("node 1", 1), ("node 1", 2)):
        node.from_neighbour(frame, signer, 1.0)
        assert counters.rejected == rejected


@given(FRAMES)
@with_a_world
def test_no_frame_from_a_stranger_stops_the_coordinator_or_the_sink(world, frame):
    coordinator, sink = (world.processes[name] for name in (COORDINATOR, SINK))
    coordinator.machine.receive(
        Origin(b"0", signer="node 2"), frame, coordinator.clock_offset_s + 1
    )
    coordinator.machine.advance(coordinator.clock_offset_s + 1)
    sink.machine.from_node(b"0", frame, "node 2", sink.clock_offset_s + 1)
    sink.machine.advance(sink.clock_offset_s + 1)
    assert coordinator.machine.exit is sink.machine.exit is None


def test_a_model_from_the_wire_cannot_name_code_or_a_file():
    """What a coordinator can send holds no field of a source or an action."""
    schema = msgspec.json.schema(
        control.Assignment | control.Roster | control.Tick | control.Dismiss
    )
    fields = {name for kind in schema["$defs"].values() for name in kind.get("properties", ())}
    assert [
        name for name, definition in schema["$defs"].items() if "properties" not in definition
    ] == ["NodeIncident"]
    fields |= set(control.NodeIncident.__struct_fields__)  # It is sent as an array.
    assert "neighbours" in fields
    assert not fields & {"path", "command", "call", "broker", "device", "action", "source"}
