"""The benchmarks' runners still run. Their figures are not tested."""

import subprocess
import sys

from support import cli


def test_the_floor_and_the_network_each_run_a_few_slots():
    code = """from benchmarks import commands, runners
print(runners.floor(5, 9), runners.placed_floor(5, 9) or 1)
print(runners.ours(*runners.one_long_trial(9, 5), apart=1)["slots"])"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=cli.ROOT, text=True).split()
    assert min(map(float, said)) > 0
    assert said[2] == "9"
