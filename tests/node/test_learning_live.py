"""A monitor that learns, with real daemons: it keeps what it has learned, and takes orders."""

import json
import re
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from dsprt.experiment.plan import TRACE_ALL
from dsprt.experiment.preparation import prepare
from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import SourceSpec, load
from dsprt.outputs.wire.control import Upkeep
from dsprt.pipeline.learning.learner import VIEWS
from dsprt.pipeline.learning.saving import state_of
from dsprt.pipeline.learning.state import LearnedState
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_node.learned_file import LearnedFile
from dsprt_node.machine.alone import lone_assignment
from dsprt_node.machine.learning import LearnedMemory, Saved
from support import cli, monitors, site
from support.browser import page_at
from support.chaos import check_equals_simulation
from support.devices import Noise
from support.learning import rooms, save
from support.world import COORDINATOR, SINK, World

QUICK = {
    "model": {"family": "learned", "learn": 56},
    "test": {"hold": "1s"},
    "source": {"kind": "file", "path": "unused", "unit": "°C"},
    "action": {"on": "status", "command": site.RECORD},
}


def order(monitor, **wanted):
    """The problem, or nothing."""
    token = cli.wait_for(lambda: re.search(r"token=(\w+)", monitor.daemons["sink"].log))[1]
    headers = {"Authorization": f"Bearer {token}"}
    url = f"http://{monitor.host}:7780/orders"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, json.dumps(wanted).encode(), headers)):
            return ""
    except urllib.error.HTTPError as error:
        return json.load(error)["problem"]


def learning(status):
    return [node["id"] for node in status["nodes"] if node["learning_until"]]


def is_watching(status):
    return status["ok"] and all(node["normal"] for node in status["nodes"])


@pytest.mark.slow
def test_it_learns_and_keeps_that_through_a_power_cut_and_a_new_sensor():
    monitor = site.Site(**QUICK)
    monitor.wait_until(lambda status: status["state"] == "learning" and learning(status))
    monitor.wait_until(is_watching)
    assert monitor.headline().startswith("Quiet")
    cli.wait_for(lambda: all(saved_steps(name) >= 56 for name in site.IDS), "the files")
    monitor.kill_all()

    ids = [*site.IDS, "shed"]
    site.set_reading("shed", 3)
    nodes = {name: {"source": {"path": f"{name}.v"}} for name in ids}
    nodes["shed"]["model"] = {"learn": "1h"}
    monitor.file = site.scenario(**QUICK, nodes=nodes, network={})
    monitor.start("coordinator", "sink", *ids)
    status = monitor.wait_until(lambda status: status["ok"] and monitor.sensors_read(status))
    assert (status["state"], learning(status)) == ("quiet", ["shed"])
    assert min(node["slot"] for node in status["nodes"]) < 56
    assert "shed is still learning, until" in cli.dsprt("status", monitor.host).stdout
    site.set_reading("attic", 20)
    text = site.wait_for_state("hall", "raised")["text"]
    assert re.search(r"attic reads 20 °C, above its normal range of [\d.]+ to [\d.]+ °C", text)


def saved_steps(name):
    source = SourceSpec(kind="file", path=str(Path(f"{name}.v").absolute()))
    saved = LearnedFile(name, source).memory.latest
    return saved.state.numbers["steps"][0] if saved else 0


@pytest.mark.slow
def test_a_file_that_is_damaged_or_of_another_source_is_named_and_not_used():
    monitor = site.Site(["hall"], **QUICK)  # It learns although it has to watch alone.
    cli.wait_for(lambda: saved_steps("hall") > 5, "the file")
    monitor.kill_all()
    source = SourceSpec(kind="file", path=str(Path("hall.v").absolute()))
    assert LearnedFile("hall", source).memory.problems == []
    other = LearnedFile("hall", SourceSpec(kind="file", path=source.path, scale=0.001)).memory
    assert (other.latest, "for another source" in other.problems[0]) == (None, True)

    [file] = Path("dsprt-state").glob("learned-*.json")
    file.write_bytes(file.read_bytes().replace(b'"mean":[8', b'"mean":[9'))
    monitor.start("hall", "coordinator", "sink", "attic", "cellar")
    cli.wait_for(lambda: re.search("learns afresh.* is damaged", monitor.daemons["hall"].log))


