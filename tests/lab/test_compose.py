"""Compose files, and the containers that they start."""

import base64
import csv
import json
import os
import re
import shutil
import stat
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from support import cli, site
from support.devices import Serial, write
from support.manual import DOCS, blocks, save_files, shell


def test_the_committed_compose_file_is_what_deploy_writes(monkeypatch):
    monkeypatch.chdir(cli.ROOT)
    assert cli.dsprt("deploy", "compose").stdout == Path("docker-compose.yml").read_text()


def compose(*arguments, **variables):
    plugin = subprocess.run([cli.tool("docker"), "compose", "version"], capture_output=True)
    program = ["docker-compose"] if plugin.returncode else ["docker", "compose"]
    command = [*program, "-p", f"dsprt-test-{os.getpid()}", *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def up_and_export(file, **variables):
    printed = compose("-f", file, "up", "--build", "--exit-code-from", "sink", **variables)
    assert "The run is complete. It is stored in runs/" in printed
    exported = compose("-f", file, "run", "-T", "--rm", "--no-deps", "sink", "export", "runs")
    return printed, [line.split(",")[:4] for line in exported.splitlines()]


def simulated(*flags):
    folder = cli.result_of("simulate", *flags, "--out", os.urandom(4).hex())["out"]
    return [line.split(",")[:4] for line in cli.dsprt("export", folder).stdout.splitlines()]


@pytest.mark.compose
@pytest.mark.timeout(1800)
def test_the_compose_run():
    file = cli.ROOT / "docker-compose.yml"
    try:
        for scheme in ("ca", "sd"):
            printed, rows = up_and_export(file, DSPRT_SCHEME=scheme if scheme == "sd" else "")
            assert f"{scheme} on ring:12,2" in printed
            assert rows == simulated("--scheme", scheme)
        rows = up_and_export(file, DSPRT_ARGS="topologies/crash.toml --trials 3")[1]
        assert rows == simulated(cli.ROOT / "topologies/crash.toml", "--trials", 3)
        shell = ["-f", file, "run", "-T", "--rm", "--no-deps", "--entrypoint", "sh", "sink", "-c"]
        assert compose(*shell, "id -u").split() == ["1000"]
        archive = compose(*shell, "tar -c runs | base64")
        subprocess.run(["tar", "-x"], input=base64.b64decode(archive), check=True)
        assert len([*Path("runs").iterdir()]) == 3
        assert "crash of node" in Path(cli.dsprt("report", "runs").stdout.strip()).read_text()
    finally:
        compose("-f", file, "down", "--volumes", "--rmi", "local")


@pytest.mark.compose
@pytest.mark.timeout(1800)
def test_a_run_goes_on_when_a_container_is_killed():
    Path("monitor.toml").write_text('trials = 0\nclock.period = "50ms"\ntest.scheme = "sd"\n')
    flags = ["monitor.toml", "--topology", "ring:3", "--context", cli.ROOT]
    cli.dsprt("deploy", "compose", *flags, "--out", "stack")
    stack, variables = ("-f", "stack/docker-compose.yml"), {"DSPRT_RESTART": "on-failure"}

    def wait_for_joins(name, count):
        cli.wait_for(
            lambda: compose(*stack, "logs", "coordinator").count(f"ode {name} joined") == count
        )

    try:
        compose(*stack, "up", "--build", "--detach", **variables)
        cli.wait_for(lambda: '"ok":true' in status_of(stack).replace(" ", ""), "the run")
        compose(*stack, "exec", "-T", "node-1", "sh", "-c", "(sleep 0.2; kill -KILL -1) &")
        wait_for_joins(1, 2)
        compose(*stack, "kill", "node-2")  # Docker takes this for the user's wish, and leaves it.
        cli.wait_for(lambda: "2 does not answer" in status_of(stack), "the node to be missed")
        compose(*stack, "up", "--detach", **variables)
        wait_for_joins(2, 2)
        cli.wait_for(lambda: '"ok":true' in status_of(stack).replace(" ", ""), "all to be well")
        assert len(compose(*stack, "exec", "-T", "sink", "ls", "runs").split()) == 1
    finally:
        print(compose(*stack, "logs"))
        compose(*stack, "down", "--volumes", "--rmi", "local")


def status_of(stack):
    return compose(*stack, "exec", "-T", "sink", "sh", "-c", "dsprt status --json || :")


@pytest.mark.compose
@pytest.mark.timeout(1800)
def test_compose_for_a_scenario_with_files():
    Path("graph.txt").write_text("Left $right\n")
    Path("data.csv").write_text("Left,$right\n" + "1.5,0.5\n0.7,2.0\n" * 20)
    source = {"kind": "replay", "path": "data.csv"}
    file = cli.scenario(trials=0, network={"topology": "graph.txt"}, source=source)
    cli.dsprt("deploy", "compose", file, "--scheme", "sd", "--context", cli.ROOT, "--out", "stack")
    try:
        assert up_and_export("stack/docker-compose.yml")[1] == simulated(file, "--scheme", "sd")
    finally:
        compose("-f", "stack/docker-compose.yml", "down", "--volumes", "--rmi", "local")


@pytest.mark.compose
@pytest.mark.timeout(1800)
def test_compose_on_a_trace_with_corrupt_messages():
    Path("traces").mkdir()
    Path("traces/links.csv").write_text("src,dst,pdr\na,b,0.7\nb,c,0.9\nc,a,0.5\n")
    faults, network = [{"kind": "corrupt", "sd": 0.2}], {"trace": "traces/links.csv"}
    file = cli.scenario(trials=10, network=network, test={"scheme": "sd"}, faults=faults)
    cli.dsprt("deploy", "compose", file, "--context", cli.ROOT, "--out", "stack")
    try:
        assert up_and_export("stack/docker-compose.yml")[1] == simulated(file)
    finally:
        compose("-f", "stack/docker-compose.yml", "down", "--volumes", "--rmi", "local")


@pytest.mark.compose
@pytest.mark.timeout(1800)
def test_compose_takes_a_plug_in_along():
    shutil.copytree(cli.ROOT / "examples/quantised", "own")
    flags = ["own/scenario.toml", "--topology", "ring:3", "--set", "test.thresholds=[4,4]"]
    cli.dsprt("deploy", "compose", *flags, "--context", cli.ROOT, "--out", "stack")
    try:
        assert up_and_export("stack/docker-compose.yml")[1] == simulated(*flags)
    finally:
        compose("-f", "stack/docker-compose.yml", "down", "--volumes", "--rmi", "local")


@pytest.mark.compose
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "name", ["walk-throughs/fault-experiment.md", "walk-throughs/own-method.md"]
)
def test_a_walk_through_s_containers(name):
    save_files(DOCS / name)
    deploy, up = blocks(DOCS / name, "sh")[-1].splitlines()
    shell(f"{deploy} --context {cli.ROOT}")
    arguments = up.removeprefix("docker compose ").split()
    try:
        assert "The run is complete" in compose(*arguments)
    finally:
        compose(*arguments[:2], "down", "--volumes", "--rmi", "local")


