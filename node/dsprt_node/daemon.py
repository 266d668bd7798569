"""The shell around a node's machine: sockets, the clock, the source and the actions."""

import time
from contextlib import ExitStack, closing

from dsprt.plugins import Plugins
from dsprt.scenario import Scenario
from dsprt.wire.control import Dismiss, Hello
from dsprt.wire.parties import node_holder
from dsprt_node.actions import ActionRunner
from dsprt_node.links import NodeSockets
from dsprt_node.machine import Node
from dsprt_node.sources import open_source
from dsprt_transport.connection import CoordinatorConnection
from dsprt_transport.logs import RateLimitedLog
from dsprt_transport.options import Options
from dsprt_transport.polling import Poller
from dsprt_transport.socket_factory import SocketFactory


def serve_node(name: str, scenario: Scenario, options: Options, surveyed: bool) -> Dismiss | None:
    """Take part in one run. None means a planned crash: a new process should take over.

    Only the node's own source, action and plug-ins are taken from `scenario`. Unless the caller has
    `surveyed` it, a recording is checked first. Raises InputError.
    """
    sensor, plugins = scenario.sensor(name), Plugins.named_by(scenario, [name])
    with ExitStack() as stack:
        factory = stack.enter_context(SocketFactory(options, node_holder(name)))
        coordinator = CoordinatorConnection(factory, options.coordinator)
        sockets = NodeSockets(factory, coordinator)
        hello = Hello(role="node", id=name, address=sockets.address, source=sensor.source.kind)
        hello.cause = options.cause
        if source := open_source(scenario, name):
            stack.enter_context(closing(source))
            if not surveyed and (survey := source.survey()):
                hello.rows, hello.notes = survey.rows, survey.notes[:100]
        actions = stack.enter_context(closing(ActionRunner(sensor.action)))
        node = Node(hello, source, options.wait_s, time.monotonic(), sensor.source.valid, plugins)
        _loop(node, coordinator, sockets, actions)
    return coordinator.with_diagnosis(node.exit) if node.exit and not node.crashed else None


def _loop(
    node: Node, coordinator: CoordinatorConnection, sockets: NodeSockets, actions: ActionRunner
) -> None:
    poller, log = (
        Poller([sockets.inbox, sockets.sink, *coordinator.sockets]),
        RateLimitedLog(__name__),
    )
    out, wake_s = node.out, 0.0
    while not node.exit:
        if node.is_in_lockstep:
            _run_slots(node, sockets, coordinator, wake_s)
            now_s = poller.wait(0.0)
        else:
            now_s = poller.wait(wake_s)
            for frame, signer in sockets.inbox.frames():
                node.from_neighbour(frame, signer, now_s)
        if coordinator.needs_service(now_s):
            for frame in coordinator.frames(now_s):
                node.from_coordinator(frame, now_s)
        for frame, _ in sockets.sink.frames():
            node.from_sink(frame)
        if poller.stop_requested:
            node.stop(now_s)
        wake_s = node.advance(now_s)
        if (participant := node.participant) and participant.roster:
            sockets.follow(participant.roster, participant.assignment)
        sockets.send(out.to_neighbours)
        while out.to_coordinator:
            coordinator.send(out.to_coordinator.pop(0))
        while out.to_sink:
            sockets.sink.send(out.to_sink.pop(0))
        while out.decisions:
            actions.submit(out.decisions.pop(0))
        if out.log:
            log.write(out.log, now_s)


def _run_slots(
    node: Node, sockets: NodeSockets, coordinator: CoordinatorConnection, until_s: float
) -> None:
    """Most of an unpaced node's life. Blocking on one socket costs far less than polling all."""
    wait_for_frame, receive, frames = (
        sockets.inbox.wait_for_frame,
        node.from_neighbour,
        node.out.to_neighbours,
    )
    while received := wait_for_frame():
        now_s = time.monotonic()
        if not receive(*received, now_s):
            if (
                node.awaits_tick and coordinator.dealer.may_have_frames()
            ) or not node.advance_trial_only(now_s):
                break
            sockets.send(frames)
        if now_s >= until_s:
            break
