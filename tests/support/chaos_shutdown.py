"""A long run that is cut short: the user interrupts it, or its coordinator dies for good."""

import random
import tempfile
from functools import cache
from pathlib import Path

from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.faults.fault import Fault
from dsprt.outputs.wire.control import WAIT_S
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from support.world import COORDINATOR, IN_MEMORY, SINK, Conditions, World

SIZE = 3
INTERRUPT_S, EXITED_S = 2.5, 15.0


@cache
def plan_for(period_s):
    scenario = {
        "trials": 1000,
        "network": {"topology": f"line:{SIZE}"},
        "test": {"scheme": "sd", "thresholds": [4, 4], "max_slots": 25},
        "clock": {"period": period_s, "patience": 0.6},
    }
    return make_plan(prepare(load(scenario)), TRACE_NONE)


def interrupt_amid_trouble(world, rng):
    """Nodes are stopped, and ordered to crash, just before and after the interrupt."""

    def order_crash(node):
        if (sink := world.processes[SINK].machine).plan:
            sink.inject(Fault("crash", nodes=[node]))

    if rng.random() < 0.3:
        world.at(rng.uniform(0, 0.5), world.stop, rng.randrange(SIZE))
    for _ in range(rng.randint(1, 3)):
        action = rng.choice([world.stop, order_crash])
        world.at(INTERRUPT_S + rng.uniform(-0.5, 0.5), action, rng.randrange(SIZE))
    if rng.random() < 0.5:  # The nodes then cannot deliver their last records.
        world.at(INTERRUPT_S - 0.3, setattr, world, "conditions", Conditions(disk_full=True))
    if rng.random() < 0.3:  # A node may then miss the tick that ends the run.
        world.at(INTERRUPT_S - 0.1, setattr, world, "conditions", Conditions(loss=0.5))
    world.run(INTERRUPT_S)
    coordinator = world.interrupt()
    world.run(EXITED_S)
    assert world.has_ended or coordinator.exit.exit_status == 130


def lose_the_coordinator(world, rng):
    world.run(rng.uniform(1.5, INTERRUPT_S))
    nodes = [world.processes[node].machine for node in range(SIZE)]
    world.kill(COORDINATOR, 1000)
    world.run(INTERRUPT_S + WAIT_S + 1)
    assert all("The coordinator has been silent" in node.exit.reason for node in nodes)


def check_shutdown(seed, show=False):
    """The processes end in time, and each stored decision is one that its node made."""
    rng = random.Random(f"shutdown {seed}")
    plan = plan_for(rng.choice([0, 0.1]))
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as scratch:
        world = World(plan, Path(scratch, "live"), seed)
        try:
            (lose_the_coordinator if rng.random() < 0.1 else interrupt_amid_trouble)(world, rng)
            world.close()
            with StoredRun(world.folder) as run:
                assert run.ending == "interrupted" or not world.has_ended
                decided = [o for of in run.trials() for o in of if o.decision != "undecided"]
            stored = {(str(o.node), o.decision, o.trial, o.slot, o.statistic) for o in decided}
            assert stored <= set(world.decisions)
        except Exception as error:
            error.add_note(f"It is shutdown {seed}.")
            raise
        finally:
            world.close()
            if show:
                print(plan.scenario, *world.transcript, sep="\n")
