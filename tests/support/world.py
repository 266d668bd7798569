"""The real node, coordinator and sink machines, on a seeded network that exists only in memory."""

import heapq
import itertools
import math
import random
from dataclasses import dataclass, field
from pathlib import Path

from dsprt.errors import InputError, RunError
from dsprt.inputs.plugins import Plugins
from dsprt.outputs.wire.control import WAIT_S, Hello
from dsprt_coordinator.machine import Coordinator, Origin
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.sink.machine import Sink
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_node.machine import Node
from dsprt_node.machine.alone import lone_assignment
from dsprt_node.machine.learning import LearnedMemory
from support.world_actions import Actions, Recipients

COORDINATOR, SINK = "coordinator", "sink"
IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


@dataclass
class Conditions:
    """What the network does to frames. The defaults are a healthy TCP connection's."""

    loss: float = 0.0
    duplicates: float = 0.0
    jitter_s: float = 0.0
    reorders: bool = False
    apart: set = field(default_factory=set)
    disk_full: bool = False


@dataclass
class Process:
    name: str | int
    port: int
    machine: object
    clock_offset_s: float
    wake_s: float = math.inf
    frozen_until_s: float = 0.0
    storage: FolderStorage | None = None
    clock_rate: float = 1.0
    actions: Actions | None = None

    def clock_s(self, true_s):
        return self.clock_offset_s + self.clock_rate * true_s

    @property
    def routing_id(self):
        return str(self.port).encode()


