"""The state machines, in memory."""

from pathlib import Path

import pytest

from dsprt.experiment.plan import TRACE_ALL, TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.faults.fault import Fault
from dsprt.outputs.wire import outbox
from dsprt.outputs.wire.records import Alarm, Sample
from dsprt.outputs.wire.states import TRANSITIONS, IllegalTransitionError, StateMachine, TrialState
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.summarise import summarise
from support.chaos import check_trials
from support.chaos_monitor import check_monitor
from support.chaos_shutdown import check_shutdown
from support.world import COORDINATOR, SINK, Conditions, World


@pytest.mark.mostly_slow(5)
@pytest.mark.parametrize("first", range(0, 200, 20))
def test_invariants_hold_under_random_trouble(first):
    for seed in range(first, first + 20):
        check_trials(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 20, 5))
def test_a_monitor_recovers_from_random_trouble(first):
    for seed in range(first, first + 5):
        check_monitor(seed)


@pytest.mark.parametrize("seed", [245, 365, 441, 620, 948, 2117, 4994])
def test_invariants_hold_in_rare_corners(seed):
    """Overtaken delays, late restarts, lost last trials, crashes while the sink is away."""
    check_trials(seed)


@pytest.mark.slow
def test_the_chaos_makes_every_legal_transition_and_no_other(monkeypatch):
    made, move_to = set(), StateMachine.move_to

    def record(machine, new):
        if new is not machine.current:
            made.add((machine.current, new))
        move_to(machine, new)

    monkeypatch.setattr(StateMachine, "move_to", record)
    for seed in range(40):
        check_trials(seed)
        check_shutdown(seed)
    assert made == set(TRANSITIONS)


def test_an_illegal_transition_raises_and_changes_nothing():
    machine = StateMachine(TrialState.CLOSED)
    with pytest.raises(IllegalTransitionError, match="CLOSED cannot be followed by"):
        machine.move_to(TrialState.TESTING)
    assert machine.current is TrialState.CLOSED


@pytest.fixture
def world_of():
    worlds = []

    def make(trials=1, topology="ring:4", **test):
        scenario = {"trials": trials, "network": {"topology": topology}}
        scenario |= {"clock": {"period": 0.05, "patience": 1}, "test": {"scheme": "sd"} | test}
        plan = make_plan(prepare(load(scenario)), TRACE_NONE)
        worlds.append(World(plan, Path("run"), seed=0, latency_s=1e-3))
        return worlds[-1]

    yield make
    for world in worlds:
        world.close()


def summary_of(world, until_s):
    world.run(until_s)
    with StoredRun(world.folder) as run:
        return summarise(run)


def test_the_paced_clock_does_not_drift_and_latency_needs_no_common_clock(world_of):
    summary = summary_of(world_of(thresholds=[1e6, 1e6], max_slots=2000), 200)
    assert (summary.slots, summary.deadline_misses) == (2000, 0)
    assert summary.elapsed_s == pytest.approx(1999 * 0.05, abs=0.01)
    assert [link.latency_s for link in summary.links] == pytest.approx([1e-3] * 8, rel=0.05)


@pytest.mark.parametrize("rate", [0.998, 1.002])
def test_nodes_follow_a_coordinator_whose_clock_runs_at_another_rate(world_of, rate):
    world = world_of(thresholds=[1e6, 1e6], max_slots=2000)
    world.clock_rates = {COORDINATOR: rate, 0: rate}
    summary = summary_of(world, 200)
    assert (summary.slots, summary.deadline_misses, summary.messages.late) == (2000, 0, 0)


def test_a_dead_neighbour_slows_slots_only_until_it_is_given_up_on(world_of):
    world = world_of(thresholds=[1e6, 1e6], max_slots=400)
    world.at(3, world.kill, 1, 1000)
    summary = summary_of(world, 60)
    misses = [node.deadline_misses for node in summary.timing]
    assert misses == [pytest.approx(20, abs=3), 0, pytest.approx(20, abs=3), 0]
    assert summary.elapsed_s == pytest.approx(399 * 0.05, abs=0.01)


def test_events_spell_a_node_as_the_user_did(world_of):
    Path("site.edges").write_text("NE-Gate hall\nhall Roof\n")
    world = world_of(topology="site.edges", thresholds=[1e6, 1e6], max_slots=200)
    world.at(2, world.kill, world.plan.graph.ids.index("NE-Gate"), 3)
    warnings = summary_of(world, 60).warnings
    assert any(text.startswith("Node NE-Gate was restarted") for text in warnings)
    assert not any("ne-gate" in text for text in warnings)


