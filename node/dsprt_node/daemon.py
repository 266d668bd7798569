"""The shell around a node's machine: sockets, the clock, the source and the actions."""

import time
from contextlib import ExitStack, closing

from dsprt.plugins import Plugins
from dsprt.scenario import Scenario
from dsprt.wire.control import Dismiss, Hello
from dsprt.wire.parties import node_holder
from dsprt_node.actions import Actor
from dsprt_node.links import Links
from dsprt_node.machine import Node
from dsprt_node.sources import open_source
from dsprt_transport.dialer import Dialer
from dsprt_transport.logs import Throttle
from dsprt_transport.network import Network
from dsprt_transport.options import Options
from dsprt_transport.ports import Waiter


def serve_node(name: str, scenario: Scenario, options: Options, surveyed: bool) -> Dismiss | None:
    """Take part in one run. None means a planned crash: a new process should take over.

    Only the node's own source, action and plug-ins are taken from `scenario`. Unless the caller has
    `surveyed` it, a recording is checked first. Raises InputError.
    """
    sensor, plugins = scenario.sensor(name), Plugins.named_by(scenario, [name])
    with ExitStack() as stack:
        network = stack.enter_context(Network(options, node_holder(name)))
        dialer = Dialer(network, options.coordinator)
        links = Links(network, dialer)
        hello = Hello(role="node", id=name, address=links.address, source=sensor.source.kind)
        hello.cause = options.cause
        if source := open_source(scenario, name):
            stack.enter_context(closing(source))
            if not surveyed and (survey := source.survey()):
                hello.rows, hello.notes = survey.rows, survey.notes[:100]
        actor = stack.enter_context(closing(Actor(sensor.action)))
        node = Node(hello, source, options.wait_s, time.monotonic(), sensor.source.valid, plugins)
        _loop(node, dialer, links, actor)
    return dialer.explained(node.exit) if node.exit and not node.crashed else None


def _loop(node: Node, dialer: Dialer, links: Links, actor: Actor) -> None:
    waiter, log = Waiter([links.inbox, links.sink, *dialer.ports]), Throttle(__name__)
    out, wake_s = node.out, 0.0
    while not node.exit:
        if node.is_in_lockstep:
            _run_slots(node, links, dialer, wake_s)
            now_s = waiter.wait(0.0)
        else:
            now_s = waiter.wait(wake_s)
            for frame, signer in links.inbox.frames():
                node.from_neighbour(frame, signer, now_s)
        if dialer.needs_turn(now_s):
            for frame in dialer.frames(now_s):
                node.from_coordinator(frame, now_s)
        for frame, _ in links.sink.frames():
            node.from_sink(frame)
        if waiter.told_to_stop:
            node.stop(now_s)
        wake_s = node.advance(now_s)
        if (part := node.part) and part.roster:
            links.follow(part.roster, part.assignment)
        links.send(out.to_neighbours)
        while out.to_coordinator:
            dialer.send(out.to_coordinator.pop(0))
        while out.to_sink:
            links.sink.send(out.to_sink.pop(0))
        while out.verdicts:
            actor.act(out.verdicts.pop(0))
        if out.log:
            log.write(out.log, now_s)


def _run_slots(node: Node, links: Links, dialer: Dialer, until_s: float) -> None:
    """Most of an unpaced node's life. Blocking on one socket costs far less than polling all."""
    await_frame, hear, frames = links.inbox.await_frame, node.from_neighbour, node.out.to_neighbours
    while received := await_frame():
        now_s = time.monotonic()
        if not hear(*received, now_s):
            if (node.awaits_tick and dialer.line.may_have_frames()) or not node.hurry(now_s):
                break
            links.send(frames)
        if now_s >= until_s:
            break
