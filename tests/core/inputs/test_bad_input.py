"""One message that names the cause, the right exit status, and nothing lost."""

import socket
from pathlib import Path

import pytest

from dsprt import InputError
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from support import cli

REPLAY = 'source = { kind = "replay", path = "data.csv" }\n'


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("[test]\nalpah = 0.1", ["s.toml", "test.alpah", "'alpha'"]),
        ("alpha = 0.1", ["'test.alpha'"]),
        ("[test]\ntrials = 1", ["at the top"]),
        ("test.alpha = 1", ["test.alpha = 1", "between 0 and 1"]),
        ("test.beta = nan", ["test.beta", "between 0 and 1"]),
        ("test.q = 0", ["test.q = 0"]),
        ("test.q = 101", ["limit, 100"]),
        ("test.thresholds = [1]", ["[a, b]"]),
        ("model.h1.mean = 0", ["model.h1 equals h0"]),
        ("model.h1.sd = -1", ["model.h1.sd", "positive"]),
        ('model.family = "gauss"', ["'gaussian'"]),
        ('model.family = "llr"', ["real source"]),
        ('model = { family = "poisson" }', ["model.h0.rate is missing"]),
        ('model = { family = "histogram", h0 = { edges = [1], p = [1] } }', ["one number more"]),
        ('network.topology = "rign:4"', ["'ring'"]),
        ('network.topology = "ring:99999999999"', ["limit of 2,000"]),
        ('network.topology = "complete:2000"', ["limit of 200,000"]),
        ('network.topology = "nowhere.txt"', ["nowhere.txt does not exist"]),
        ('network.topology = "parts.txt"', ["2 parts", "3 nodes (a, b, c)", "2 nodes (x, y)"]),
        ("nodes.12.model.weight = 0.5", ["[nodes.12] names no node"]),
        ('source = { kind = "replay", path = "gone.csv" }', ["gone.csv does not exist"]),
        (REPLAY + 'nodes.0.source.column = "tempp"', ["data.csv, line 1", "'tempp'", "'temp'"]),
        (REPLAY.replace(" }", ', label_h0 = "idle" }'), ["source.label is missing"]),
        (REPLAY.replace(" }", ", label = 1, label_h0 = [] }"), ["source.label_h0 is empty"]),
        (REPLAY.replace(" }", ", label = 1, label_h0 = true }"), ["a word or a whole number"]),
        ('source = { kind = "serail" }', ["'serial'"]),
        ('source = { kind = "mqtt", topic = "t" }', ["source.broker is missing"]),
        ('source = { kind = "file", path = "x", baud = 1 }', ["no key of a file source"]),
        ('action.topic = "t"', ["action.broker is missing"]),
        ('clock.period = "fast"', ['such as "20ms"']),
        ('[[faults]]\nkind = "delay"\ntime = "5ms"', ["paced clock"]),
        ('[[faults]]\nkind = "loss"', ["faults.0.rate is missing"]),
        ('[[faults]]\nkind = "cut"\nlinks = [["0", "6"]]', ["not neighbours"]),
        ('[[faults]]\nkind = "crash"\nnodes = ["x"]', ["node 'x'"]),
        ("seed = ", ["s.toml is not valid TOML", "line 1"]),
    ],
)
def test_a_bad_scenario_is_explained(text, parts):
    Path("s.toml").write_text(text + "\n")
    Path("parts.txt").write_text("a b\nb c\nx y\n")
    Path("data.csv").write_text("time,temp\n1,20.5\n2,20.7\n")
    with pytest.raises(InputError) as caught:
        prepare(load("s.toml"))
    assert [part for part in parts if part not in str(caught.value)] == [], caught.value


@pytest.mark.mostly_slow(7)
@pytest.mark.parametrize(
    ("command", "part"),
    [
        ("run --alpha 2", "test.alpha"),
        ("run gone.toml", "gone.toml"),
        ("run --set nonsense", "KEY=VALUE"),
        ("run --topology ring:251", "limit of 250"),
        ("run --listen 0.0.0.0", "--insecure"),
        ("run --remote 99", "no such node"),
        ("node --id 0 --listen 0.0.0.0", "--keys"),
        ("node --id 0 --coordinator a:b", "HOST:PORT"),
        ("simulate --trials 0", "never end"),
        ("simulate --trials 1e9 --out run", "limit of 100,000,000"),
        ("export nothing", "no run"),
        ("sweep --vary alpha=0.1,1e-20", "at least the limit"),
        ("sweep --vary alpha=0.1,2", "test.alpha = 2"),
    ],
)
def test_a_bad_command_exits_2_before_anything_starts(command, part):
    done = cli.dsprt(*command.split(), status=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert part in done.stderr
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", ["run", "coordinator", "sink", "node --id 0"])
def test_a_port_in_use_is_named(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = cli.dsprt(*command.split(), "--listen", address, status=2)
    assert f"Cannot listen on {address}: Address already in use" in done.stderr


@pytest.mark.slow
def test_an_earlier_run_is_never_overwritten():
    cli.dsprt("simulate", "--scheme", "sd", "--out", "run", "--json")
    before = Path("run/run.sqlite").read_bytes()
    for command in ("run", "simulate", "sink", "sweep --vary q=1", "paper"):
        assert "--out" in cli.dsprt(*command.split(), "--out", "run", status=2).stderr
    assert [file.read_bytes() for file in Path("run").iterdir()] == [before]


def test_ids_that_are_unknown_or_taken_and_a_node_that_never_arrives():
    host = cli.own_host()
    flags = ["--topology", "line:2", "--scheme", "sd", "--listen", host]
    coordinator = cli.start("coordinator", *flags)
    first = cli.start("node", "--id", "0", "--coordinator", host)
    cli.wait_for(lambda: "Node 0 joined" in coordinator.log)
    assert "no node '7'" in cli.dsprt("node", "--id", "7", "--coordinator", host, status=2).stderr
    assert "taken" in cli.dsprt("node", "--id", "0", "--coordinator", host, status=2).stderr
    assert first.poll() is None
    coordinator.kill()
    coordinator.wait()
    told = cli.dsprt("coordinator", *flags, "--wait", 3, status=1).stderr
    assert "Waited 3 s in vain for the sink, node 1." in told or "node 0, node 1" in told


def test_run_names_the_remote_node_that_never_arrives():
    flags = ["--topology", "line:2", "--scheme", "sd", "--listen", cli.own_host(), "--wait", 3]
    done = cli.dsprt("run", *flags, "--remote", "1", "--json", status=1)
    assert '"status": "failed"' in done.stdout
    assert "node 1" in done.stderr.splitlines()[-1]


def test_a_node_without_a_coordinator_gives_up():
    done = cli.dsprt("node", "--id", "0", "--coordinator", cli.own_host(), "--wait", 0.5, status=1)
    assert "No coordinator answered within 0.5 s" in done.stderr


def test_a_file_that_is_no_run_is_refused():
    Path("run.sqlite").write_text("This is not a database, but it is long enough to look at.\n" * 9)
    assert "cannot be read as a dsprt run" in cli.dsprt("export", ".", status=2).stderr
