"""What the coordinator tells a node, and which of its heartbeats it must look at."""

from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.wire.control import SLOTS_AHEAD, MemberStatus, Tick
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.machine.assignments import Assignments
from dsprt_coordinator.machine.scheduler import TrialScheduler


def plan_of(**tables):
    return make_plan(prepare(load(tables, {"test.scheme": "sd"})), TRACE_NONE)


@pytest.mark.parametrize(
    ("change", "is_routine"),
    [
        ({"slot": 9}, True),
        ({"slot": SLOTS_AHEAD - 1}, False),
        ({"slot": 9, "leaving": "crash"}, False),
        ({"trial": 2}, False),
    ],
)
def test_a_status_is_routine_if_only_its_slot_has_moved_a_little(change, is_routine):
    scheduler = TrialScheduler(plan_of(), None, Tick(trial=1, granted=SLOTS_AHEAD), 0.0)
    old = MemberStatus(trial=1, slot=5)
    assert scheduler.is_routine(old, replace(old, **change)) == is_routine


def test_an_unpaced_node_is_told_the_time_that_a_slot_stands_for():
    assignments = Assignments(
        plan_of(clock={"unpaced_period": 600}), SimpleNamespace(experiment="")
    )
    assignment = assignments.assignment(SimpleNamespace(index=0, life=0, rejoin=None), run=1)
    assert (assignment.period_s, assignment.slot_s) == (0, 600)
