"""The commands that users wait for. Each is timed whole, and so is its baseline."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import dsprt
from benchmarks.runners import DSPRT, TIMEOUT_S
from benchmarks.turns import in_turn, ratio, timed

RELEASE = "6f61179"
_PACKAGES = ["core", "transport", "node", "coordinator", "lab"]
_DRAW = """
import numpy
generator, block = numpy.random.default_rng(0), numpy.empty(2**16)
for _ in range({samples} // len(block)):
    generator.standard_normal(out=block)
"""
_PEAK_MEMORY = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000)
"""


def whole(*command: str, **variables: str) -> Callable[[], float]:
    options = {"capture_output": True, "timeout": TIMEOUT_S, "env": os.environ | variables}
    return lambda: timed(lambda: subprocess.run(command, check=True, **options))


def simulator(rounds: int) -> None:
    """Seconds for a million trials; then nanoseconds for each node-slot of ca"""
    samples = round(1e6 * 12 * dsprt.simulate({"trials": 10_000}).mean_stopping_time)

    def per_node_slot(size: int) -> float:
        test = {"thresholds": [1e12, 1e12], "max_slots": 200}
        scenario = {"trials": 600_000 // size, "network": {"topology": f"ring:{size},2"}}
        return timed(lambda: dsprt.simulate(scenario | {"test": test})) / (600_000 * 200) * 1e9

    medians = in_turn(
        rounds,
        draw=whole(sys.executable, "-c", _DRAW.format(samples=samples)),
        simulate=whole(*DSPRT, "simulate", "--trials", "1000000"),
    )
    ratio(medians, "simulate", "draw", "at most 2.5")
    medians = in_turn(
        rounds, at_100=lambda: per_node_slot(100), at_1000=lambda: per_node_slot(1000)
    )
    ratio(medians, "at_1000", "at_100", "at most 2")


def recording(rounds: int) -> None:
    """Seconds to simulate on 400,000 rows of 12 columns; then peak megabytes (target: flat)"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        source = f'source={{kind="replay", path="{path}"}}'
        sprt = [*DSPRT, "simulate", "--trials", "0", "--set", source]
        cusum = [*sprt, "--scheme", "sd", "--set", "test.rule=cusum"]
        load = f"import numpy; numpy.loadtxt({str(path)!r}, delimiter=',', skiprows=1)"
        _write_rows(path, 400_000)
        medians = in_turn(
            rounds,
            loadtxt=whole(sys.executable, "-c", load),
            sprt=whole(*sprt),
            cusum=whole(*cusum),
            any_change=whole(*cusum, "--set", "model.change=any"),
        )
        for name, most in (("sprt", 8), ("cusum", 8), ("any_change", 20)):
            ratio(medians, name, "loadtxt", f"at most {most}")
        for rows in (400_000, 1_600_000):
            _write_rows(path, rows)
            print(f"  {rows:>9,} rows: sprt {_peak(sprt):.0f}, cusum {_peak(cusum):.0f}")


def long_table(rounds: int) -> None:
    """Seconds to simulate on a long table of 2,000,000 readings; then peak megabytes"""
    with tempfile.TemporaryDirectory() as folder:

        def simulate(readings: int) -> list[str]:
            path = Path(folder, f"{readings}.csv")
            _write_long(path, readings)
            source = f'source={{kind="replay", path="{path}", time="time", sensor_column="sensor"}}'
            monitor = ["--trials", "0", "--scheme", "sd", "--set", "test.rule=cusum"]
            return [*DSPRT, "simulate", *monitor, "--set", source, "--set", "clock.period=1s"]

        tenth, full = simulate(200_000), simulate(2_000_000)
        read = f"import pandas; pandas.read_csv('{folder}/2000000.csv', parse_dates=['time'])"
        medians = in_turn(
            rounds, pandas=whole(sys.executable, "-c", read), full=whole(*full), tenth=whole(*tenth)
        )
        ratio(medians, "full", "pandas", "at most 8")
        ratio(medians, "full", "tenth", "at most 12")
        print(f"  {_peak(full):.0f} MB   (target: under 300)")


def faulty_replay(rounds: int) -> None:
    """Seconds for a monitor like fit's on 10,000 rows, in one process, without its thresholds"""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := f"{folder}/rows.csv", np.random.default_rng(0).normal(size=(10_000, 12)))
        scenario = {
            "trials": 0,
            "test": {"scheme": "sd", "rule": "cusum", "thresholds": [12, 12]},
            "model": {"change": "any", "cap": 4, "ar": [0.1]},
            "source": {"kind": "replay", "path": path},
            "nodes": {str(node): {"source": {"column": node + 1}} for node in range(12)},
        }

        def replay(**settings: object) -> Callable[[], float]:
            return lambda: timed(lambda: dsprt.simulate(scenario, settings))

        loss, others = [{"kind": "loss", "rate": 0.01}], {}
        for scheme in ("ca", "tree"):
            others[scheme] = replay(**{"test.scheme": scheme})
            others[f"{scheme}_loss"] = replay(faults=loss, **{"test.scheme": scheme})
        medians = in_turn(
            rounds,
            **others,
            faultless=replay(),
            loss=replay(faults=loss),
            tolerate=replay(**{"test.tolerate": 1}),
            crash=replay(faults=[{"kind": "crash", "nodes": ["3"], "slots": [50, 60]}]),
        )
    for name in ("loss", "tolerate"):
        ratio(medians, name, "faultless", "at most 6")
    for scheme in ("ca", "tree"):
        ratio(medians, f"{scheme}_loss", scheme, "at most 6")
    ratio(medians, "crash", "faultless")


def _write_long(path: Path, readings: int) -> None:
    """Twelve sensors, one after another, as Home Assistant exports them."""
    rng, count = np.random.default_rng(0), readings // 12
    times = np.datetime64("2025-03-04T10:00:00.000") + np.arange(count) * np.timedelta64(1, "s")
    with path.open("w") as file:
        file.write("sensor,value,time\n")
        for sensor in range(12):
            rows = zip(rng.normal(size=count).tolist(), times.astype(str).tolist(), strict=True)
            file.writelines(f"{sensor},{value:.3f},{time}Z\n" for value, time in rows)


def _write_rows(path: Path, rows: int) -> None:
    """In every 10,000 rows, the last 1,000 are under h1."""
    readings = np.random.default_rng(0).normal(size=(rows, 12))
    readings[np.arange(rows) % 10_000 >= 9000] += 0.3
    np.savetxt(path, readings, "%.4f", ",", header=",".join(map(str, range(12))), comments="")


def _peak(command: list[str]) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _PEAK_MEMORY, *command]))


def peak_of_all(command: list[str]) -> float:
    """Megabytes of a command and its workers together. Memory that they share counts once."""
    process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak / 1e6


def design(rounds: int) -> None:
    """Seconds for dsprt design, now and in the first release"""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, *_PACKAGES])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        path = os.pathsep.join(f"{folder}/{name}" for name in _PACKAGES)
        release = whole(*DSPRT, "design", PYTHONPATH=path)
        release()  # Its code is not compiled yet.
        medians = in_turn(rounds, release=release, design=whole(*DSPRT, "design"))
    ratio(medians, "design", "release", "at most 0.33")
