"""The learned model's speed in a replay, and its memory in a live node."""

import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.commands import whole
from benchmarks.runners import DSPRT, ours
from benchmarks.turns import in_turn, ratio
from dsprt.common.plurals import counted

_DAY = 144
_LEARNED = {"family": "learned", "learn": "7d"}


def learned_replay(rounds: int) -> None:
    """Seconds for a year of ten-minute readings from 12 sensors"""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _write_rows(365 * _DAY, 12)
        medians = in_turn(
            rounds,
            learned=whole(*DSPRT, "simulate", _scenario("learned.toml", _LEARNED, 12)),
            any_change=whole(*DSPRT, "simulate", _scenario("any.toml", {"change": "any"}, 12)),
        )
    ratio(medians, "learned", "any_change", "at most 5")


def learned_memory(rounds: int) -> None:
    """Peak resident megabytes of a learning node started apart (target: at most 45, and flat)"""
    for size, rows in ((12, 2_000), (1, 50_000), (1, 1_000_000)):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            _write_rows(rows, size)
            scenario = _scenario("learned.toml", _LEARNED, size)
            run = ours(scenario=scenario, apart=1, watch_memory=True)
        megabytes, rate = run["megabytes"]["node apart"], run["slots_per_second"]
        nodes = counted(size, "node")
        print(f"  {nodes:>8}, {rows:>9,} slots: {megabytes:.1f}, at {rate:,.0f} slots a second")


def _write_rows(rows: int, size: int) -> None:
    readings = np.random.default_rng(0).normal(size=(rows, size))
    header = ",".join(map(str, range(size)))
    np.savetxt("rows.csv", readings, "%.4f", ",", header=header, comments="")


def _scenario(name: str, model: dict[str, str], size: int) -> str:
    scenario = {
        "trials": 0,
        "network": {"topology": f"complete:{size}"},
        "test": {"scheme": "sd", "rule": "cusum", "arl": "30d"},
        "model": model,
        "source": {"kind": "replay", "path": "rows.csv", "paced": False},
        "clock": {"period": "10min"},
    }
    Path(name).write_text(tomli_w.dumps(scenario))
    return name
