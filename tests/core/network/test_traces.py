"""Links that follow a measured trace."""

from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from support import cli
from support.links import SD, TRACE, effects_of, statistics

pytestmark = pytest.mark.usefixtures("link_files")


def test_a_trial_begins_at_a_random_time_of_its_trace_and_a_monitor_at_the_start():
    Path("links.csv").write_text("src,dst,time,pdr\na,b,0,0\na,b,30,1\nb,a,0,0.7\nb,a,100,0.7\n")
    paced = TRACE | SD | {"clock.period": 1}
    _, links = effects_of(paced, np.arange(20_000))
    for slot, share in ((1, 0.3), (11, 0.2), (31, 0), (500, 0)):
        lost = links.effects(slot, 1).dropped.mean(axis=1)
        assert lost == pytest.approx([share, 0.3], abs=4 * (0.21 / 20_000) ** 0.5)
    monitor = {"trials": 0, "test.rule": "cusum"}
    for settings, first_heard in ((paced, 31), (TRACE | SD, None)):
        _, links = effects_of(settings | monitor, [1])
        heard = (slot for slot in range(1, 200) if not links.effects(slot, 1).dropped[0, 0])
        assert next(heard, None) == first_heard


def test_a_trace_s_delay_is_like_a_declared_one():
    Path("links.csv").write_text("src,dst,pdr,delay\n0,1,1,0.05\n1,0,1,0.05\n1,2,1,0\n2,1,1,0\n")
    paced, llrs = SD | {"clock.period": 0.02}, np.random.default_rng(0).normal(size=(9, 3))
    fault = {"kind": "delay", "time": 0.05, "links": [[0, 1]]}
    plain = paced | {"network.topology": "line:3"}
    found = statistics(paced | TRACE, llrs)
    assert found == pytest.approx(statistics(plain | {"faults": [fault]}, llrs))
    assert found != pytest.approx(statistics(plain, llrs))


@pytest.mark.slow
def test_a_monitor_keeps_its_run_length_after_its_trace_has_ended():
    links = [(0, 1), (1, 0), (1, 2), (2, 1)]
    rows = [f"{i},{j},{time},{share}" for time, share in ((0, 0.05), (5000, 1)) for i, j in links]
    Path("links.csv").write_text("\n".join(["src,dst,time,pdr", *rows]))
    noise = np.random.default_rng(0).normal(size=(40_000, 3))
    np.savetxt("noise.csv", noise, "%.3f", ",", header="0,1,2", comments="")
    monitor = {"trials": 0, "test.rule": "cusum", "test.arl": 200, "clock.period": 1}
    monitor |= {"model.h1.mean": 1, "source": {"kind": "replay", "path": "noise.csv"}}
    alarms = [node.decisions["h1"] for node in dsprt.simulate(None, TRACE | monitor).by_node]
    assert max(alarms) < 200 + 4 * 200**0.5


@pytest.mark.slow
def test_sd_on_the_grenoble_trace_stops_as_the_reference_does(data):
    settings = SD | {"network.trace": str(data / "radio/grenoble.k7.gz"), "trials": 2000}
    # The reference is good to 0.03, and these trials to 0.04.
    assert dsprt.simulate(None, settings).mean_stopping_time == pytest.approx(6.39, abs=0.15)


@pytest.mark.slow
def test_fifty_live_nodes_on_the_grenoble_trace_decide_as_the_simulator_does(data):
    flags = ["--scheme", "sd", "--set", f"network.trace={data / 'radio/grenoble.k7.gz'}"]
    flags += ["--trials", 20, "--set", "clock.patience=30"]
    live = cli.result_of("run", *flags, "--out", "live")
    simulated = cli.result_of("simulate", *flags, "--out", "simulated")
    assert (live["status"], live["warnings"]) == ("complete", [])
    assert cli.records("live") == cli.records("simulated")
    assert live["traffic"] == simulated["traffic"]


@pytest.mark.slow
def test_an_exported_trace_gives_back_the_known_loss_and_delay():
    ids = ["=a", "b; c", "7"]
    faults = [
        {"kind": "loss", "rate": 0.3, "links": [ids[:2]]},
        {"kind": "delay", "time": "60ms", "links": [ids[1:]]},
    ]
    test = {"scheme": "sd", "thresholds": [1e6, 1e6], "max_slots": 300}
    network = {"topology": {"links": [ids[:2], ids[1:]]}}
    file = cli.scenario(trials=1, network=network, test=test, faults=faults, clock={"period": 0.02})
    cli.dsprt("run", file, "--out", "live")
    Path("measured.csv").write_text(cli.dsprt("export", "live", "--links").stdout)
    rows = cli.export("live", "--links")
    assert [row["src"] for row in rows] == ["'=a", "b; c", "b; c", "7"]
    shares, delays_s = ([float(row[key]) for row in rows] for key in ("pdr", "delay"))
    assert shares == pytest.approx([0.7, 0.7, 1, 1], abs=4 * (0.21 / 300) ** 0.5)
    assert np.subtract(delays_s[2:], np.mean(delays_s[:2])) == pytest.approx([0.06] * 2, abs=0.015)
    again = cli.result_of("simulate", file, "--set", "network.trace=measured.csv", "--out", "again")
    assert [node["id"] for node in again["by_node"]] == ids
    assert "no link" in cli.dsprt("export", "again", "--links", status=2).stderr


def test_fit_takes_its_graph_from_a_trace():
    np.savetxt("normal.csv", np.random.default_rng(0).normal(size=(500, 6)), "%.3f", ",")
    flags = ["--shift", 1, "--scheme", "sd", "--set", "network.trace=links.csv"]
    assert '[network]\ntrace = "links.csv"\n\n' in cli.dsprt("fit", "normal.csv", *flags).stdout


def test_a_trace_goes_to_the_coordinator_s_host():
    file = cli.scenario(network={"trace": "links.csv"}, test={"scheme": "sd"})
    cli.dsprt("deploy", "systemd", file, "--coordinator", "hub", "--out", "hosts")
    [copy] = Path("hosts").rglob("*links.csv")
    Path("links.csv").unlink()
    [own] = (of for of in Path("hosts").rglob("scenario.toml") if "links.csv" in of.read_text())
    assert prepare(load(own)).scenario.network.file == copy.absolute()
