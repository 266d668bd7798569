"""A site in the world in memory: thermometers that a test can heat or break, and a phone."""

import math
import random
from functools import cache

from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.make_plan import make_plan
from support.world import COORDINATOR, SINK, World

NEVER = 1e9


@cache
def site_plan(topology="complete:3", scheme="sd", tolerate=0, period_s=0.25):
    test = {"scheme": scheme, "rule": "cusum", "arl": 1e9, "hold": "3s", "tolerate": tolerate}
    if scheme == "ca":
        test["thresholds"] = [60, 60]
    scenario = {
        "trials": 0,
        "network": {"topology": topology},
        "test": test,
        "model": {"h0": {"mean": 8.0, "sd": 0.4}, "h1": {"mean": 9.0, "sd": 0.4}},
        "source": {"kind": "file", "path": "unread"},
        "clock": {"period": period_s},
    }
    return make_plan(prepare(load(scenario), read_recordings=False), TRACE_NONE)


class Thermometer:
    gap_s, age_s, is_stale = 0.0, 0.0, False

    def __init__(self, site, node):
        self._site, self._node, self._random = site, node, random.Random(site.random.random())

    @property
    def is_failing(self):
        return self._node in self._site.broken

    stands_s = 0.0

    def time_of(self, row):
        return None

    def reading(self, row):
        if self.is_failing:
            return math.nan
        return self._random.gauss(self._site.heat if self._node in self._site.hot else 8, 0.1)

    def take_labels(self):
        return ()

    take_problems = take_labels


class SiteWorld(World):
    def __init__(self, folder, seed=0, on="status", absent=(), **plan):
        self.hot, self.broken, self.heat = set(), set(), 14
        super().__init__(
            site_plan(**plan), folder, seed, 2e-3, lambda of: Thermometer(self, of.name), on, absent
        )
        self.nodes = range(len(self.plan.graph))
        self.names = [COORDINATOR, SINK, *self.nodes]

    def run_for(self, span_s):
        """Returns the states that reached the phone in that time."""
        before, until_s = len(self.recipients.phone), self.now_s + span_s
        self.run(until_s)
        self.now_s = until_s
        return self.recipients.states()[before:]

    def power_off(self, *names):
        for name in names:
            self.kill(name, NEVER)

    def power_on(self, *names):
        for name in names:
            self.at(self.now_s + self.random.uniform(0, 1), self.start, name)

    @property
    def last_text(self):
        return self.recipients.phone[-1].text

    def is_in_run(self, node):
        machine = self.processes[node].machine
        return (
            bool(machine.participant and machine.watcher.trial)
            and machine.watcher is machine.participant
        )