def test_the_nodes_and_the_sink_outwait_a_long_calibration():
    lines = cli.dsprt("deploy", "compose").stdout.splitlines()
    waits = [re.search(r"--wait (\d+)", line) for line in lines if "--coordinator" in line]
    assert [wait and int(wait[1]) for wait in waits] == [3600] * 13


def services(*arguments):
    """The text of each node's service."""
    text = cli.dsprt("deploy", "compose", *arguments, "--context", cli.ROOT).stdout
    return text.split("  node-")[1:]


@pytest.mark.parametrize(
    ("path", "source", "target", "inside"),
    [
        ("data/v", "{here}/data", "{here}/data", "{here}/data/v"),
        ("data/later/v", "{here}/data", "{here}/data", "{here}/data/later/v"),
        ("/run/v", "/run", "/host/run", "/host/run/v"),
        ("/dev/shm/v", "/dev/shm", "/host/dev/shm", "/host/dev/shm/v"),
        ("/proc/loadavg", "/proc/loadavg", "/host/proc/loadavg", "/host/proc/loadavg"),
        ("/absent/v", "/absent", "/absent", "/absent/v"),
    ],
)
def test_a_file_is_mounted_by_a_folder_that_hides_nothing(path, source, target, inside):
    Path("data").mkdir()
    service = services("--set", "source.kind=file", "--set", f"source.path={path}")[0]
    source, target, inside = (text.format(here=Path.cwd()) for text in (source, target, inside))
    assert service.count("type: bind") == 1
    assert f'source: "{source}", target: "{target}"' in service
    assert f'nodes.0.source.path=\\"{inside}\\"' in service


