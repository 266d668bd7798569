"""`dsprt fit --shift any` on published plant data, with one command line for all of it.

A row is flagged if node 0 raised an alarm in it or in the nine before. A false incident is a
flagged spell that begins before the event.
"""

from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest

import dsprt
from dsprt_lab.fitting.fit import fit
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.text import scenario_text
from support import cli


def fitted(path, columns=(), rows=None):
    request = FitRequest(Path(path), list(columns), {"test.arl": 1000}, rows=rows, shift="any")
    Path("monitor.toml").write_text(scenario_text(fit(request)))
    return "monitor.toml"


def plant_monitor(data):
    np.savetxt("normal.txt", np.loadtxt(data / "plant/d00.dat").T)
    return fitted("normal.txt")


def scored(is_faulty, scenario, settings=None):
    alarms = dsprt.simulate(scenario, settings, records=True).records
    flagged = np.zeros(len(is_faulty) + 10, dtype=bool)
    for slot in alarms["stopping_time"][alarms["node"] == "0"]:
        flagged[slot - 1 : slot + 9] = True
    flagged, before = flagged[:-10], np.cumsum(is_faulty) == 0
    return Counter(
        faulty=is_faulty.sum(),
        normal=(~is_faulty).sum(),
        hits=(flagged & is_faulty).sum(),
        false=(flagged & ~is_faulty).sum(),
        seen=int((flagged & is_faulty).any()),
        incidents=((np.diff(flagged, prepend=0) == 1) & before).sum(),
    )


def figures(counts):
    found = {
        "f1": 2 * counts["hits"] / (counts["hits"] + counts["false"] + counts["faulty"]),
        "faulty rows": counts["hits"] / counts["faulty"],
        "normal rows": counts["false"] / counts["normal"],
        "seen": counts["seen"],
        "false incidents": counts["incidents"],
    }
    print({name: round(float(value), 3) for name, value in found.items()})
    return found


@pytest.mark.slow
def test_the_tennessee_eastman_plant(data):
    scenario, counts = plant_monitor(data), Counter()
    for path in sorted(data.glob("plant/*_te.dat")):
        is_faulty = (np.arange(960) >= 160) & (path.name != "d00_te.dat")
        counts += scored(is_faulty, scenario, {"source.path": path})
    found = figures(counts)
    assert counts["normal"] == 2720
    assert found["seen"] >= 10
    assert found["faulty rows"] >= 0.58
    assert found["false incidents"] <= 5


@pytest.mark.slow
def test_the_pump_rig(data):
    counts = Counter()
    for path in (data / f"pump/{number}.csv" for number in range(16)):
        is_faulty = np.loadtxt(path, delimiter=";", skiprows=401, usecols=9) > 0
        counts += scored(is_faulty, fitted(path, range(2, 10), (1, 400)))
    found = figures(counts)
    assert found["seen"] >= 15
    assert found["f1"] >= 0.78
    assert found["normal rows"] <= 0.12


@pytest.mark.slow
@pytest.mark.long
def test_the_52_live_nodes_of_the_plant_raise_the_simulators_alarms(data):
    settings = [plant_monitor(data), "--set", f"source.path={data / 'plant/d05_te.dat'}"]
    settings += ["--set", "source.rows=[1,400]", "--set", "clock.patience=60s"]
    cli.dsprt("simulate", *settings, "--out", "simulated")
    run = cli.start("run", *settings, "--out", "live", "--json")
    cli.wait_for_slots("live", 100)
    nodes = [pid for name, pid in cli.pids("live").items() if name.isdigit()]
    megabytes = max(psutil.Process(pid).memory_info().rss for pid in nodes) / 1e6
    print(f"A node took {megabytes:.1f} MB.")
    assert run.result()["status"] == "complete"
    live, simulated = (
        [(row["node"], row["stopping_time"]) for row in cli.export(folder)]
        for folder in ("live", "simulated")
    )
    assert len(live) > 52
    assert live == simulated
