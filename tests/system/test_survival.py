"""Real processes, when something unplanned happens."""

import os
import random
import signal
import subprocess
from pathlib import Path

import msgpack
import pytest
import zmq

from dsprt_coordinator.storage.reader import StoredRun
from support import cli


def long_enough_to_disturb(trials=150, **more):
    tables = {"network": {"topology": "ring:4,1"}, "test": {"scheme": "sd"}} | more
    return cli.scenario(trials=trials, **tables)


def run_under_way(file):
    run = cli.start("run", file, "--out", "live", "--json")
    cli.wait_for_slots("live", 1)
    return run, cli.pids("live")


def assert_whole(summary, trials):
    assert summary["status"] == "degraded"
    assert [record[:2] for record in cli.records("live")] == [
        (trial + 1, node) for trial in range(trials) for node in range(4)
    ]
    assert not [record for record in cli.records("live") if record[4] == "lost"]


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("victim", ["sink", "coordinator", "2"])
def test_the_run_survives_sigkill(victim):
    run, before = run_under_way(file := long_enough_to_disturb())
    os.kill(before[victim], signal.SIGKILL)
    cli.wait_for(lambda: cli.pids("live").get(victim) not in (None, before[victim]), "a restart")
    summary = run.result()
    assert_whole(summary, 150)
    who = {"2": "Node 2"}.get(victim, f"The {victim}")
    told = [text for text in summary["warnings"] if text.startswith(f"{who} was restarted")]
    assert "s into the run: the process before it was killed by SIGKILL" in told[0]
    cli.dsprt("simulate", file, "--out", "simulated", "--json")
    pairs = zip(cli.records("live"), cli.records("simulated"), strict=True)
    touched = {live[0] for live, simulated in pairs if live != simulated}
    assert len(touched) <= (victim == "2")


def test_a_stopped_node_is_given_up_on_and_taken_back():
    clock = {"period": "10ms", "patience": "500ms"}
    file = long_enough_to_disturb(trials=0, clock=clock, model={"h1": {"mean": 1.0}})
    run, pids = run_under_way(file)
    os.kill(pids["1"], signal.SIGSTOP)

    def node_1_in_the_last_trial():
        return [decision for _, node, decision, *_ in cli.records("live")[-8:-4] if node == 1]

    def node_0_logs(words):
        return words in Path("live/node-0.log").read_text()

    # The coordinator may give up on it first, and each neighbour does so in its own time.
    cli.wait_for(lambda: node_0_logs("gave up on node 1"), "its neighbour to give up")
    cli.wait_for(lambda: node_1_in_the_last_trial() == ["undecided"], "trials without it")
    os.kill(pids["1"], signal.SIGCONT)
    cli.wait_for(lambda: node_0_logs("took node 1 back"), "its neighbour to take it back")
    cli.wait_for(lambda: node_1_in_the_last_trial() == ["h1"], "trials with it")
    run.send_signal(signal.SIGINT)
    assert any("gave up on node 1" in text for text in run.result(130)["warnings"])


@pytest.mark.slow
def test_an_unpaced_run_finishes_after_sigstop_and_sigcont():
    run, pids = run_under_way(long_enough_to_disturb(trials=400, clock={"patience": "500ms"}))
    os.kill(pids["1"], signal.SIGSTOP)
    cli.wait_for(lambda: "gave up on node 1" in Path("live/node-0.log").read_text())
    os.kill(pids["1"], signal.SIGCONT)
    assert_whole(run.result(), 400)


def by_hand(file, size):
    host = cli.own_host()
    coordinator = cli.start("coordinator", file, "--listen", host)
    sink = cli.start("sink", "--coordinator", host, "--out", "live", "--json")
    flags = [
        ["--id", node, "--coordinator", host, "--listen", f"{host}:{7800 + node}"]
        for node in range(size)
    ]
    return host, coordinator, sink, [cli.start("node", *own) for own in flags]