class World:
    def __init__(self, plan, folder, seed, latency_s=0.01, source=None, action=None, absent=()):
        """`action` is every node's, and `absent` names those that do not start by themselves."""
        self.action, self.recipients = action, Recipients(self)
        self.plan, self.folder, self.random = plan, folder, random.Random(seed)
        self.conditions, self.now_s = Conditions(), 0.0
        self.processes, self.decisions, self.transcript = {}, [], []
        self.incidents, self.has_ended = [], False
        self.learned = {}
        """By node: what it has learned, as if that were saved after every slot."""
        self.clock_rates = {}
        """By process name: how fast its host's clock runs, if not at 1."""
        self._latency_s, self._source = latency_s, source
        self._events, self._order, self._ports = [], itertools.count(), itertools.count(1)
        self._last_arrival_s = {}
        for name in (COORDINATOR, SINK, *range(len(plan.graph))):
            if name not in absent:
                self.at(self.random.uniform(0, 0.3), self.start, name)

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (time_s, next(self._order), action, arguments))

    def run(self, until_s):
        while self._events and self._events[0][0] <= until_s and not self.has_ended:
            self.now_s, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)

    def start(self, name, cause=""):
        if name in self.processes:
            return
        port, offset_s = next(self._ports), self.random.uniform(0, 1e5)  # No two clocks agree.
        process = Process(name, port, None, offset_s, clock_rate=self.clock_rates.get(name, 1.0))
        now_s = process.clock_s(self.now_s)
        if name == COORDINATOR:
            process.machine = Coordinator(self.plan, 1000 * port, WAIT_S, cause, now_s)
        elif name == SINK:
            try:
                process.storage = _FillableStorage(self)
            except InputError:  # It was killed just after it had stored the end.
                self.has_ended = True
                return
            hello = Hello(role="sink", address=f":{port}", cause=cause)
            process.machine = Sink(hello, process.storage, WAIT_S, now_s)
        else:
            node_id = self.plan.graph.ids[name]
            kind = self.plan.scenario.sensor(node_id).source.kind
            hello = Hello(role="node", id=node_id, address=f":{port}", source=kind, cause=cause)
            plugins = Plugins.named_by(self.plan.scenario, [node_id])
            source = self._source and self._source(process)
            process.actions = actions = Actions(self, process)
            alone = lone_assignment(self.plan.scenario, node_id, plugins)
            saved = self.learned[name].latest if name in self.learned else None
            self.learned[name] = learned = LearnedMemory(saved)
            process.machine = Node(
                hello,
                source,
                WAIT_S,
                now_s,
                None,
                plugins,
                lambda: None,
                actions.audience,
                alone,
                learned,
            )
        self.processes[name] = process
        self._step(process)

    def kill(self, name, down_s, cause="was killed"):
        if process := self.processes.pop(name, None):
            if process.storage:
                process.storage.close()
            self.transcript.append(f"{self.now_s:8.3f} {name} ends ({cause})")
            self.at(self.now_s + down_s, self.start, name, cause)

    def freeze(self, name, for_s):
        if process := self.processes.get(name):
            process.frozen_until_s = self.now_s + for_s

    def stop(self, name):
        """As SIGTERM does to a node or the sink."""
        if process := self.processes.get(name):
            self._step(process, lambda machine, now_s: machine.stop(now_s))

    def interrupt(self):
        """As Ctrl-C does. Returns the coordinator's machine."""
        process = self.processes[COORDINATOR]
        process.machine.interrupt(process.clock_s(self.now_s))
        return process.machine

    def finish(self):
        """End the run as Ctrl-C does. Returns its summary."""
        self.interrupt()
        self.run(self.now_s + 30)
        self.close()
        with StoredRun(self.folder) as run:
            return summarise(run)

    def close(self):
        if sink := self.processes.get(SINK):
            sink.storage.close()

    def _step(self, process, deliver=None):
        if self.processes.get(process.name) is not process:
            return
        if self.now_s < process.frozen_until_s:
            self.at(process.frozen_until_s, self._step, process, deliver)
            return
        machine, now_s = process.machine, process.clock_s(self.now_s)
        if deliver:
            deliver(machine, now_s)
        wake_s = (machine.advance(now_s) - process.clock_offset_s) / process.clock_rate + 1e-9
        assert math.isfinite(wake_s), "every wait has a deadline"
        if wake_s < process.wake_s or process.wake_s <= self.now_s:
            process.wake_s = max(wake_s, self.now_s + 1e-6)
            self.at(process.wake_s, self._wake, process, process.wake_s)
        {COORDINATOR: self._from_coordinator, SINK: self._from_sink}.get(
            process.name, self._from_node
        )(process, machine)
        if machine.exit:
            self._exit(process, machine)

    def _wake(self, process, wake_s):
        if process.wake_s == wake_s:
            self._step(process)

    def _exit(self, process, machine):
        if process.name == SINK and machine.end:
            self.has_ended = True
        elif getattr(machine, "crashed", False):
            self.kill(process.name, 0.2, cause="")
        elif machine.exit.exit_status:
            self.kill(process.name, 0.2, cause=f"said: {machine.exit.reason}")
        else:
            del self.processes[process.name]

    def _from_coordinator(self, process, machine):
        for routing_id, frame in _drain(machine.out):
            self._send(
                process, int(routing_id), frame, lambda m, f, now_s: m.from_coordinator(f, now_s)
            )
        self._log(process, machine.log)

    def _from_sink(self, process, machine):
        self._to_coordinator(process, machine.to_coordinator)
        for routing_id, frame in _drain(machine.to_nodes):
            self._send(process, int(routing_id), frame, lambda m, f, _: m.from_sink(f))
        self._log(process, machine.log)

    def _from_node(self, process, machine):
        out, roster = machine.out, machine.participant and machine.participant.roster
        self._to_coordinator(process, out.to_coordinator)
        ports = {peer.node: int(peer.address[1:]) for peer in roster.peers} if roster else {}
        for node, frame in _drain(out.to_neighbours):
            self._send(process, ports.get(node), frame, _deliver_to_node)
        for frame in _drain(out.to_sink):
            port = roster and int(roster.sink[1:])
            self._send(
                process, port, frame, lambda m, f, t: m.from_node(process.routing_id, f, None, t)
            )
        self.decisions += _drain(out.decisions)
        process.actions.carry_out(machine)
        self.incidents += _drain(out.incidents)
        self._log(process, out.log)

    def _to_coordinator(self, process, frames):
        port = (coordinator := self.processes.get(COORDINATOR)) and coordinator.port
        for frame in _drain(frames):
            self._send(
                process, port, frame, lambda m, f, t: m.receive(Origin(process.routing_id), f, t)
            )

    def _send(self, sender, port, frame, deliver):
        conditions, chance = self.conditions, self.random.random
        target = next((other for other in self.processes.values() if other.port == port), None)
        if not target or (sender.name in conditions.apart) != (target.name in conditions.apart):
            return
        for _ in range((chance() >= conditions.loss) + (chance() < conditions.duplicates)):
            arrival_s = (
                self.now_s + self._latency_s * (0.5 + chance()) + conditions.jitter_s * chance()
            )
            if not conditions.reorders:
                arrival_s = max(arrival_s, self._last_arrival_s.get((sender.port, port), 0.0))
                self._last_arrival_s[sender.port, port] = arrival_s
            self.at(arrival_s, self._step, target, lambda m, now_s: deliver(m, frame, now_s))

    def _log(self, process, lines):
        self.transcript += [f"{self.now_s:8.3f} {process.name}: {line}" for line in _drain(lines)]


class _FillableStorage(FolderStorage):
    def __init__(self, world):
        super().__init__(world.folder, lambda folder: None)
        self._world = world

    def commit(self, records):
        if self._world.conditions.disk_full:
            raise RunError("The disk is full.")
        super().commit(records)


def _deliver_to_node(node, frame, now_s):
    """As the daemon does it."""
    was_in_lockstep = node.is_in_lockstep
    if not node.from_neighbour(frame, None, now_s) and was_in_lockstep:
        node.advance_trial_only(now_s)


def _drain(items):
    taken = list(items)
    items.clear()
    return taken
