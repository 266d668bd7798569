"""A million slots on real processes, with incidents, kills and sensor faults."""

import os
import signal
from itertools import cycle
from pathlib import Path

import psutil
import pytest

from dsprt_coordinator.storage.reader import StoredRun
from support import cli, monitors

SLOTS, EVENT_EVERY, EVENT_SLOTS = 1_000_000, 25_000, 5000
STORE_MB = 2
STARTS = range(10_000, SLOTS, EVENT_EVERY)


def faults():
    for number, start in enumerate(STARTS):
        window = {"nodes": [str(number % 3)], "slots": [start, start + EVENT_SLOTS]}
        yield {"kind": "bias", "value": 8} | window
        if number % 4 == 0:  # Sensor faults that are no event, in the quiet stretch after one.
            kind = {"kind": "stuck", "value": 0} if number % 8 else {"kind": "dropout", "rate": 1}
            yield kind | {"nodes": ["1"], "slots": [start + 10_000, start + 15_000]}


@pytest.mark.soak
@pytest.mark.timeout(7200)
def test_a_million_slots_leave_flat_memory_a_bounded_folder_and_every_incident_once():
    file = cli.scenario(
        trials=0,
        truth="h0",
        max_store_mb=STORE_MB,
        network={"topology": "ring:3"},
        test={"scheme": "sd", "rule": "cusum", "arl": 1e12, "hold": 500},
        model={"h1": {"mean": 1.0}},
        action={"on": "incident", "command": monitors.RECORD},
        faults=[*faults()],
    )
    run = cli.start("run", file, "--out", "run", "--json", "--web", f"{cli.own_host()}:7780")
    victims, megabytes, largest = cycle(["1", "sink", "2", "coordinator"]), [], 0
    for slot in range(12_000, SLOTS + 12_000, 12_000):
        cli.wait_for(lambda slot=slot: (cli.stored("run", StoredRun.last_slot) or 0) >= slot)
        largest = max(largest, sum(file.stat().st_size for file in Path("run").iterdir()))
        pids = cli.pids("run") | {"launcher": run.pid}
        if slot < 0.4 * SLOTS:  # About one kill in five falls within an incident.
            os.kill(pids[next(victims)], signal.SIGKILL)
        elif slot > 0.5 * SLOTS:
            megabytes.append(
                {k: psutil.Process(p).memory_info().rss / 1e6 for k, p in pids.items()}
            )
    run.send_signal(signal.SIGINT)
    summary = run.result(130)
    print(f"\nThe folder took at most {largest / 1e6:.2f} MB. Memory, halfway and at the end:")
    print(
        {name: (round(mb, 1), round(megabytes[-1][name], 1)) for name, mb in megabytes[0].items()}
    )
    assert largest <= STORE_MB * 1e6
    assert all(megabytes[-1][name] < mb + 1 for name, mb in megabytes[0].items())
    assert len(summary["incidents"]) == len(STARTS)
    for number, (start, incident) in enumerate(zip(STARTS, summary["incidents"], strict=True)):
        assert start <= incident["start_slot"] < start + 200
        assert start + EVENT_SLOTS < incident["end_slot"] < start + EVENT_SLOTS + 1000
        assert incident["sensors"][0] == str(number % 3)
    for name in "012":
        states = [action["state"] for action in monitors.actions(name)]
        assert states == ["raised", "cleared"] * len(STARTS)
