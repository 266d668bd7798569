import base64
import os
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from dsprt.scenario import load
from support import cli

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