def test_a_folder_that_the_container_cannot_enter_is_named():
    Path("data").mkdir()
    file = cli.scenario(source={"kind": "file", "path": "data/v"})
    for mode, is_named in ((0o600, True), (0o755, False)):
        Path("data").chmod(mode)
        assert ("cannot enter" in cli.dsprt("deploy", "compose", file).stderr) == is_named


def test_a_device_goes_to_the_named_node_or_to_all_that_run_a_program():
    nodes = {
        "0": {"source": {"kind": "python", "call": "own:read"}},
        "1": {"source": {"kind": "command", "command": ["./read"]}},
    }
    file = cli.scenario(network={"topology": "line:3"}, nodes=nodes)
    found = services(file, "--device", "/dev/zero", "--device", "1=/dev/full")
    assert ['"/dev/zero:/dev/zero"' in service for service in found] == [True, True, False]
    assert ['"/dev/full:/dev/full"' in service for service in found] == [False, True, False]
    for flag, part in (("7=/dev/zero", "no such node"), ("zero", "[ID=]PATH")):
        assert part in cli.dsprt("deploy", "compose", file, "--device", flag, status=2).stderr
    assert "no node" in cli.dsprt("deploy", "compose", "--device", "/dev/zero", status=2).stderr


@pytest.mark.compose
@pytest.mark.timeout(1800)
def test_containers_see_replaced_files_and_open_their_devices():
    """Each node's LLR is its reading. Devices belong to a group that the image does not have."""
    cli.tool("docker", root=True)

    def link(name, target):
        Path("draft").symlink_to(target)
        Path("draft").rename(name)

    def give(value):
        write("v", f"{value}")
        write(f"versions/{value}/v", f"{value}")
        link("versions/current", f"{value}")
        (memory / "new").write_text(f"{value}")
        (memory / "new").rename(memory / "v")
        port.give(value)

    def llrs():
        rows = compose(*stack, "exec", "-T", "sink", "sh", "-c", "dsprt export runs --trace || :")
        return {(row[2], float(row[3])) for row in csv.reader(rows.splitlines()[1:])}

    def await_all(value, names):
        wanted = {(name, value) for name in names}
        cli.wait_for(lambda: give(value) or wanted <= llrs(), f"{value} from {names}")

    stack = "-f", "stack/docker-compose.yml"
    with closing(Serial()) as port, tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        (memory := Path(folder)).chmod(0o755)
        Path("by-path").mkdir()
        link("by-path/pci-0000:00:14.0-usb-0:1:1.0", Path("tty").resolve())
        os.mknod("zero", stat.S_IFCHR, Path("/dev/zero").stat().st_rdev)
        # No driver has this number, and Docker forbids it unless a rule allows it.
        os.mknod("iio:device0", stat.S_IFCHR, os.makedev(60, 0))
        Path().chmod(0o755)
        for name in ("tty", "zero", "iio:device0"):
            os.chown(name, 0, 4321)
            Path(name).chmod(0o660)
        write("own/own.py", "def read(path):\n    return len(open(path, 'r+b').read(1)) / 8\n")
        Path("late").mkdir()
        give(0.25)
        zero, other = (Path(name).absolute() for name in ("zero", "iio:device0"))
        sources = {
            "renamed": {"kind": "file", "path": "v"},
            "linked": {"kind": "file", "path": "versions/current/v"},
            "a=b.c": {"kind": "file", "path": f"{memory}/v"},
            "late": {"kind": "file", "path": "late/folder/v"},
            "port": port.source | {"path": "by-path/pci-0000:00:14.0-usb-0:1:1.0"},
            "python": {"kind": "python", "path": "own", "call": "own:read"},
            "command": {"kind": "command", "path": "own"},
        }
        sources["python"]["params"] = {"path": str(zero)}
        is_allowed = f"cat {other} 2>&1 | grep -q 'No such device'"
        sources["command"]["command"] = ["sh", "-c", f"{is_allowed} && echo 0.125"]
        write("graph.csv", "".join(f"renamed,{name}\n" for name in [*sources][1:]))
        file = cli.scenario(
            trials=0,
            network={"topology": "graph.csv"},
            test={"scheme": "sd", "thresholds": [1e6, 1e6]},
            clock={"period": "500ms"},
            model={"family": "llr"},
            nodes={name: {"source": source} for name, source in sources.items()},
        )
        devices = ["--device", f"python={zero}", "--device", f"command={other}"]
        cli.dsprt("deploy", "compose", file, *devices, "--context", cli.ROOT, "--out", "stack")
        try:
            compose(*stack, "up", "--build", "--detach")
            await_all(0.25, ["renamed", "linked", "a=b.c", "port"])
            write("late/folder/v", "0.5")
            await_all(0.5, ["renamed", "linked", "a=b.c", "port", "late"])
            assert {("python", 0.125), ("command", 0.125)} <= llrs()
        finally:
            print(compose(*stack, "logs"))
            compose(*stack, "down", "--volumes", "--rmi", "local")


