"""A scheme of one's own, beside the built-in consensus."""

import tempfile
from pathlib import Path

from benchmarks.commands import peak_of_all, whole
from benchmarks.runners import DSPRT
from benchmarks.turns import in_turn, ratio

_CONSENSUS = """
import numpy as np
import dsprt

class Consensus(dsprt.ArrayScheme):
    x = 0.0

    def add(self, llr, slot):
        self.x = self.x + llr

    def message(self, neighbour):
        return self.x

    def receive(self, heard):
        gaps = {j: np.where(np.isnan(x), 0, x - self.x) for j, x in heard.items()}
        self.x = self.x + sum(self.node.weights[j] * gap for j, gap in gaps.items())

    def statistic(self):
        return self.node.size * self.x
"""
_LOSS = ("--set", 'faults=[{kind="loss", rate=0.2}]')
_RARE = ("--alpha", "1e-6", "--beta", "1e-6")


def _simulate(trials: int, b: float | None, *flags: str) -> list[str]:
    given = ["--set", f"test.thresholds=[{b},{b}]"] if b else []
    return [*DSPRT, "simulate", "--json", "--trials", str(trials), *given, *flags]


def _own(folder: str) -> tuple[str, ...]:
    Path(folder, "own.py").write_text(_CONSENSUS)
    return "--scheme", "own:Consensus", "--set", f"plugin_folder='{folder}'"


def array_scheme(rounds: int) -> None:
    """Seconds for 300,000 trials; then to calibrate for 1e-6, and for a million such trials"""
    with tempfile.TemporaryDirectory() as folder:
        own = _own(folder)
        medians = in_turn(
            rounds,
            ca=whole(*_simulate(300_000, 9.6)),
            own=whole(*_simulate(300_000, 9.6, *own)),
            ca_loss=whole(*_simulate(300_000, 9.6, *_LOSS)),
            own_loss=whole(*_simulate(300_000, 9.6, *own, *_LOSS)),
            calibrate=whole(*_simulate(1, None, *own, *_RARE)),
            million=whole(*_simulate(1_000_000, 16.6, *own)),
        )
    ratio(medians, "own", "ca", "at most 5")
    ratio(medians, "own_loss", "ca_loss", "at most 5")
    ratio(medians, "calibrate", "million", "at most 1")


def array_memory(rounds: int) -> None:
    """Peak megabytes to calibrate 100 nodes at 1e-6, and simulate them (target: 1,000)"""
    with tempfile.TemporaryDirectory() as folder:
        command = _simulate(20_000, None, *_own(folder), *_RARE, "--topology", "grid:10,10")
        print(f"  {peak_of_all(command):.0f}")
