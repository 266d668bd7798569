"""What worked with a release still works. The release itself is taken from the git history."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from dsprt_coordinator.storage.reader import StoredRun
from support import cli, monitors, site, webhook

FIRST_RELEASE, LAST_RELEASE = "6f61179", "3dc0282"
PACKAGES = ["core", "transport", "node", "coordinator", "lab"]
READY = "crash g12 g20 g26 latency loss office partition room watch".split()


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return command_of(FIRST_RELEASE, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def last_released(tmp_path_factory):
    return command_of(LAST_RELEASE, tmp_path_factory.mktemp("release"))


def command_of(release, folder):
    """A function that starts the released `dsprt` command. Its `folder` holds that release."""
    git = [cli.tool("git"), "-C", cli.ROOT, "archive", release, *PACKAGES, "topologies"]
    archive = subprocess.run(git, capture_output=True)
    if archive.returncode and not os.environ.get("DSPRT_TESTS_NEED_TOOLS"):
        pytest.skip("needs the git history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    environment = os.environ | {"PYTHONPATH": ":".join(str(folder / name) for name in PACKAGES)}
    where = [sys.executable, "-c", "import dsprt_node; print(dsprt_node.__file__)"]
    assert str(folder) in subprocess.check_output(where, env=environment, text=True)

    def start(*arguments):
        return cli.start(*arguments, env=environment)

    start.folder = folder
    return start


def statistics(folder):
    with StoredRun(folder) as run:
        return [outcome.statistic for outcomes in run.trials() for outcome in outcomes]


def assert_same_records(released, *arguments):
    old = released("simulate", *arguments, "--out", "old", "--json")
    found, expected = cli.result_of("simulate", *arguments, "--out", "new"), old.result()
    assert cli.records("new") == cli.records("old") != []
    assert statistics("new") == pytest.approx(statistics("old"), abs=1e-9)
    assert found.keys() >= expected.keys()


@pytest.mark.mostly_slow(7)
@pytest.mark.parametrize("scheme", ["ca", "sd"])
@pytest.mark.parametrize("name", READY)
def test_a_ready_scenario_decides_as_it_did_with_given_thresholds(released, name, scheme, request):
    flags = ["--scheme", scheme, "--trials", 200, "--set", "test.thresholds=[6,7]"]
    if name == "room":
        recording = request.getfixturevalue("data") / "recordings" / "Occupancy_Estimation.csv"
        flags += ["--set", f"source.path={recording}"]
    file = f"topologies/{name}.toml"
    assert_same_records(released, released.folder / file, *flags)
    cli.dsprt("simulate", cli.ROOT / file, *flags, "--out", "present", "--json")
    assert cli.records("present") == cli.records("old")


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize(
    "flags", ["", "--scheme tree --set test.thresholds=calibrated", "--set test.rule=cusum"]
)
def test_without_faults_calibrated_thresholds_decide_as_they_did(released, flags):
    assert_same_records(released, "--topology", "ring:5", "--trials", 200, *flags.split())


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("scheme", ["ca", "sd", "tree"])
def test_released_and_new_nodes_complete_a_run_together(released, scheme):
    faults = [{"kind": "loss", "rate": 0.2}, {"kind": "crash", "nodes": [0, 1], "slots": [3, 4]}]
    test = {"scheme": scheme, "thresholds": [5, 5]}
    file = cli.scenario(trials=3, network={"topology": "ring:4"}, test=test, faults=faults)
    host = cli.own_host()
    run = cli.start("run", file, "--remote", "1,3", "--listen", host, "--out", "live", "--json")
    nodes = [released("node", "--id", name, "--coordinator", host) for name in "13"]
    assert run.result()["status"] == "complete"
    for node in nodes:
        node.finish()
    cli.dsprt("simulate", file, "--out", "simulated", "--json")
    assert cli.records("live") == cli.records("simulated")


@pytest.mark.slow
def test_a_released_sink_and_node_join_the_default_scenario(released):
    host, flags = cli.own_host(), ["--topology", "line:2", "--trials", 20]
    sink = released("sink", "--coordinator", host, "--out", "live", "--json")
    released("node", "--id", 0, "--coordinator", host)
    cli.start("node", "--id", 1, "--coordinator", host)
    cli.dsprt("coordinator", *flags, "--listen", host)
    assert (sink.result()["status"], sink.result()["warnings"]) == ("complete", [])
    cli.dsprt("simulate", *flags, "--out", "simulated", "--json")
    assert cli.records("live") == cli.records("simulated")


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("source.valid=[0,1]", "source.valid"),
        ("network.directed=true", "network.directed"),
        ('faults=[{kind="corrupt", sd=1}]', "corrupt messages"),
    ],
)
def test_a_released_node_is_refused_where_it_would_be_wrong(released, setting, key):
    host = cli.own_host()
    cli.start("coordinator", "--scheme", "sd", "--set", setting, "--listen", host)
    node = released("node", "--id", 0, "--coordinator", host)
    node.finish(2)
    assert f"The scenario uses {key}, but node 0 runs an older dsprt" in node.log


def test_a_run_warns_of_a_released_node_that_lacks_a_safeguard(released):
    Path("data.csv").write_text("0,1\n" + "0.5,0.7\n" * 40)
    source = {"kind": "replay", "path": "data.csv"}
    file = cli.scenario(network={"topology": "line:2"}, test={"scheme": "sd"}, source=source)
    host = cli.own_host()
    run = cli.start("run", file, "--remote", "1", "--listen", host, "--json")
    released("node", file, "--id", 1, "--coordinator", host)
    [warning] = run.result()["warnings"]
    assert warning.startswith("Node 1 runs an older dsprt, which does not bound wild readings")


def test_the_alarms_of_a_released_node_are_part_of_the_incident(released):
    Path("data.csv").write_text("x\n" + "0\n" * 50 + "3\n" * 20 + "0\n" * 50)
    file = cli.scenario(
        trials=0,
        network={"topology": "line:2"},
        test={"scheme": "sd", "rule": "cusum"},
        model={"h1": {"mean": 2.0}},
        source={"kind": "replay", "path": "data.csv", "column": "x"},
    )
    host = cli.own_host()
    run = cli.start("run", file, "--remote", 1, "--listen", host, "--out", "live", "--json")
    released("node", file, "--id", 1, "--coordinator", host)
    [live], [simulated] = run.result()["incidents"], cli.result_of("simulate", file)["incidents"]
    for key in ("start_slot", "end_slot", "alarms", "nodes"):
        assert live[key] == simulated[key]


@pytest.mark.slow
def test_a_released_node_joins_a_monitor_late_and_its_action_gets_what_ours_does(last_released):
    hook = cli.own_host()
    cli.Background(webhook.command(hook))
    monitor = site.Site(present=[], wait_s=5)
    Path(monitor.file).rename("old.toml")
    site.scenario(
        action={"on": "incident", "command": site.RECORD, "notify": [webhook.address(hook)]}
    )
    monitor.start("sink", "hall", "attic", "coordinator")
    monitor.wait_for_state("quiet")
    old = last_released("node", "old.toml", "--id", "cellar", "--coordinator", monitor.host)
    monitor.wait_until_well()
    site.set_reading("cellar", site.HOT)
    cli.wait_for(lambda: webhook.notices("incident at cellar"), "the notice")
    monitor.kill("coordinator")  # The new nodes now pass reports on, also to the old one.
    cli.wait_for(lambda: "lost the coordinator" in old.log, "the node to go on")
    site.set_reading("cellar", site.NORMAL)
    monitors.wait_for_actions(2)
    assert site.states("hall") == site.states("cellar") == ["raised", "cleared"]
    for ours, theirs in zip(monitors.actions("hall"), monitors.actions("cellar"), strict=True):
        assert {key: type(ours[key]) for key in theirs} == {k: type(v) for k, v in theirs.items()}
        assert (ours["decision"], ours["sensors"]) == (theirs["decision"], theirs["sensors"])
    assert "Rejected" not in old.log


@pytest.mark.slow
def test_a_released_sink_stores_a_monitor_of_new_nodes(last_released):
    monitor = site.Site(present=["coordinator", *site.IDS])
    sink = last_released("sink", "--coordinator", monitor.host, "--json")
    site.set_reading("attic", site.HOT)
    monitors.wait_for_actions(1)
    monitor.daemons["coordinator"].terminate()
    assert [incident["sensors"] for incident in sink.result(130)["incidents"]] == [["attic"]]
    assert "Rejected" not in sink.log


@pytest.mark.slow
def test_a_running_site_is_upgraded_hub_first_and_then_node_by_node(last_released):
    monitor = site.Site(present=[])
    dial = ["--coordinator", monitor.host]

    def start_old_nodes():
        return {name: last_released("node", monitor.file, "--id", name, *dial) for name in site.IDS}

    hub = last_released("coordinator", monitor.file, "--listen", monitor.host)
    sink = last_released("sink", *dial, "--web", f"{monitor.host}:7780")
    old = start_old_nodes()
    monitor.wait_until_well()
    earlier = monitor.store().parent
    hub.terminate()
    for process in (hub, sink, *old.values()):
        process.finish(130)

    monitor.start("coordinator", "sink")
    old = start_old_nodes()  # As systemd would.
    monitor.wait_until_well()
    said = cli.dsprt("status", monitor.host).stdout
    assert "hall, attic, cellar run dsprt 0.1.0, but the sink runs 1." in " ".join(said.split())
    for number, name in enumerate(site.IDS):
        old[name].terminate()
        old[name].wait()
        monitor.start(name)
        monitor.wait_until(lambda status, k=number: status["nodes"][k]["version"] != "0.1.0")
    assert monitor.wait_until_well()["warnings"] == []
    site.set_reading("attic", site.HOT)
    assert site.wait_for_state("hall", "raised")["sensors"] == ["attic"]
    assert monitor.store().parent != earlier
    cli.dsprt("report", earlier)
