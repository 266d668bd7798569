"""A long monitor under random trouble.

Once the trouble has passed, false alarms stay within their bound, and a real change is detected.
"""

import random
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path

from scipy import stats

from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from support.world import COORDINATOR, IN_MEMORY, SINK, Conditions, World

GRAPHS = {"line:2": 2, "line:5": 5, "ring:4": 4, "star:4": 4}
ARL = 10_000
PERIOD_S = 0.1
TROUBLE_S, QUIET_S, CHANGE_S, END_S = 10.0, 42.0, 62.0, 66.0
"""When each phase starts. The last trouble is over some 60 slots before the quiet phase."""
LAST_TROUBLE_S = 33.0
WILD = [-3.4e38, 4294967295.0, 1e300, -1e6, 9999.0]


class Sensor:
    """Standard normal noise. The change lifts one sensor, so others detect it only by pooling."""

    def __init__(self, story, process):
        self._story, self._node = story, process.name

    stands_s = 0.0

    def time_of(self, row):
        return None

    def reading(self, row):
        story, node = self._story, self._node
        if node in story.wild_next:
            story.wild_taken[node] += 1
            return story.wild_next.pop(node)
        is_changed = node == story.changed and story.world.now_s >= CHANGE_S
        return story.rng.gauss(6 * is_changed, 1)

    def take_labels(self):
        return ()

    take_problems = take_labels
    gap_s = None
    is_failing = is_stale = False
    age_s = 0.0


@cache
def plan_for(topology, scheme, paced):
    scenario = {
        "trials": 0,
        "network": {"topology": topology},
        "test": {"scheme": scheme, "rule": "cusum", "arl": ARL},
        "model": {"h1": {"mean": 1.0}},
        "source": {"kind": "replay", "path": "unread"},
        "clock": {"period": PERIOD_S * paced, "patience": 1.0},
    }
    return make_plan(prepare(load(scenario), read_recordings=False), TRACE_NONE)


class Story:
    """One monitor, and what happens to it."""

    def __init__(self, seed, folder):
        self.rng = rng = random.Random(f"monitor {seed}")
        topology, self.size = rng.choice(list(GRAPHS.items()))
        self.scheme = rng.choice(["sd", "sd", "ca", "ca", "ca", "tree", "local", "central"])
        self.trouble = rng.choice(["restarts", "all", "all"])
        # An unpaced node that has lost everyone samples without pause, and time here would stop.
        paced = self.trouble == "all" or rng.random() < 0.6
        self.plan = plan_for(topology, self.scheme, paced)
        self.changed, self.wild_next, self.wild_taken = rng.randrange(self.size), {}, Counter()
        self.killed, self.down_s = set(), 0.0
        latency_s = 1e-3 if paced else 0.025
        self.world = World(
            self.plan, folder, seed, latency_s, lambda process: Sensor(self, process)
        )
        names = [COORDINATOR, SINK, *range(self.size)]
        self.world.clock_rates = {name: rng.uniform(0.998, 1.002) for name in names}
        self._plan_restarts()
        if self.trouble == "all":
            self._plan_the_rest(names)

    def _plan_restarts(self):
        """Neighbours go down together, again and again. Those that stay up are not split."""
        for at_s in range(int(TROUBLE_S), int(LAST_TROUBLE_S), 4):
            down_s = self.rng.choice([0.1, 1.5])
            for node in range(self.rng.randint(0, self.size)):
                self._kill(at_s, node, down_s)
            self.down_s += max(down_s, 1.2)

    def _plan_the_rest(self, names):
        rng, world = self.rng, self.world

        def when():
            return rng.uniform(TROUBLE_S, LAST_TROUBLE_S)

        for _ in range(rng.randint(1, 3)):
            world.at(when(), self.wild_next.__setitem__, rng.randrange(self.size), rng.choice(WILD))
        for _ in range(rng.randint(0, 4)):
            apart = set(rng.sample(names, rng.choice([0, 1, 2])))
            conditions = Conditions(rng.choice([0, 0.3]), 0.1, rng.choice([0, 0.2]), apart=apart)
            world.at(when(), setattr, world, "conditions", conditions)
        world.at(LAST_TROUBLE_S + 1, setattr, world, "conditions", Conditions())
        for _ in range(rng.randint(0, 2)):
            self._kill(when(), rng.choice(names), rng.choice([0.1, 2.0]))
            world.at(when(), world.freeze, rng.choice(names), rng.choice([0.5, 2.0]))

    def _kill(self, at_s, name, down_s):
        self.killed.add(name)
        self.world.at(at_s, self.world.kill, name, down_s)

    def alarms_until(self, until_s):
        """Each node's alarms from now until then, and the number of slots that this took."""
        world = self.world
        before, first = len(world.decisions), self._slot()
        world.run(until_s)
        return Counter(int(v.node) for v in world.decisions[before:]), self._slot() - first

    def trials(self):
        nodes = (self.world.processes.get(node) for node in range(self.size))
        return [
            p.machine.participant.trial
            for p in nodes
            if p and p.machine.participant and p.machine.participant.trial
        ]

    def _slot(self):
        return max((trial.slot for trial in self.trials()), default=0)


def most_alarms(expected):
    return stats.poisson.isf(1e-7, expected)


def check_story(story):
    alarms, slots = story.alarms_until(QUIET_S)
    wild = story.wild_taken.total()
    if story.scheme != "ca":
        assert max(alarms.values(), default=0) <= most_alarms(slots / ARL) + wild, alarms
    elif story.trouble == "restarts":
        # While some nodes are down, the others overrate their own evidence.
        expected = slots / ARL + story.down_s / PERIOD_S / 200
        assert max(alarms.values(), default=0) <= most_alarms(expected), alarms

    alarms, slots = story.alarms_until(CHANGE_S)
    assert slots > 100, "the monitor runs again"
    assert max(alarms.values(), default=0) <= most_alarms(slots / ARL), alarms

    alarms, _ = story.alarms_until(END_S)
    nearby = {story.changed, *story.plan.links.neighbours[story.changed]}
    assert set(alarms) >= (nearby if story.scheme == "local" else set(range(story.size))), alarms
    if story.scheme == "sd":
        assert max(len(trial.scheme.message(0)) for trial in story.trials()) <= 2 * story.size


def check_store(story):
    story.world.interrupt()
    story.world.run(END_S + 30)
    story.world.close()
    with StoredRun(story.world.folder) as run:
        summary, stored = summarise(run), {(alarm.slot, str(alarm.node)) for alarm in run.alarms()}
    raised = [(verdict.slot, verdict.node) for verdict in story.world.decisions]
    assert {alarm for alarm in raised if int(alarm[1]) not in story.killed} <= stored <= set(raised)
    for node in set(range(story.size)) - story.killed:
        assert summary.by_node[node].wild_readings == story.wild_taken[node]


def check_monitor(seed, show=False):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as scratch:
        story = Story(seed, Path(scratch, "live"))
        try:
            check_story(story)
            check_store(story)
        except Exception as error:
            error.add_note(f"It is monitor {seed}: {story.scheme}, with trouble {story.trouble}.")
            raise
        finally:
            story.world.close()
            if show:
                print(story.plan.scenario, *story.world.transcript, sep="\n")
