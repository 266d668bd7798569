"""A locked network."""

import json
import shutil
from pathlib import Path

import msgpack
import pytest
import zmq

from dsprt_transport.keys import Keyring
from support import cli

GRAPH = ["--topology", "line:3"]
FLAGS = [*GRAPH, "--scheme", "sd", "--trials", 20]


@pytest.fixture(autouse=True)
def _keys():
    cli.dsprt("keys", *GRAPH)


def node(host, name, *flags):
    return ["node", "--id", name, "--coordinator", host, *flags]


def test_secrets_are_owner_only_and_are_never_replaced():
    before = {file: file.read_bytes() for file in Path("keys").glob("*.secret")}
    assert {file.stat().st_mode & 0o777 for file in before} == {0o600}
    assert "Made 1 key in" in cli.dsprt("keys", "--topology", "line:4").stdout
    assert before.items() < {file: file.read_bytes() for file in Path("keys").iterdir()}.items()
    Path("keys/node-0.secret").chmod(0o644)
    assert "chmod 600" in cli.dsprt(*node("127.0.0.1", 0, "--keys", "keys"), status=2).stderr


@pytest.mark.slow
def test_strangers_and_impostors_are_told_why_and_change_nothing():
    host = cli.own_host()
    run = cli.start(
        "run",
        *FLAGS,
        "--keys",
        "keys",
        "--listen",
        host,
        "--remote",
        "0",
        "--out",
        "live",
        "--json",
    )
    cli.pids("live")
    assert "--keys DIR" in cli.dsprt(*node(host, 0), status=2).stderr

    cli.dsprt("keys", *GRAPH, "--out", "unlisted")
    told = cli.dsprt(*node(host, 0, "--keys", "unlisted", "--wait", 4), status=1).stderr
    assert "keys from another `dsprt keys`" in told
    shutil.copy("keys/public.json", "unlisted")
    assert "not listed" in cli.dsprt(*node(host, 0, "--keys", "unlisted"), status=2).stderr

    shutil.copy("keys/node-2.secret", "unlisted/node-0.secret")
    told = cli.dsprt(*node(host, 0, "--keys", "unlisted"), status=2).stderr
    assert "This is the key of node 2. It cannot speak for node 0." in told

    cli.dsprt(*node(host, 0, "--keys", "keys"))
    assert run.result()["status"] == "complete"
    cli.dsprt("simulate", *FLAGS, "--out", "simulated", "--json")
    assert cli.records("live") == cli.records("simulated")


def test_a_node_takes_evidence_only_under_its_neighbours_own_key():
    host, flags = cli.own_host(), [*FLAGS, "--trials", 0, "--set", "clock.period=20ms"]
    cli.start("run", *flags, "--keys", "keys", "--listen", host, "--remote", "0", "--out", "live")
    victim = cli.start(*node(host, 0, "--keys", "keys", "--listen", f"{host}:7800"))
    cli.wait_for_slots("live", 1)
    run = cli.stored("live", lambda stored: stored.id)
    forged = msgpack.packb([1, run, 1, 0, 1, 9000, 1, 0, [[1, 9000, -1e9]], None, None])
    public = json.loads(Path("keys/public.json").read_text())
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.curve_serverkey, socket.curve_publickey = (
            public[f"node {n}"].encode() for n in "02"
        )
        socket.curve_secretkey = Keyring(Path("keys"), "node 2").secret
        socket.connect(f"tcp://{host}:7800")
        socket.send(forged)
        cli.wait_for(lambda: "evidence came from no neighbour" in victim.log)
