"""The benchmarks' runners still run. Their figures are not tested."""

import shutil
import subprocess
import sys

import pytest

from support import cli


@pytest.mark.slow
def test_the_floor_and_the_network_each_run_a_few_slots():
    code = """from benchmarks import commands, runners
print(runners.floor(5, 9), runners.placed_floor(5, 9))
print(runners.ours(*runners.one_long_trial(9, 5), apart=1)["slots"])"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=cli.ROOT, text=True).split()
    floor, placed, slots = said
    may_place = shutil.which("setarch") and not subprocess.call(["setarch", "-R", "true"])
    assert float(floor) > 0
    assert float(placed) > 0 if may_place else placed == "None"
    assert slots == "9"
