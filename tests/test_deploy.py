import base64
import csv
import os
import shlex
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from dsprt.scenario import load
from support import cli
from support.devices import Serial, write

HOSTS = ["10.77.0.1", "10.77.0.2", "10.77.0.3"]
PLACES = [
    "--coordinator",
    HOSTS[0],
    "--host",
    f"1={HOSTS[1]}",
    "--host",
    f"2={HOSTS[2]}",
    "--host",
    f"3={HOSTS[2]}",
]
POWER_CUT = """table ip cut {
    chain inward { type filter hook input priority 0; iifname "eth0" drop; }
    chain outward { type filter hook postrouting priority 0; oifname "eth0" drop; }
}"""


def test_the_committed_compose_file_is_what_deploy_writes(monkeypatch):
    monkeypatch.chdir(cli.ROOT)
    assert cli.dsprt("deploy", "compose").stdout == Path("docker-compose.yml").read_text()


def test_each_host_gets_valid_units_its_own_files_and_only_its_own_secrets():
    Path("graph.txt").write_text('0 1\n1 2\n2 3\n3 "50% $x"\n')
    Path("data.csv").write_text("1\n0.5\n0.7\n")
    source = {"kind": "replay", "path": "data.csv", "column": 1}
    file = cli.scenario(network={"topology": "graph.txt"}, nodes={"1": {"source": source}})
    cli.dsprt("deploy", "systemd", file, *PLACES, "--out", "site")
    secrets = {host: sorted(f.stem for f in Path("site", host).rglob("*.secret")) for host in HOSTS}
    assert secrets[HOSTS[1]] == ["node-1"]
    assert secrets[HOSTS[2]] == ["node-2", "node-3"]
    assert len(secrets[HOSTS[0]]) == 4
    own = load(f"site/{HOSTS[1]}/scenario.toml").sensor("1").source
    assert Path(own.path).is_relative_to(Path("site", HOSTS[1]).absolute())
    assert Path(own.path).read_text() == Path("data.csv").read_text()
    units = [unit.absolute() for unit in Path("site").rglob("*.service")]
    checked = subprocess.run([cli.tool("systemd-analyze"), "verify", *units], capture_output=True)
    assert (len(units), checked.returncode) == (7, 0)
    assert b"dsprt" not in checked.stderr


@pytest.mark.parametrize(
    ("arguments", "is_steered"),
    [
        (["systemd", *PLACES], True),
        (["systemd", *PLACES, "--scheme", "sd"], False),
        (["compose"], False),
        (["compose", "--set", "nodes.3.source.kind=w1"], True),
        (["compose", "--set", "nodes.3.source.kind=w1", "--scheme", "sd"], False),
    ],
)
def test_real_deployments_of_ca_are_steered_to_sd(arguments, is_steered):
    done = cli.dsprt("deploy", *arguments, "--out", "site")
    assert ("sd is recommended" in done.stderr) == is_steered


@pytest.fixture
def hosts():
    """Three network namespaces on a bridge of their own, with no route out."""
    ip, names = cli.tool("ip", root=True), [f"dsprt-{os.getpid()}-{n}" for n in ("switch", 0, 1, 2)]

    def do(line):
        subprocess.run([ip, *line.split()], check=True)

    with ExitStack() as stack:
        for name in names:
            do(f"netns add {name}")
            stack.callback(do, f"netns delete {name}")
        do(f"-n {names[0]} link add name bridge0 up type bridge")
        for number, (name, address) in enumerate(zip(names[1:], HOSTS, strict=True)):
            do(f"-n {name} link add name eth0 type veth peer name port{number} netns {names[0]}")
            do(f"-n {names[0]} link set port{number} master bridge0 up")
            for line in (
                f"address add {address}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                do(f"-n {name} {line}")
        yield {
            host: [ip, "netns", "exec", name] for host, name in zip(HOSTS, names[1:], strict=True)
        }


def boot(hosts, file):
    """Start each unit's own command line, on its host, in its folder."""
    cli.dsprt("deploy", "systemd", file, *PLACES, "--out", "site")
    daemons, path = {}, f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for unit in Path("site").rglob("*.service"):
        [line] = (line for line in unit.read_text().splitlines() if line.startswith("ExecStart="))
        command = [*hosts[unit.parent.name], *shlex.split(line.removeprefix("ExecStart="))]
        daemons[unit.stem[6:]] = cli.Background(
            command, cwd=unit.parent, env=os.environ | {"PATH": path}
        )
    return daemons, cli.wait_for(lambda: next(Path("site", HOSTS[0]).glob("runs/*"), None))


@pytest.mark.slow
def test_a_locked_network_across_hosts_decides_as_simulate_does(hosts):
    file = cli.scenario(trials=30, network={"topology": "ring:4"})
    daemons, folder = boot(hosts, file)
    for daemon in daemons.values():
        daemon.finish()
    cli.dsprt("simulate", file, "--out", "simulated", "--json")
    assert cli.records(folder) == cli.records("simulated")


@pytest.mark.slow
def test_both_sides_of_a_power_cut_go_on_and_heal(hosts):
    """Times are read in slots of the run's own clock: 3 s of patience, and 5 s to heal."""
    test = {"scheme": "sd", "rule": "cusum", "arl": 20}
    model = {"h1": {"mean": 1.0}}
    file = cli.scenario(
        trials=0, network={"topology": "ring:4"}, test=test, model=model, clock={"period": "50ms"}
    )
    daemons, folder = boot(hosts, file)

    def last_alarm():
        return cli.stored(folder, lambda run: run.one("SELECT max(slot) FROM alarms")[0]) or 0

    def firewall(rules):
        nft = [*hosts[HOSTS[2]], cli.tool("nft"), "-f", "-"]
        subprocess.run(nft, input=rules, text=True, check=True)

    cli.wait_for(last_alarm)
    firewall(POWER_CUT)
    cut = last_alarm()
    cli.wait_for(lambda: last_alarm() > cut + 200, "ten seconds of the cut")
    assert "gave up on node 1" in daemons["node-2"].log
    assert "gave up on node 2" in daemons["node-1"].log
    firewall("flush ruleset")
    mended = last_alarm()
    for name, other in (("node-2", 1), ("node-1", 2), ("node-3", 0), ("node-0", 3)):
        cli.wait_for(lambda name=name, other=other: f"took node {other} back" in daemons[name].log)
        assert (
            int(daemons[name].log.split("back in trial 1, slot ")[1].split(".")[0]) < mended + 100
        )
    cli.wait_for(
        lambda: all("has the coordinator back" in daemons[f"node-{n}"].log for n in (2, 3))
    )
    daemons["coordinator"].send_signal(signal.SIGINT)
    daemons["sink"].finish(130)
    during = {
        row["node"] for row in cli.export(folder) if cut + 80 < int(row["stopping_time"]) < mended
    }
    assert during == {"0", "1", "2", "3"}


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
def test_compose_takes_a_plug_in_along():
    shutil.copytree(cli.ROOT / "examples/quantised", "own")
    flags = ["own/scenario.toml", "--topology", "ring:3", "--set", "test.thresholds=[4,4]"]
    cli.dsprt("deploy", "compose", *flags, "--context", cli.ROOT, "--out", "stack")
    try:
        assert up_and_export("stack/docker-compose.yml")[1] == simulated(*flags)
    finally:
        compose("-f", "stack/docker-compose.yml", "down", "--volumes", "--rmi", "local")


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