@pytest.mark.slow
@pytest.mark.parametrize("on", ["status", "incident"])
def test_nothing_is_told_during_maintenance_and_what_lasts_is_told_after_it(on):
    monitor = site.Site(action={"on": on, "command": site.RECORD})
    monitor.wait_until_well()
    if on == "status":
        for name in site.IDS:
            site.wait_for_state(name, "well")
    before = {name: site.states(name) for name in site.IDS}
    assert "0 seconds to 30 days" in order(monitor, kind="mute", value=-1)
    assert "can relearn" in order(monitor, kind="relearn")
    assert order(monitor, kind="mute", value=3600) == ""
    monitor.wait_until(lambda status: status["maintenance_until"] and not status["warnings"])
    site.set_reading("hall", site.HOT)
    monitor.wait_for_state("incident")
    site.set_reading("hall", site.NORMAL)
    monitor.wait_for_state("quiet")
    monitor.kill("sink")
    monitor.start("sink")
    site.set_reading("attic", site.HOT)
    monitor.wait_for_state("incident")
    assert "Muted for maintenance until" in monitor.headline()
    assert {name: site.states(name) for name in site.IDS} == before

    assert order(monitor, kind="mute", value=0.5) == ""
    for name in site.IDS:
        assert site.wait_for_state(name, "raised")["sensors"][0] == "attic"
        assert site.states(name) == [*before[name], "raised"]
    monitor.wait_until(lambda status: not status["maintenance_until"])


@pytest.mark.slow
async def test_the_owner_sees_the_culprit_on_a_phone_and_accepts_the_new_normal():
    monitor = site.Site(**QUICK | {"model": {"family": "learned", "learn": 112}})
    address = cli.wait_for(lambda: re.search(r"http://\S+", monitor.daemons["sink"].log))[0]
    monitor.wait_until(is_watching)
    async with page_at(address, 390) as page:
        await page.wait_for_selector(".sensor:has-text('Normal:') path.normal", state="attached")
        site.set_reading("cellar", 1000)
        await page.wait_for_selector(".sensor:first-child.culprit:has-text('1000 °C') rect.own")
        assert await page.evaluate("document.documentElement.scrollWidth") <= 390
        await page.click("#mute")
        await page.wait_for_selector("#banner.maintenance")
        await page.click("#unmute")
        site.wait_for_state("hall", "raised")
        await page.dblclick(".sensor.culprit button")
        assert learning(monitor.wait_until(learning)) == ["cellar"]
    told = site.wait_for_state("hall", "cleared")
    assert told["reason"] == "learned"
    assert "cellar now reads 1000 °C, and read about" in told["text"]
    low, high = monitor.wait_until(is_watching)["nodes"][2]["normal"]
    assert 900 < low < 1000 < high < 1100
    cli.wait_for(lambda: saved_steps("cellar") >= 112)
    monitor.kill("cellar")  # Its next process must not obey the same order again.
    slot = monitor.wait_until(lambda status: not status["ok"])["nodes"][0]["slot"]
    monitor.start("cellar")
    assert not learning(monitor.wait_until(lambda status: status["nodes"][2]["slot"] > slot + 5))
    assert monitors.get(monitor.host, "/history?span=year")[0] == 400


FAULTS = [
    {"kind": "loss", "rate": 0.2},
    {"kind": "crash", "nodes": ["1"], "slots": [150, 163]},
    {"kind": "pause", "nodes": ["2"], "slots": [171, 180]},
    {"kind": "bias", "nodes": ["0"], "value": 9, "slots": [200, 215]},
]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sd", "tree", "local", "central"])
def test_real_nodes_under_faults_decide_as_the_replay_does(scheme):
    save(rooms(7, size=4)[::4])
    file = cli.scenario(
        network={"topology": "ring:4"},
        test={"scheme": scheme, "q": 2, "arl": 100},
        model={"family": "learned", "learn": 112},
        nodes={"3": {"model": {"learn": 60}}},
        source={"kind": "replay", "path": "data.csv"},
        faults=FAULTS,
    )
    assert cli.result_of("run", file, "--trace", "--out", "live")["incidents"]
    with StoredRun("live") as run:
        check_equals_simulation(run, Path("simulated"), llr_error=1e-9)


def test_a_run_that_began_with_what_was_learned_before_is_replayed_from_there():
    tables = {"network": {"topology": "ring:3"}, "clock": {"period": 0.5}, "test": {"arl": 10}}
    tables |= {"model": QUICK["model"], "source": {"kind": "file", "path": "unread"}}
    plan, disks = make_plan(prepare(load(tables)), TRACE_ALL), {}
    for seed, folder in enumerate(("first", "second")):
        world = World(plan, Path(folder), seed, 1e-3, lambda process: Noise(seed))  # noqa: B023
        world.learned = disks
        world.run(40)
        world.finish()
    with StoredRun("second") as run:
        live = [sample.llr for sample in run.samples() if sample.slot <= 50]
    cli.dsprt("simulate", "--replay", "second", "--trace", "--out", "again")
    with StoredRun("again") as run:
        assert [sample.llr for sample in run.samples() if sample.slot <= 50] == pytest.approx(
            live, abs=1e-9
        )
    assert np.count_nonzero(live) > 100


