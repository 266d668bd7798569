"""systemd units, and their command lines on hosts in network namespaces."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import pytest

from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import load
from dsprt_node.machine.alone import lone_assignment
from support import cli, site, webhook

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


def start_unit(hosts, unit):
    """Start a unit's own command line, on its host, in its folder."""
    [line] = (line for line in unit.read_text().splitlines() if line.startswith("ExecStart="))
    command = [*hosts[unit.parent.name], *shlex.split(line.removeprefix("ExecStart="))]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return cli.Background(command, cwd=unit.parent, env=os.environ | {"PATH": path})


def boot(hosts, file, places=PLACES):
    cli.dsprt("deploy", "systemd", file, *places, "--out", "site")
    daemons = {unit.stem[6:]: start_unit(hosts, unit) for unit in Path("site").rglob("*.service")}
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


def busy_monitor(topology):
    """It raises alarms all the time, with the time of day."""
    return cli.scenario(
        trials=0,
        network={"topology": topology},
        test={"scheme": "sd", "rule": "cusum", "arl": 20},
        model={"h1": {"mean": 2.0}},
        clock={"period": "50ms"},
        action={"on": "h1", "command": ["sh", "-c", "echo $DSPRT_TIME >> alarms-$DSPRT_NODE"]},
    )


@pytest.mark.slow
def test_a_host_whose_name_gets_a_new_address_is_back_within_10_s(hosts):
    Path("hosts").write_text(f"{HOSTS[1]} pi\n")
    script = f'mount --bind {Path("hosts").absolute()} /etc/hosts && exec "$@"'
    named = hosts | {"pi": [*hosts[HOSTS[1]], "sh", "-c", script, "sh"]}
    daemons, folder = boot(named, busy_monitor("line:2"), [*PLACES[:2], "--host", "1=pi"])

    def slot():
        return cli.stored(folder, lambda run: run.one("SELECT max(slot) FROM alarms")[0]) or 0

    cli.wait_for(slot)
    address = [*hosts[HOSTS[1]], "ip", "address"]
    subprocess.run([*address, "flush", "dev", "eth0"], check=True)
    cli.wait_for(lambda: all("gave up on node" in daemons[f"node-{n}"].log for n in (0, 1)))
    subprocess.run([*address, "add", "10.77.0.9/24", "dev", "eth0"], check=True)
    Path("hosts").write_text("10.77.0.9 pi\n")
    moved = slot()
    for name, other in (("node-0", 1), ("node-1", 0)):
        back = rf"took node {other} back in trial 1, slot (\d+)"
        found = cli.wait_for(lambda name=name, back=back: re.search(back, daemons[name].log))
        print("Back after", (slots := int(found[1]) - moved) * 0.05, "s")
        assert slots < 200


@pytest.mark.slow
def test_sensors_are_added_replaced_and_removed_in_under_a_minute_and_history_stays(hosts):
    """The steps are those of docs/reference/several-hosts.md. `tend` does what systemd would."""
    Path("old.txt").write_text("0 1\n1 2\n2 3\n")
    Path("new.txt").write_text("0 1\n1 2\n2 4\n")
    cli.dsprt("keys", file := busy_monitor("old.txt"))
    daemons, first = boot(hosts, file, [*PLACES, "--keys", "keys"])
    ended_s = {}

    def tend():
        for unit in Path("site").rglob("*.service"):
            name = unit.stem[6:]
            if name in daemons and daemons[name].poll() is None:
                continue
            if time.monotonic() > ended_s.setdefault(name, time.monotonic()) + 2:
                daemons[name] = start_unit(hosts, unit)
                del ended_s[name]

    cli.wait_for(lambda: cli.stored(first, lambda run: run.one("SELECT count(*) FROM alarms")[0]))
    old_key = Path("keys/node-1.secret").read_bytes()
    cli.dsprt("keys", file := busy_monitor("new.txt"), "--renew", 1)
    places = [place.replace("3=", "4=") for place in PLACES]
    cli.dsprt("deploy", "systemd", file, *places, "--keys", "keys", "--out", "new")
    for name in ("node-3", "node-1"):  # One is removed, and the other's Pi is replaced.
        daemons.pop(name).terminate()
    for host in reversed(HOSTS):
        shutil.rmtree(f"site/{host}/keys")
        for unit in Path("site", host).glob("*.service"):
            unit.unlink()
        shutil.copytree(f"new/{host}", f"site/{host}", dirs_exist_ok=True)
    cli.wait_for(lambda: tend() or {"node-1", "node-4"} < set(daemons), "the new nodes to start")
    daemons["coordinator"].terminate()
    cli.wait_for(lambda: tend() or Path("site", HOSTS[2], "alarms-4").exists(), "the new sensor")
    daemons["coordinator"].terminate()
    daemons["sink"].finish(130)

    times = [*map(datetime.fromisoformat, Path("site", HOSTS[0], "alarms-0").read_text().split())]
    print("Blind for", blind := max(later - earlier for earlier, later in pairwise(times)))
    assert blind.total_seconds() < 60
    [second] = set(first.parent.iterdir()) - {first}
    for folder, names in ((first, "0123"), (second, "0124")):
        assert cli.export(folder, "--incidents")[0]["nodes"] == ";".join(names)
    assert Path("site", HOSTS[1], "keys/node-1.secret").read_bytes() != old_key
    assert "node-3" not in Path("site", HOSTS[0], "keys/public.json").read_text()


