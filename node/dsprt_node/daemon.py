"""The shell around a node's machine: sockets, the clock, the source and the actions."""

import time
from contextlib import ExitStack, closing, suppress

import zmq
from msgspec.structs import replace

from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import ModelSpec, Scenario
from dsprt.limits import MAX_NAME_CHARS
from dsprt.outputs.wire.control import MAX_NOTES, NO_SINK, Assignment, Dismiss, Hello, Peer, Roster
from dsprt.outputs.wire.parties import SINK, node_holder
from dsprt_node.actions.notify import check_addresses
from dsprt_node.actions.runner import ActionRunner
from dsprt_node.learned_file import LearnedFile
from dsprt_node.machine import Node
from dsprt_node.machine.alone import lone_assignment
from dsprt_node.sources import open_source
from dsprt_transport.connection import CoordinatorConnection, DealerSocket
from dsprt_transport.logs import RateLimitedLog
from dsprt_transport.options import Options
from dsprt_transport.polling import Poller, Socket
from dsprt_transport.socket_factory import SocketFactory

_NO_WAIT = int(zmq.NOBLOCK)
_BLOCK_MS = 100
"""The fast loop waits no longer for a neighbour, so that the other sockets get their turn."""
_ACTIONS_POLL_S = 0.02
"""A node that is ending looks this often whether its actions are done."""
_send = zmq.backend.Socket.send  # Without pyzmq's wrapper, whose options we do not use.


class NodeSockets:
    """A node's sockets to its neighbours and the sink.

    One PULL socket receives from all neighbours, and one PUSH socket sends to each.
    """

    def __init__(self, factory: SocketFactory, coordinator: CoordinatorConnection) -> None:
        self._factory, self._coordinator = factory, coordinator
        self.inbox, self.address = factory.listen(zmq.PULL)
        self.inbox.socket.rcvtimeo = _BLOCK_MS
        self.sink = DealerSocket(factory, SINK)
        self._followed: tuple[Roster, str] | None = None
        self._peers: dict[int, Peer] = {}
        self._sockets: dict[int, Socket] = {}

    def follow(self, roster: Roster, assignment: Assignment) -> None:
        """Connect to the roster's addresses, if they have changed.

        A neighbour's new process gets a new socket, so that it does not receive frames that were
        queued for the old one.
        """
        followed, coordinator_address = self._followed, self._coordinator.dealer.address
        if followed and followed[0] is roster and followed[1] == coordinator_address:
            return
        self._followed = roster, coordinator_address
        names = {neighbour.node: neighbour.id for neighbour in assignment.neighbours}
        if roster.sink != NO_SINK:
            self.sink.connect_to(self._coordinator.complete_address(roster.sink))
        for listed in roster.peers:
            peer = replace(listed, address=self._coordinator.complete_address(listed.address))
            if peer.node in names and peer != self._peers.get(peer.node):
                old = self._sockets.get(peer.node)
                if old:
                    self._factory.discard(old)
                socket = self._factory.client(zmq.PUSH, node_holder(names[peer.node]))
                self._peers[peer.node], self._sockets[peer.node] = peer, socket
                with suppress(zmq.ZMQError):
                    socket.connect(f"tcp://{peer.address}")

    def send(self, frames: list[tuple[int, bytes]]) -> None:
        for node, frame in frames:
            try:  # noqa: SIM105
                _send(self._sockets[node], frame, _NO_WAIT)
            except (zmq.Again, KeyError):
                pass  # The neighbour is gone. The machine will notice its silence.
        frames.clear()


