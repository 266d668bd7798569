"""What many restarts, or several at once, do to a scheme."""

import random
from pathlib import Path

import pytest

from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.pipeline.schemes import NodeInfo
from dsprt.pipeline.schemes.sd import Dissemination
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from support.chaos import check_equals_simulation
from support.world import World


def sd_agent(life, restarted=False):
    return Dissemination(NodeInfo(life % 3, 3, {}, restarted=restarted, life=life))


def test_sd_messages_do_not_grow_with_restarts_and_no_sample_is_lost():
    rng, agents = random.Random(0), [sd_agent(node) for node in range(3)]
    for slot in range(1, 4001):
        if not slot % 4:
            node = rng.choice([1, 2])
            agents[node] = sd_agent(node + 3 * rng.randrange(1, 2**32), restarted=True)
        for agent in agents:
            agent.add(1.0, slot)
        sent = [agent.message(0) for agent in agents]
        for node, agent in enumerate(agents):
            agent.receive({other: sent[other] for other in range(3) if other != node})
        assert max(map(len, sent)) <= 5
        assert agents[0].statistic() == 3 * slot


def test_sd_counts_a_retired_life_once_although_an_older_node_goes_on_relaying_it():
    agent, relayed = sd_agent(0), []
    for life in range(1, 300):
        relayed.append((1 + 3 * life, life, 1.0))
        agent.receive({2: relayed})
        assert agent.statistic() == life
    assert len(agent.message(2)) == 3


def test_sd_counts_a_life_once_whose_last_slot_is_later_than_its_successors():
    agent = sd_agent(0)
    for entry in [(1, 89, 89.0), (4, 92, 0.0), (7, 93, 0.0), (1, 100, 100.0)]:
        agent.receive({2: [entry]})
    assert 89 <= agent.statistic() <= 100


@pytest.mark.parametrize("rule", ["sprt", "cusum"])
def test_sd_retires_lives_alike_live_and_simulated(rule):
    faults = [{"kind": "loss", "rate": 0.5, "burst": 6}]
    faults += [
        {"kind": "crash", "nodes": [n], "slots": [s, s]} for s in range(2, 20, 2) for n in "13"
    ]
    test = {"scheme": "sd", "rule": rule, "thresholds": [99, 99], "max_slots": 25}
    scenario = {"trials": 4, "network": {"topology": "ring:5"}, "test": test, "faults": faults}
    world = World(make_plan(prepare(load(scenario)), TRACE_ALL), Path("live"), seed=0)
    world.run(600)
    world.close()
    with StoredRun("live") as run:
        check_equals_simulation(run, Path("simulated"))
