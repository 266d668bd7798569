"""The shell commands of docs/hardware.md, run in a folder that stands for a host's root.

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

PAGE = (cli.ROOT / "docs/hardware.md").read_text()
STAND_INS = {"sudo": 'exec "$@"', "apt-get": ":"}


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
def test_the_gpiozero_recipe_works_in_the_environment_that_the_manual_makes():
    write("light.py", block("python", "gpiozero"))
    [recipe] = re.findall(r"^\| gpiozero.*?\| (.*) \|$", PAGE, re.MULTILINE)
    write("light.toml", "\n".join(["[source]", *re.findall(r"`(.*?)`", recipe)]))
    probe = f"cd {Path.cwd()}; GPIOZERO_PIN_FACTORY=mock dsprt probe light.toml --count 2"
    script = block("sh", "-m venv") + block("sh", "gpiozero") + probe
    for _ in range(2):
        assert "2 reading(s)" in shell(script, cli.ROOT)