@pytest.mark.slow
def test_nodes_finish_the_trial_without_their_coordinator_and_a_new_one_resumes():
    test = {"scheme": "sd", "thresholds": [400, 400]}
    file = long_enough_to_disturb(trials=2, test=test, clock={"patience": "1s"})
    host, coordinator, sink, _ = by_hand(file, 4)
    cli.wait_for_slots("live", 1)
    coordinator.kill()
    cli.wait_for(lambda: cli.stored("live", lambda run: len(run.outcomes_of(1))) == 4, "decisions")
    assert cli.stored("live", StoredRun.last_trial) == 1
    cli.dsprt("coordinator", file, "--listen", host)
    assert_whole(sink.result(), 2)
    cli.dsprt("simulate", file, "--out", "simulated", "--json")
    assert cli.records("live") == cli.records("simulated")


@pytest.mark.slow
def test_a_run_of_which_every_process_was_killed_opens_and_is_resumed():
    file = long_enough_to_disturb()
    _, coordinator, sink, nodes = by_hand(file, 4)
    cli.wait_for_trial("live", 3)
    for daemon in (sink, coordinator, *nodes):
        daemon.kill()
        daemon.wait()
    kept = [record for record in cli.records("live") if record[2] != "undecided"]
    assert cli.stored("live", lambda run: run.one("PRAGMA integrity_check")) == ("ok",)
    summary = by_hand(file, 4)[2].result()
    assert (summary["status"], summary["trials"]) == ("degraded", 150)
    assert set(kept) < set(cli.records("live"))


@pytest.mark.slow
def test_junk_is_rejected_and_counted_and_changes_nothing():
    test = {"scheme": "ca", "thresholds": [6, 6]}
    file = long_enough_to_disturb(test=test, clock={"patience": "60s"})
    host, _, sink, nodes = by_hand(file, 4)
    cli.wait_for_slots("live", 1)
    nodes[2].send_signal(signal.SIGSTOP)  # The run waits while the junk goes in.
    run = cli.stored("live", lambda stored: stored.id)
    good = [1, run, 1, 0, 150, 1, 1, 0, [0.0, 0.0], 0.0, None]
    changes = {0: 2, 1: run + 1, 2: 2, 3: 1, 6: 9, 8: [float("nan"), 0.0], 9: float("inf")}
    junk = [msgpack.packb([*good[:at], value, *good[at + 1 :]]) for at, value in changes.items()]
    junk += [b"", b"\x91" * 1000 + b"\x00", bytes(2**21), random.Random(0).randbytes(99)]
    with zmq.Context() as context:
        for kind, port in ((zmq.PUSH, 7800), (zmq.DEALER, 7770)):
            with context.socket(kind) as socket:
                socket.connect(f"tcp://{host}:{port}")
                for frame in junk:
                    socket.send(frame)
    cli.wait_for(lambda: nodes[0].log.count("Rejected a message") == len(junk))
    nodes[2].send_signal(signal.SIGCONT)
    summary = sink.result()
    assert (summary["status"], summary["messages"]["rejected"]) == ("complete", len(junk))
    cli.dsprt("simulate", file, "--out", "simulated", "--json")
    assert cli.records("live") == cli.records("simulated")


@pytest.mark.slow
def test_a_full_disk_loses_no_decision():
    Path("disk").mkdir()
    subprocess.run(
        [cli.tool("mount", root=True), "-t", "tmpfs", "-o", "size=8m", "tmpfs", "disk"], check=True
    )
    try:
        Path("live").symlink_to("disk")
        _, _, sink, _ = by_hand(file := long_enough_to_disturb(trials=600), 4)
        cli.wait_for_trial("live", 1)
        subprocess.run(["dd", "if=/dev/zero", "of=disk/filler"], capture_output=True, check=False)
        cli.wait_for(lambda: "could not store records" in sink.log, "the sink to notice")
        Path("disk/filler").unlink()
        assert_whole(sink.result(), 600)
        cli.dsprt("simulate", file, "--out", "simulated", "--json")
        assert cli.records("live") == cli.records("simulated")
    finally:
        cli.end_background_processes()
        subprocess.run(["umount", "--lazy", "disk"], check=True)