class Steps(Noise):
    """It is 40 higher in these rows."""

    def __init__(self, node, rows):
        super().__init__(5, seed=node)
        self._rows = rows if node == 1 else ()

    def reading(self, row):
        return super().reading(row) + 40 * (row in self._rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "last", "reason"),
    [(600, 604, "normal"), (600, 630, "normal"), (600, 9999, "learned"), (560, 9999, "learned")],
)
def test_a_notice_gives_the_unusual_reading_and_the_true_reason_for_its_end(first, last, reason):
    """The last change is there in the first slot that it watches."""
    tables = {"network": {"topology": "ring:3"}, "clock": {"period": 0.1}}
    tables |= {"model": {"family": "learned", "learn": 560}, "test": {"arl": 1e5}}
    plan = make_plan(prepare(load(tables | {"source": {"kind": "file", "path": "x"}})), TRACE_ALL)

    def source(process):
        return Steps(process.name, range(first, last))

    world = World(plan, Path("live"), 0, 1e-3, source, action="status")
    for second in range(60, 160, 5):
        world.run(second)
        if "cleared" in world.recipients.states(0):
            break
    world.close()
    told = {notice.state: notice for notice in reversed(world.recipients.commands[0])}
    assert re.search(r"Sensor 1 reads 4\d", told["raised"].text)
    assert told["cleared"].reason == reason


@pytest.mark.parametrize("restarted", [SINK, COORDINATOR])
def test_a_restart_at_the_hub_does_not_interrupt_a_mute(restarted):
    tables = {"trials": 0, "network": {"topology": "ring:3"}, "clock": {"period": 0.1}}
    tables |= {
        "test": {"scheme": "sd", "rule": "cusum", "change_at": 50},
        "model": {"h1": {"mean": 3}},
    }
    plan = make_plan(prepare(load(tables)), TRACE_ALL)
    world = World(plan, Path("live"), 0, 0.05, action="incident")
    world.run(3)
    world.processes[SINK].machine.order_upkeep(Upkeep(muted_until_s=20), "Muted.")
    for second in (7, 11, 15):
        world.at(second, world.kill, restarted, 0.5)
    world.run(20)
    assert [world.recipients.states(node) for node in range(3)] == [[]] * 3
    world.run(25)
    world.close()
    assert [world.recipients.states(node) for node in range(3)] == [["raised"]] * 3


@pytest.mark.parametrize(
    ("settings", "is_kept", "is_warned"),
    [
        ({}, True, False),
        ({"model.learn": "14d"}, True, False),
        ({"model.learn": "1d"}, False, True),
        ({"clock.period": "5min", "model.learn": 2016 - 1}, False, True),
        ({"model.learned": {"block": 144, "neighbours": [], "numbers": {}}}, False, False),
    ],
    ids=["same", "longer", "other block", "other period", "another fit"],
)
def test_what_was_saved_serves_only_at_the_same_pace_and_from_the_same_fit(
    settings, is_kept, is_warned
):
    tables = {
        "model": {"family": "learned"},
        "clock": {"period": "10min"},
        "source": {"kind": "w1"},
    }
    scenario = load(tables, settings)
    state = LearnedState(144, ["attic"], {"mean": [7.0], "slot": [99.0]})
    memory = LearnedMemory(Saved(state, run=5, period_s=600.0, fitted=0, relearn=6))
    model = Plugins().hypotheses(scenario.model, scenario.row_period_s)
    resumed, relearn = memory.resumed(model, lone_assignment(scenario, "hall", Plugins()))
    assert bool(memory.problems) == is_warned
    assert (resumed.state == LearnedState(144, ["attic"], {"mean": [7.0]})) == is_kept
    assert relearn == 6 * is_kept


def test_a_reading_after_a_power_cut_is_no_jump_from_the_one_before():
    """A run that is resumed goes on with its next slot, however long the cut was."""
    tables = {"model": {"family": "learned", "learn": 560}, "source": {"kind": "w1"}}
    scenario = load(tables)
    assignment = replace(lone_assignment(scenario, "hall", Plugins()), run=5)
    model = Plugins().hypotheses(scenario.model, 10.0)
    before, wave = model.start().learner, np.sin(np.arange(1020) * np.pi / 20)
    before.observe(wave[None, :1000], 1)
    before.compare(np.zeros((1, 0, 1000)))
    memory = LearnedMemory(Saved(state_of(before, 0), 5, 10.0, 0, 0))
    after = memory.resumed(model, assignment)[0].start().learner
    after.observe(wave[None, 1010:], 1001)
    assert after.slots_to_learn(0) < 0
    assert after.shares[0, VIEWS.index("jump")].max() < 1