@pytest.mark.parametrize(("victim", "name"), [(0, "Node 0"), (SINK, "The sink")])
def test_a_restart_is_not_reported_again_by_the_next_coordinator(world_of, victim, name):
    world = world_of(thresholds=[1e6, 1e6], max_slots=400)
    world.at(2, world.kill, victim, 0.5)
    world.at(8, world.kill, COORDINATOR, 2)
    restarts = [text for text in summary_of(world, 60).warnings if "was restarted" in text]
    assert [text.split(" was ")[0] for text in restarts] == [name, "The coordinator"]


def test_a_monitor_outlasts_its_coordinator_and_its_sink_and_loses_no_alarm(world_of):
    world = world_of(trials=0, rule="cusum", arl=10)
    world.at(2, world.kill, COORDINATOR, 100)
    world.at(4, world.kill, SINK, 30)
    world.at(50, setattr, world, "conditions", Conditions(disk_full=True))
    world.at(60, setattr, world, "conditions", Conditions())
    world.run(110)
    world.interrupt()
    world.run(200)
    with StoredRun(world.folder) as run:
        stored = [(alarm.slot, str(alarm.node)) for alarm in run.alarms()]
        assert run.ending == "interrupted"
    assert stored == sorted((verdict.slot, verdict.node) for verdict in world.decisions)
    assert stored[-1][0] > 2000


@pytest.mark.parametrize("threshold", [20, 22, 24, 26])
def test_without_a_coordinator_a_decision_goes_to_the_sink_at_once(world_of, threshold):
    world = world_of(thresholds=[threshold, threshold])
    world.at(1, world.kill, COORDINATOR, 1000)
    for step in range(2000):
        world.run(step / 100)
        if len(world.decisions) == 4:
            break
    for node in range(4):
        world.at(world.now_s + 0.07, world.kill, node, 1000)
    world.run(world.now_s + 1)
    with StoredRun(world.folder) as run:
        assert [outcome.decision for outcome in run.outcomes_of(1)] == ["h1"] * 4


@pytest.mark.parametrize("at_s", [2.0, 2.05, 2.1, 2.15, 2.2])
def test_an_ordered_pause_outlasts_the_trial_in_which_it_began(world_of, at_s):
    world = world_of(trials=100, thresholds=[0.1, 0.1])
    world.run(at_s)
    world.processes[SINK].machine.inject(Fault("pause", last=40, nodes=[1]))
    missing = [node.missing_samples for node in summary_of(world, 100).timing]
    assert missing == [0, pytest.approx(40, abs=1), 0, 0]


def test_a_coordinator_without_nodes_fails_the_run(world_of):
    world = world_of(trials=0)
    for node in range(4):
        world.at(2, world.kill, node, 1000)
    summary = summary_of(world, 200)
    assert summary.status == "failed"
    assert "No node has been heard for 60 s." in summary.warnings


def test_a_full_outbox_sheds_traces_first_and_counts_them(monkeypatch):
    monkeypatch.setattr(outbox, "MAX_RECORDS", 10)
    box = outbox.Outbox(run=1, first_number=0)
    for slot in range(12):
        box.add(Sample(1, slot, 0, 0.0, 0.0))
    assert (len(box), box.lost, box.is_full) == (10, 2, True)
    for slot in range(12):
        box.add(Alarm(slot, 0, 0.0, None))
    assert (len(box), box.lost) == (20, 4)


def test_an_unpaced_run_whose_sink_stores_nothing_fails_and_does_not_hang(monkeypatch):
    monkeypatch.setattr(outbox, "MAX_RECORDS", 50)
    scenario = {"network": {"topology": "line:2"}, "test": {"thresholds": [1e6, 1e6]}}
    world = World(make_plan(prepare(load(scenario)), TRACE_ALL), Path("run"), seed=0)
    world.at(1, setattr, world, "conditions", Conditions(disk_full=True))
    world.run(80)
    world.close()
    assert any("The sink has stored nothing for 60 s" in line for line in world.transcript)


def test_an_interrupted_coordinator_does_not_wait_long_for_an_absent_sink(world_of):
    world = world_of(trials=0)
    world.at(2, world.kill, SINK, 1000)
    world.run(3)
    coordinator = world.interrupt()
    world.run(15)
    assert coordinator.exit.exit_status == 130