SITE_PLACES = ["--coordinator", HOSTS[0], "--host", f"attic={HOSTS[1]}"]
SITE_PLACES += ["--host", f"cellar={HOSTS[2]}"]


def test_each_host_of_a_monitor_has_what_it_needs_to_watch_alone():
    test = {"scheme": "ca", "rule": "cusum", "arl": 1e6, "hold": "3s"}
    file = site.scenario(test=test, action={"notify": [webhook.address(HOSTS[0])]})
    cli.dsprt("deploy", "systemd", file, *SITE_PLACES, "--out", "site")
    own = Path("site", HOSTS[1], "scenario.toml")
    alone = lone_assignment(load(own), "attic", Plugins())
    assert (round(alone.b, 4), alone.hold, alone.model.h0["mean"]) == (13.8155, 30, 8)
    assert own.stat().st_mode & 0o077 == 0
    [path] = re.findall("PATH=(.*)", next(own.parent.glob("*.service")).read_text())
    assert {"/usr/sbin", "/sbin", "/usr/local/sbin"} < set(path.split(":"))


@pytest.mark.slow
@pytest.mark.parametrize("back", [[0], [1], [0, 2], [1, 2]], ids=str)
def test_after_a_power_cut_any_hosts_get_an_event_to_the_webhook(hosts, back):
    """The first host has the hub and the hall. The webhook stands for a service outside."""
    cli.Background([*hosts[HOSTS[1]], *webhook.command(HOSTS[1])])
    file = site.scenario(action={"notify": [webhook.address(HOSTS[1])]})
    daemons, _ = boot(hosts, file, SITE_PLACES)

    def power_on(numbers):
        units = [
            unit for number in numbers for unit in Path("site", HOSTS[number]).glob("*.service")
        ]
        daemons.update({unit.stem[6:]: start_unit(hosts, unit) for unit in units})

    cli.wait_for(lambda: webhook.notices("all is well"), "the first notice")
    for daemon in daemons.values():
        daemon.kill()
        daemon.wait()
    power_on(back)
    witness = site.IDS[back[-1]]
    site.set_reading(witness, site.HOT)
    cli.wait_for(lambda: webhook.notices(f"incident at {witness}"), "the event")
    cli.wait_for(lambda: webhook.notices("in trouble"), "word of the absent")
    power_on({0, 1, 2} - set(back))
    for name in site.IDS:
        cli.wait_for(lambda name=name: "Joined the run" in daemons[f"node-{name}"].log, name)
    site.set_reading(witness, site.NORMAL)
    cli.wait_for(lambda: "all is well" in webhook.notices()[-1]["title"], "all to be well")
    count = len(webhook.notices("dsprt: incident at"))
    assert count == 1 if 0 in back else count >= 1


def test_only_a_host_that_runs_a_node_gets_the_addresses_to_notify():
    file = site.scenario(action={"notify": [webhook.address("hook.example")]})
    placed = [part for name in site.IDS for part in ("--host", f"{name}=pi.example")]
    cli.dsprt("deploy", "systemd", file, "--out", "out", "--coordinator", "hub.example", *placed)
    held = {each.parent.name: each.read_text() for each in Path("out").glob("*/scenario.toml")}
    assert {host: webhook.SECRET in text for host, text in held.items()} == {
        "hub.example": False,
        "pi.example": True,
    }
