"""One random run of the state machines for each seed, checked against the invariants.

python -m support.chaos FIRST COUNT      (from tests/; a COUNT of 1 prints the transcript)
"""

import random
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest

from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.running.simulation import simulate_plan
from support.chaos_monitor import check_monitor
from support.chaos_shutdown import check_shutdown
from support.chaos_site import check_site
from support.seeds import check_seeds
from support.world import COORDINATOR, IN_MEMORY, SINK, Conditions, World

HEALED_S = 5.0
FINISHED_S = 120.0
BASE = 256
GRAPHS = {"line:3": 3, "ring:4": 4, "star:4": 4, "complete:1": 1, "line:2": 2, "ring:5": 5}
MONITOR_EVERY, SITE_EVERY = 10, 5


class CountingSource:
    """Node k always reads BASE**k, so a statistic's digits count each node's samples in it."""

    def __init__(self, process, taken):
        self._process, self._taken = process, taken

    stands_s = 0.0

    def time_of(self, row):
        return None

    def reading(self, row):
        trial, node = self._process.machine.participant.trial, self._process.name
        self._taken[trial.number, node].add(trial.slot + 1)
        return float(BASE**node)

    def take_labels(self):
        return ()

    take_problems = take_labels
    gap_s = None
    is_failing = is_stale = False
    age_s = 0.0


def random_fault(rng, size, paced):
    first = rng.randint(1, 8)
    window = {"slots": [first, first + rng.choice([0, 2, 5, 100])]}
    node = {"nodes": [rng.randrange(size)]}
    delay = {"kind": "delay", "time": rng.choice([0.013, 0.057, 0.131])} | node
    return rng.choice(
        [
            {"kind": "loss", "rate": 0.3, "burst": rng.choice([1, 3])},
            {"kind": "duplicate", "rate": 0.3},
            {"kind": "cut"} | node | window,
            {"kind": "partition"} | node | window,
            {"kind": "crash"} | node | window,
            {"kind": "pause"} | node | window,
            *([delay] if paced else []),
        ]
    )


def random_scenario(rng, counting, paced):
    topology, size = rng.choice(list(GRAPHS.items()))
    faults = [random_fault(rng, size, paced) for _ in range(rng.choice([0, 0, 1, 2, 3]))]
    stopped = {fault["nodes"][0]: fault for fault in faults if fault["kind"] in ("crash", "pause")}
    b = 12.0 * BASE ** (size - 1) if counting else 4.0
    test = {
        "scheme": rng.choice(["sd", "tree", "local", "central", *([] if counting else ["ca"] * 3)]),
        "q": rng.choice([1, 1, 2]),
        "thresholds": [b, b],
        "max_slots": 25,
        "rule": "sprt" if counting else rng.choice(["sprt", "sprt", "cusum"]),
    }
    scenario = {
        "seed": rng.randrange(1000),
        "trials": 3 if paced else 10,
        "network": {"topology": topology},
        "test": test,
        "model": {"family": "llr"} if counting else {"h1": {"mean": 0.6}},
        "clock": {"period": 0.1 if paced else 0, "patience": 0.6},
        "faults": [f for f in faults if f["kind"] not in ("crash", "pause")] + [*stopped.values()],
    }
    return load(scenario | ({"source": {"kind": "replay", "path": "unread"}} if counting else {}))


def stir(world, rng, only_the_sink):
    """Plan a few seconds of trouble."""
    names = [COORDINATOR, SINK, *range(len(world.plan.graph))]

    def change_conditions():
        world.conditions = Conditions(disk_full=rng.random() < 0.2)
        if not only_the_sink:
            world.conditions.loss = rng.choice([0, 0.05, 0.3])
            world.conditions.duplicates = rng.choice([0, 0.1])
            world.conditions.jitter_s = rng.choice([0, 0.02, 0.2])
            world.conditions.reorders = rng.random() < 0.5
            world.conditions.apart = set(rng.sample(names, rng.choice([0, 0, 1, 2])))

    for _ in range(rng.randint(1, 4)):
        world.at(rng.uniform(0, HEALED_S), change_conditions)
    for _ in range(rng.randint(0, 5)):
        name, for_s = SINK if only_the_sink else rng.choice(names), rng.choice([0.05, 0.5, 2.0])
        world.at(rng.uniform(0, HEALED_S - 2), rng.choice([world.kill, world.freeze]), name, for_s)
    world.at(HEALED_S, setattr, world, "conditions", Conditions())