@pytest.mark.parametrize(
    "path", ["/proc/net/wireless", "/proc/self/stat", "/sys/class/net/eth0/statistics/rx_bytes"]
)
def test_a_file_that_would_tell_of_the_container_is_refused(path):
    file = cli.scenario(source={"kind": "file", "path": path})
    assert "would tell of the container" in cli.dsprt("deploy", "compose", file, status=2).stderr


@pytest.mark.parametrize(
    ("action", "note"),
    [
        ({"broker": "localhost", "topic": "t"}, "action.broker has localhost"),
        ({"broker": "mqtts://hub.local:8883", "topic": "t"}, "action.broker has a .local name"),
        ({"notify": ["json://me:secret@127.0.0.1:99/secret"]}, "action.notify has localhost"),
        ({"broker": "localhost.example", "topic": "t"}, None),
    ],
)
def test_a_name_that_means_something_else_in_a_container_is_noted(action, note):
    said = cli.dsprt("deploy", "compose", cli.scenario(action=action), "--context", cli.ROOT).stderr
    assert note in said if note else not said
    assert "secret" not in said


@pytest.mark.parametrize(
    ("kind", "trials", "policy"),
    [("w1", 0, "unless-stopped"), ("w1", 5, "no"), ("replay", 0, "no")],
)
def test_only_a_monitor_without_an_end_comes_back_after_a_reboot(kind, trials, policy):
    source = {"kind": kind, "path": "data"}
    file = cli.scenario(trials=trials, test={"scheme": "sd", "rule": "cusum"}, source=source)
    text = cli.dsprt("deploy", "compose", file).stdout
    assert f'restart: "${{DSPRT_RESTART:-{policy}}}"' in text


@pytest.mark.compose
@pytest.mark.timeout(1800)
def test_containers_watch_without_the_hub_or_a_node_and_remember_what_they_knew():
    """The command checks that lgpio could write its files."""
    Path().chmod(0o755)
    command = ["sh", "-c", 'touch "$LG_WD/.lgd-nfy0" && cat']
    nodes = {name: {"source": {"kind": "file", "path": f"{name}.v"}} for name in site.IDS}
    nodes["attic"]["model"] = {"family": "learned", "learn": "30s"}
    model = {"change": "any", "h0": {"mean": 8.0, "sd": 0.4}}
    file = site.scenario(action={"on": "status", "command": command}, nodes=nodes, model=model)
    cli.dsprt("deploy", "compose", file, "--context", cli.ROOT, "--out", "stack")
    stack = ("-f", "stack/docker-compose.yml")

    def attic():
        nodes = json.loads(status_of(stack))["nodes"]
        return nodes[1] if nodes else {"slot": 0, "normal": None}

    def wait_until_told(name, words):
        cli.wait_for(lambda: words in compose(*stack, "logs", f"node-{name}"), words)

    try:
        compose(*stack, "up", "--build", "--detach", "node-hall")
        site.set_reading("hall", site.HOT)
        wait_until_told("hall", "Sensor hall reads 12")
        compose(*stack, "up", "--build", "--detach", "coordinator", "sink", "node-attic")
        wait_until_told("attic", "Node cellar does not answer")
        cli.wait_for(lambda: attic()["normal"], "the attic to have learned")
        compose(*stack, "kill")
        compose(*stack, "rm", "--force")
        site.set_reading("hall", site.NORMAL)
        compose(*stack, "up", "--build", "--detach")
        assert cli.wait_for(lambda: (node := attic())["slot"] and node)["learning_slots"] == 0
        wait_until_told("hall", '"reason": "restart"')
        cli.wait_for(lambda: '"ok":true' in status_of(stack).replace(" ", ""), "all to be well")
    finally:
        print(compose(*stack, "logs"))
        compose(*stack, "down", "--volumes", "--rmi", "local")