def serve_node(name: str, scenario: Scenario, options: Options, surveyed: bool) -> Dismiss | None:
    """Take part in one run. None means a planned crash: a new process should take over.

    Only the node's own source, action and plug-ins are taken from `scenario`. Unless the caller has
    `surveyed` it, a recording and the addresses to notify are checked first. Raises InputError.
    """
    sensor = scenario.sensor(name)
    plugins = Plugins.named_by(scenario, [name])
    if sensor.action.notify and not surveyed:
        check_addresses(sensor.action.notify)
    with ExitStack() as stack:
        factory = stack.enter_context(SocketFactory(options, node_holder(name)))
        coordinator = CoordinatorConnection(factory, options.coordinator)
        sockets = NodeSockets(factory, coordinator)
        hello = Hello(
            role="node", id=name, address=sockets.address.current, source=sensor.source.kind
        )
        hello.cause = options.cause
        hello.model = None if sensor.model == ModelSpec() else sensor.model
        source = open_source(scenario, name)
        if source:
            stack.enter_context(closing(source))
            survey = None if surveyed else source.survey()
            if survey:
                hello.rows = survey.rows
                hello.notes = survey.notes[:MAX_NOTES]
        actions = stack.enter_context(closing(ActionRunner(sensor.action, name)))
        # Its model is the coordinator's, which may be learned even if that of its own file is not.
        learned = stack.enter_context(closing(LearnedFile(name, sensor.source)))
        node = Node(
            hello,
            source,
            options.wait_s,
            time.monotonic(),
            sensor.source.valid,
            plugins,
            time_of_day=time.time,
            audience=actions.audience._replace(
                label=sensor.source.heading[:MAX_NAME_CHARS],
                unit=sensor.source.unit or "",
                is_real=sensor.source.is_real,
            ),
            when_alone=lone_assignment(scenario, name, plugins),
            learned=learned.memory,
        )
        _loop(node, coordinator, sockets, actions, learned)
    return coordinator.with_diagnosis(node.exit) if node.exit and not node.crashed else None


def _loop(
    node: Node,
    coordinator: CoordinatorConnection,
    sockets: NodeSockets,
    actions: ActionRunner,
    learned: LearnedFile,
) -> None:
    poller = Poller([sockets.inbox, sockets.sink, *coordinator.sockets])
    log = RateLimitedLog(__name__)
    out = node.out
    wake_s = 0.0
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
        node.address = sockets.address.current
        wake_s = node.advance(now_s)
        if actions and _act(node, actions, now_s):
            wake_s = min(wake_s, now_s + _ACTIONS_POLL_S)
        participant = node.participant
        if participant and participant.roster:
            sockets.follow(participant.roster, participant.assignment)
        sockets.send(out.to_neighbours)
        while out.to_coordinator:
            coordinator.send(out.to_coordinator.pop(0))
        while out.to_sink:
            sockets.sink.send(out.to_sink.pop(0))
        del out.decisions[:], out.incidents[:]
        if learned.memory.is_due:
            learned.save()
        if out.log:
            log.write(out.log, now_s)


def _act(node: Node, actions: ActionRunner, now_s: float) -> bool:
    """Start the actions, and record their failures. Returns whether the node is ending."""
    watcher = node.watcher
    if not watcher:
        return False
    out, announcer = node.out, node.announcer
    if watcher is node.participant:
        actions.on_run(watcher.assignment.ids)
    if not watcher.is_muted(now_s):
        for decision in out.decisions:
            actions.on_decision(decision, is_alarm=watcher.assignment.monitor)
    for incident in out.incidents:
        actions.on_incident(incident)
    while out.statuses:
        actions.on_status(out.statuses.pop(0))
    while out.notifications:
        actions.notify.send(out.notifications.pop(0))
    for address, is_delivered in actions.notify.take_results():
        announcer.on_notified(address, is_delivered, now_s)
    actions.remember(announcer.open_incident)
    # While the node runs, any slot may start an action. So it counts as acting until it has ended.
    watcher.is_acting = not node.is_ending or actions.is_holding_up_the_end(now_s)
    watcher.recorder.counters.action_fails = actions.is_failing or announcer.is_failing
    for problem in actions.problems.take():
        watcher.warn(problem, now_s)
    return node.is_ending


def _run_slots(
    node: Node, sockets: NodeSockets, coordinator: CoordinatorConnection, until_s: float
) -> None:
    """The fast loop in which an unpaced node spends most of its time.

    It blocks on the neighbours' socket alone, which costs far less than polling all sockets, and
    returns when anything else needs attention.
    """
    wait_for_frame, receive = sockets.inbox.wait_for_frame, node.from_neighbour
    frames = node.out.to_neighbours
    while received := wait_for_frame():
        now_s = time.monotonic()
        if not receive(*received, now_s):
            if node.awaits_tick and coordinator.dealer.may_have_frames():
                break
            if not node.advance_trial_only(now_s):
                break
            sockets.send(frames)
        if now_s >= until_s:
            break