def check_trials(seed, show=False):
    rng = random.Random(seed)
    trouble = rng.choice(["none", "sink", "all", "all", "all", "all"])
    counting, paced = trouble == "all" and rng.random() < 0.6, rng.random() < 0.3
    plan = make_plan(prepare(random_scenario(rng, counting, paced), False), TRACE_ALL)
    taken = defaultdict(set)
    source = (lambda process: CountingSource(process, taken)) if counting else None
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as scratch:
        world = World(plan, Path(scratch, "live"), seed, 1e-4 if paced else 0.01, source)
        if trouble != "none":
            stir(world, rng, only_the_sink=trouble == "sink")
        try:
            world.run(FINISHED_S)
            assert world.has_ended, "the run finishes once the faults have healed"
            world.close()
            with StoredRun(world.folder) as run:
                check_records(run, world)
                if counting:
                    check_counts(run, taken)
                if trouble == "none":
                    assert summarise(run).status == "complete"
                restarts_in_time = paced and any(fault.kind == "crash" for fault in plan.faults)
                if trouble != "all" and not restarts_in_time:
                    check_equals_simulation(run, Path(scratch, "simulated"))
        except Exception as error:
            error.add_note(f"Replay it from tests/ with: python -m support.chaos {seed} 1")
            raise
        finally:
            world.close()
            if show:
                print(plan.scenario, trouble, *world.transcript, sep="\n")


def check_records(run, world):
    """One record for each trial and node; a decision in it is one that the node really made."""
    scenario, ids = run.plan.scenario, run.plan.graph.ids
    records = [outcome for outcomes in run.trials() for outcome in outcomes]
    assert run.ending == "complete"
    assert [(o.trial, o.node) for o in records] == [
        (trial + 1, node) for trial in range(scenario.trials) for node in range(len(ids))
    ]
    made = set(world.decisions)
    for o in records:
        if o.decision == "undecided":
            assert o.reason
        else:
            assert (ids[o.node], o.decision, o.trial, o.slot, o.statistic) in made


def check_counts(run, taken):
    """No statistic holds more of a node's samples than that node has taken in the trial so far."""
    for sample in run.samples():
        assert sample.statistic >= 0
        for node in range(len(run.plan.graph) + 1):
            counted = int(sample.statistic) // BASE**node % BASE
            assert counted <= sum(slot <= sample.slot for slot in taken[sample.trial, node]), sample


def check_equals_simulation(run, folder, llr_error=0, plan=None):
    simulate_plan(plan or run.plan, folder, workers=1)
    with StoredRun(folder) as simulated:
        for read, fields in (
            (
                lambda of: [o for outcomes in of.trials() for o in outcomes],
                ("trial", "node", "decision", "slot", "reason"),
            ),
            (lambda of: list(of.alarms()), ("slot", "node")),
            (lambda of: list(of.samples()), ("trial", "slot", "node")),
        ):
            ours, theirs = read(run), read(simulated)
            for field in fields:
                assert [getattr(r, field) for r in ours] == [getattr(r, field) for r in theirs]
        llrs = [sample.llr for sample in theirs]
        assert [sample.llr for sample in ours] == pytest.approx(llrs, abs=llr_error, rel=0)
        statistics = [sample.statistic for sample in theirs]
        assert [sample.statistic for sample in ours] == pytest.approx(statistics, abs=1e-9)
        assert summarise(run).traffic == summarise(simulated).traffic


def check_seed(seed, show=False):
    """A monitor takes ten times as long as the trials, so only some seeds have one too."""
    check_trials(seed, show)
    check_shutdown(seed, show)
    if not seed % MONITOR_EVERY:
        check_monitor(seed // MONITOR_EVERY, show)
    if not seed % SITE_EVERY:
        check_site(seed // SITE_EVERY, show)


if __name__ == "__main__":
    check_seeds(check_seed)
