"""Links that come and go, beside plain loss."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.commands import peak_of_all, whole
from benchmarks.runners import DSPRT
from benchmarks.turns import in_turn, ratio

_NODES, _REACH, _CHANNELS, _ROWS, _SPAN_S = 50, 5, 16, 100_000, 172_800
"""A trace of about the size of two days on a testbed."""
_SIMULATE = (*DSPRT, "simulate", "--json", "--set", "test.thresholds=[7,7]")


def _write_trace(path: Path) -> None:
    """On the links of a ring. They lose 30% on average."""
    rng = np.random.default_rng(0)
    steps = rng.integers(1, _REACH + 1, _ROWS) * rng.choice([-1, 1], _ROWS)
    senders, channels = rng.integers(0, _NODES, _ROWS), rng.integers(0, _CHANNELS, _ROWS)
    times_s, shares = np.sort(rng.integers(0, _SPAN_S, _ROWS)), rng.uniform(0.4, 1, _ROWS)
    table = np.column_stack((times_s, senders, (senders + steps) % _NODES, channels, shares))
    np.savetxt(path, table, "%d,%d,%d,%d,%.2f", header="time,src,dst,channel,pdr", comments="")


def trace(rounds: int) -> None:
    """Seconds on a trace of 100,000 rows, and with plain loss on the same graph"""
    with tempfile.TemporaryDirectory() as folder:
        _write_trace(path := Path(folder, "links.csv"))
        networks = {
            "loss": ("--topology", f"ring:{_NODES},{_REACH}", "--set", "faults.0.kind=loss"),
            "trace": ("--set", f"network.trace='{path}'"),
        }
        networks["loss"] += ("--set", "faults.0.rate=0.3")
        commands = {
            f"{scheme}_{name}": whole(*_SIMULATE, "--scheme", scheme, "--trials", trials, *flags)
            for scheme, trials in (("sd", "10000"), ("ca", "100000"))
            for name, flags in networks.items()
        }
        medians = in_turn(rounds, **commands)
    for scheme in ("sd", "ca"):
        ratio(medians, f"{scheme}_trace", f"{scheme}_loss", "at most 1.5")


def moving_memory(rounds: int) -> None:
    """Peak megabytes for 100 moving nodes, with sd and with calibrated ca (target: 1,000)"""
    network = "--topology", "geometric:100,0.2", "--set", "network.speed=0.02", "--trials", "2000"
    for scheme in ("sd", "ca"):
        print(f"  {scheme}: {peak_of_all([*DSPRT, 'simulate', '--scheme', scheme, *network]):.0f}")
