"""A node's actions in the world in memory. Its queue and what it remembers are the real ones."""

from collections import defaultdict
from math import inf

from dsprt_node.actions.memory import to_remember
from dsprt_node.actions.waiting import ActionMessage, Problems, WaitingMessages
from dsprt_node.machine import Audience

PHONE = 77
"""The digest of the one address that the nodes notify."""


class Recipients:
    """What has reached the phone and each node's command, and what each node has on its disk."""

    def __init__(self, world):
        self.phone, self.commands, self.disks = [], defaultdict(list), {}
        self.tries, self.failing = 0, set()
        """The nodes whose commands and notices fail for now."""
        self.take_s = lambda: world.random.uniform(0.05, 1.5)

    def states(self, node=None):
        return [told.state for told in (self.phone if node is None else self.commands[node])]


class Actions:
    def __init__(self, world, process):
        self._world, self._process, self._to = world, process, world.recipients
        self._waiting, self._is_running = WaitingMessages(Problems()), False
        self._on = world.action or "incident"
        self.audience = Audience(
            on=self._on if world.action else "",
            addresses=[PHONE] if world.action else [],
            notifies_status=self._on == "status",
            remembered=self._to.disks.get(process.name),
        )
        self._is_acting = bool(world.action)

    def carry_out(self, machine):
        """As the daemon does after each step."""
        world, out, name = self._world, machine.out, self._process.name
        if not self._is_acting:
            return
        for notice in out.statuses if self._on == "status" else out.incidents:
            if notice.is_news:
                self._waiting.put(ActionMessage({"state": notice.state, "notice": notice}, 0, inf))
        for notification in out.notifications:
            world.at(world.now_s + self._to.take_s(), self._notify, notification)
        del out.statuses[:], out.notifications[:]
        if not self._is_running and (message := self._waiting.take(world.now_s)):
            self._is_running = True
            world.at(world.now_s + self._to.take_s() / 5, self._run, message.values["notice"])
        self._to.disks[name] = to_remember(
            machine.announcer.open_incident, bool(self._waiting), self._to.disks.get(name)
        )

    @property
    def _is_alive(self):
        return self._world.processes.get(self._process.name) is self._process

    def _run(self, notice):
        self._is_running = False
        if self._process.name in self._to.failing:
            self._waiting.failed(self._world.now_s)
        elif self._is_alive:
            self._to.commands[self._process.name].append(notice)
            self._waiting.done()

    def _notify(self, notification):
        """The node hears of it a little later, and may be killed in between."""
        world, is_delivered = self._world, self._process.name not in self._to.failing
        self._to.tries += 1
        if is_delivered and self._is_alive:
            self._to.phone.append(notification)
            world.transcript.append(f"{world.now_s:8.3f} {self._process.name}: {notification}")

        def tell(node, now_s):
            node.announcer.on_notified(PHONE, is_delivered, now_s)

        world.at(world.now_s + 0.1, world._step, self._process, tell)
