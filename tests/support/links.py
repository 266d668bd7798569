"""Small networks whose links were measured, work one way or move."""

import shutil
from pathlib import Path

import numpy as np

from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.faults.links import LinkFaults
from dsprt.planning.make_plan import make_plan
from dsprt.simulation.setup import start_network
from support import cli
from support.world import World

SD = {"test.scheme": "sd"}
MOVING = {"network.topology": "geometric:8,0.45", "network.speed": 0.08}
ONE_WAY_RING = {"network.topology": "ring:5", "network.directed": True}
TRACE = {"network.trace": "links.csv"}
FEW_SLOTS = {"test.thresholds": [1e6, 1e6], "test.max_slots": 12, "trials": 4}


def write_files():
    shutil.copy(cli.ROOT / "tests/support/plugins.py", "mine.py")
    shutil.copy(cli.ROOT / "examples/ratio/ratio.py", ".")
    shares = np.random.default_rng(0).uniform(0.1, 1, (6, 3, 4)).round(2)
    rows = (
        f"{node},{(node + (1, -1, 3)[way]) % 6},{20 * time},{share}"
        for (node, way, time), share in np.ndenumerate(shares)
        if way < 2 or node < 2
    )
    Path("links.csv").write_text("\n".join(["src,dst,time,pdr", *rows]))


def statistics(settings, llrs, trials=(1,)):
    """[slot, node, trial], for LLRs of [slot, node]."""
    network = start_network(prepare(load(None, settings)), 0, np.array(trials))
    by_trial = np.repeat(llrs[..., None], len(trials), axis=2)
    return np.array([network.step(own, slot).copy() for slot, own in enumerate(by_trial, 1)])


def effects_of(settings, trials):
    experiment = prepare(load(None, settings))
    arcs = experiment.wiring.links.arcs
    return arcs, LinkFaults(enumerate(experiment.faults), 0, 1, arcs, trials)


def live_world(settings):
    return World(make_plan(prepare(load(None, settings)), TRACE_ALL), Path("live"), 0, 1e-3)
