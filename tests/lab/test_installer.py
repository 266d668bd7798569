"""The shell commands that install a host, run in a folder that stands for its root.

Programs that would change this machine are replaced by scripts that keep their state in files.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import cli
from support.devices import write

PAGES = "reference/real-sensors.md", "reference/several-hosts.md"
PAGE = "".join((cli.ROOT / "docs" / name).read_text() for name in PAGES)
STAND_INS = {
    "sudo": 'exec "$@"',
    "ssh": 'shift; sed -E "s#(^| )/(opt|etc)/#\\1$ROOT/\\2/#g" | "$@"',
    "apt-get": ":",
    "id": 'test -e "$ROOT/user"',
    "useradd": 'mkdir "$ROOT/user"',
    "usermod": 'test -e "$ROOT/user"',
    "chown": 'test -e "$ROOT/user"',
    # A unit that is running keeps the scenario that it started with.
    "systemctl": """
        verb=$1
        [ $verb != daemon-reload ] || exit 0
        if [ $verb = restart ]; then  # The coordinator dismisses the others, so all start again.
            test -e "$ROOT/running/$2.service"
            for unit in "$ROOT"/running/*; do cp "$ROOT/opt/dsprt/site/scenario.toml" "$unit"; done
            exit
        fi
        [ $2 = --now ]
        shift 2
        for unit; do
            test -f "$ROOT/etc/systemd/system/$unit"
            if [ $verb = disable ]; then
                rm "$ROOT/running/$unit"
            elif [ ! -e "$ROOT/running/$unit" ]; then
                cp "$ROOT/opt/dsprt/site/scenario.toml" "$ROOT/running/$unit"
            fi
        done""",
}


def block(language, part):
    [text] = (t for t in re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL) if part in t)
    return text


def shell(script, folder="."):
    root = Path("root").absolute()
    for name, text in STAND_INS.items():
        write(root / "bin" / name, f"#!/bin/sh -e\n{text}\n")
        (root / "bin" / name).chmod(0o755)
    script = re.sub(r"(?<![\w.])/(?=opt/|etc/)", f"{root}/", script)
    path = f"{root}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}"
    variables = os.environ | {"PATH": path, "ROOT": str(root)}
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.long
def test_the_gpiozero_recipe_works_in_the_environment_that_the_manual_makes():
    write("light.py", block("python", "gpiozero"))
    [recipe] = re.findall(r"^\| gpiozero.*?\| (.*) \|$", PAGE, re.MULTILINE)
    write("light.toml", "\n".join(["[source]", *re.findall(r"`(.*?)`", recipe)]))
    probe = f"cd {Path.cwd()}; GPIOZERO_PIN_FACTORY=mock dsprt probe light.toml --count 2"
    script = block("sh", "-m venv") + block("sh", "gpiozero") + probe
    for _ in range(2):
        assert "2 readings" in shell(script, cli.ROOT)


def files_in(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def test_deploying_again_replaces_everything_but_the_stored_runs_and_what_was_learned():
    for folder in ("opt/dsprt", "etc/systemd/system", "running"):
        Path("root", folder).mkdir(parents=True)
    site, other_unit = Path("root/opt/dsprt/site"), {"other.service": b"another program's"}
    write("root/etc/systemd/system/other.service", other_unit["other.service"])
    deploy = block("sh", "deploy systemd") + block("sh", "sudo sh <").splitlines()[-1]
    write("mixed.toml", block("toml", "ring:4"))
    with pytest.raises(AssertionError, match="dsprt is not installed in"):
        shell(deploy)
    write("root/opt/dsprt/venv/bin/dsprt", "")
    Path("root/opt/dsprt/venv/bin/dsprt").chmod(0o755)
    shell(deploy)
    first = files_in(site)
    assert first == files_in("hosts/hub.local")
    assert "dsprt-node-3.service" in files_in("root/running")

    assert Path("hosts/hub.local.sh").stat().st_mode & 0o077 == 0
    kept = {"runs/old/run.sqlite": b"records", "dsprt-state/learned.json": b"numbers"}
    for name, content in kept.items():
        write(site / name, content)
    write("mixed.toml", block("toml", "ring:4").replace("ring:4", "ring:3"))
    shell(f"rm -r keys\n{deploy}")
    second = files_in("hosts/hub.local")
    assert second["keys/sink.secret"] != first["keys/sink.secret"]
    assert files_in(site) == second | kept
    assert (site / "keys/sink.secret").stat().st_mode & 0o077 == 0
    units = {name: text for name, text in second.items() if name.endswith(".service")}
    assert files_in("root/etc/systemd/system") == units | other_unit
    assert files_in("root/running") == dict.fromkeys(units, first["scenario.toml"])
    shell(block("sh", "systemctl restart dsprt-coordinator"))
    assert files_in("root/running") == dict.fromkeys(units, second["scenario.toml"])
