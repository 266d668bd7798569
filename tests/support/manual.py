"""Follow a page of the manual as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

from support import cli

DOCS = cli.ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def save_files(page):
    """Each block that follows the words "as `NAME`:"."""
    for name, text in re.findall(
        r"as\s`([\w.]+)`:\n\n```\w+\n(.*?)```", page.read_text(), re.DOTALL
    ):
        Path(name).write_text(text)


def activated():
    """The variables of a shell in which this virtual environment is active."""
    return os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def shell(*scripts):
    """What they print, with each run of spaces as one."""
    command = ["sh", "-ec", "".join(scripts)]
    done = subprocess.run(command, env=activated(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + done.stdout
    return re.sub(" +", " ", done.stderr + done.stdout)
