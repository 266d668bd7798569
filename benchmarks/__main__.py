"""python -m benchmarks [--rounds N] [PART...]"""

import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial

import click
import numpy as np
import psutil

from benchmarks.commands import design, faulty_replay, long_table, recording, simulator
from benchmarks.learning import learned_memory, learned_replay
from benchmarks.links import moving_memory, trace
from benchmarks.plugins import array_memory, array_scheme
from benchmarks.runners import DSPRT, disropt, floor, helics, one_long_trial, ours, placed_floor
from benchmarks.turns import in_turn, ratio


def rate(*flags: str, apart: int = 0) -> Callable[[], float]:
    return lambda: ours(*flags, apart=apart)["slots_per_second"]


def speed(rounds: int) -> None:
    """Slots a second, 12 nodes, unpaced"""
    with tempfile.TemporaryDirectory() as keys:
        subprocess.run([*DSPRT, "keys", "--out", keys], check=True, capture_output=True)
        medians = in_turn(
            rounds,
            floor=lambda: floor(12, 5000),
            placed_floor=lambda: placed_floor(12, 5000),
            ca=rate(*one_long_trial(5000)),
            ca_apart=rate(*one_long_trial(5000), apart=12),
            sd=rate(*one_long_trial(5000, scheme="sd")),
            sd_apart=rate(*one_long_trial(5000, scheme="sd"), apart=12),
            default=rate(),
            curve=rate(*one_long_trial(5000), "--keys", keys),
            disropt=lambda: disropt(1500),
            helics=lambda: helics(400),
        )
    print("  Like for like:")
    ratio(medians, "ca_apart", "floor", "at least 0.7")
    for baseline in ("disropt", "helics"):
        ratio(medians, "ca_apart", baseline)
    ratio(medians, "sd_apart", "floor")
    for placed in ("ca", "sd", "default"):
        ratio(medians, placed, "placed_floor")
    ratio(medians, "curve", "ca")
    print("  What dsprt run gains by placing its nodes:")
    ratio(medians, "ca", "ca_apart")


def scale(rounds: int) -> None:
    """Slots a second, 120 nodes"""
    ca = rate(*one_long_trial(1200, 120))
    medians = in_turn(rounds, placed_floor=lambda: placed_floor(120, 1200), ca=ca)
    ratio(medians, "ca", "placed_floor")


def memory(rounds: int) -> None:
    """Peak resident megabytes (target: a node at most 45, and all flat)"""
    for slots in (10_000, 100_000):
        peaks = ours(*one_long_trial(slots), apart=1, watch_memory=True)["megabytes"]
        print(f"  {slots:>7,} slots:", ", ".join(f"{kind} {mb:.1f}" for kind, mb in peaks.items()))


def paced(rounds: int) -> None:
    """12 nodes at 20 ms for a minute, with 5 ms of delay on one link; then shorter periods"""
    delay = 'faults=[{kind="delay", time="5ms", links=[["0", "1"]]}]'
    run = ours(*one_long_trial(3000), "--set", "clock.period=20ms", "--set", delay)
    ms = {(link["sender"], link["receiver"]): 1e3 * link["latency_s"] for link in run["links"]}
    delayed = [ms.pop(("0", "1")), ms.pop(("1", "0"))]
    print(f"  deadlines missed: {run['deadline_misses'] / 36_000:.2%}   (target: under 1%)")
    print(f"  drift: {(run['elapsed_s'] - 2999 * 0.02) * 1e3:.1f} ms   (target: under 20)")
    print(f"  latency: {statistics.mean(delayed):.2f} ms there, and elsewhere", end=" ")
    print(f"{min(ms.values()):.2f} to {max(ms.values()):.2f}   (target: 5, give or take 1)")
    periods = {f"{ms} ms": partial(deadlines_met, ms) for ms in (15, 10, 7, 5, 4, 3)}
    held = [period for period, met in in_turn(rounds, **periods).items() if met >= 99]
    print(f"  per cent of deadlines met: 99 or more at {', '.join(held) or 'none of these'}")


def deadlines_met(period_ms: int) -> float:
    slots = 8000 // period_ms
    run = ours(*one_long_trial(slots), "--set", f"clock.period={period_ms}ms")
    return 100 * (1 - run["deadline_misses"] / (12 * slots))


def costs(rounds: int) -> None:
    """Seconds to start and stop 12 nodes; then the whole network's bytes a slot"""
    in_turn(rounds, start_up=lambda: ours("--trials", "1")["wall_s"])
    for size in (12, 120):
        for scheme in ("ca", "sd", "tree", "local", "central"):
            if size == 120 and scheme == "central":
                continue  # 7,140 links, for a baseline that nobody would wire.
            sent = ours(*one_long_trial(300, size, scheme))["messages"]["bytes"]
            print(f"  {scheme} on {size} nodes: {sent / 300:,.0f}")


def replay(rounds: int) -> None:
    """One node replaying a recording (target: the same memory, and ten times the time)"""
    with tempfile.TemporaryDirectory() as folder:
        source = f'source={{kind="replay", path="{folder}/rows.csv", column=1}}'
        flags = ["--topology", "line:1", "--scheme", "sd", "--trials", "0", "--set", source]
        for rows in (100_000, 1_000_000):
            np.savetxt(f"{folder}/rows.csv", np.random.default_rng(0).normal(0.3, 1, rows), "%.4f")
            run = ours(*flags, watch_memory=True)
            peaks = ", ".join(f"{kind} {mb:.1f}" for kind, mb in run["megabytes"].items())
            print(f"  {run['slots']:>9,} rows: {run['elapsed_s']:.1f} s; megabytes: {peaks}")


_LIVE = speed, scale, memory, paced, costs, replay, learned_memory
_SIMULATED = simulator, recording, long_table, faulty_replay, learned_replay, design
_RESEARCH = array_scheme, array_memory, trace, moving_memory
PARTS = {part.__name__: part for part in (*_LIVE, *_SIMULATED, *_RESEARCH)}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--rounds", default=3, help="How many turns each contender gets.")
def main(parts: tuple[str, ...], rounds: int) -> None:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for name in parts or PARTS:
        print(PARTS[name].__doc__, flush=True)
        before = psutil.cpu_times()
        PARTS[name](rounds)
        spent = np.subtract(psutil.cpu_times(), before)
        stolen = spent[before._fields.index("steal")] / spent.sum()
        print(f"  a virtual machine's host took {stolen:.1%} of the cores' time", flush=True)


main()
