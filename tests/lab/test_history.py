"""The page's charts get every reading of the last week, also from the site's earlier runs."""

import os
from pathlib import Path

import numpy as np

from dsprt.experiment.plan import TRACE_NONE
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.outputs.wire.records import Counters, Readings, packed
from dsprt.planning.make_plan import make_plan
from dsprt_coordinator.storage.store import Store
from dsprt_lab.web.history import History

NOW, HOUR, DAY = 1_800_000_000, 3600, 86_400


def stored(folder, number, paths, records):
    nodes = {name: {"source": {"kind": "file", "path": path}} for name, path in paths.items()}
    scenario = load({"model": {"family": "learned"}, "clock": {"period": 1}, "nodes": nodes})
    plan = make_plan(prepare(scenario), TRACE_NONE)
    Path(folder).mkdir(parents=True)
    store = Store(Path(folder))
    store.create(plan, number, "live")
    store.commit(records)
    store.close()
    os.utime(Path(folder, "run.sqlite"), (NOW, NOW))
    return plan


def test_each_span_has_the_extremes_and_the_normal_range_of_the_same_sensor():
    earlier = [
        Readings(1, 1, 0, NOW - 8 * DAY, packed([77])),
        Readings(2, 1, 0, NOW - 3 * DAY, packed([5, 1, np.nan, 9, np.inf, 5]), 2, 8),
        Readings(2, 0, 0, NOW - 3 * DAY, packed([66])),
    ]
    stored("runs/a", 1, {"moved": "here", "hall": "hall"}, earlier)
    newer = [Readings(1, 0, 0, NOW - 5 * HOUR, packed([4])), Readings(9, 0, 0, NOW - 60, b"junk")]
    history = History(stored("runs/b", 2, {"hall": "hall", "moved": "there"}, newer))
    history.read_store(Path("runs/b"), NOW)
    counters = Counters(0, 0, clock_s=100, slot=100, reading=6, reading_slot=90, normal=(3, 7))
    history.add_counters(counters, 110, NOW)

    def shown(span, now=NOW):
        hall, moved = history.chart(span, now)["sensors"]
        assert moved == []
        return np.nan_to_num(hall, nan=-1).tolist()

    assert shown("hour") == [[NOW - 17.5, 6, 6, 3, 7]]
    assert [row[1:] for row in shown("day")] == [[4, 4, -1, -1], [6, 6, 3, 7]]
    assert [row[1:3] for row in shown("week")] == [[1, 9], [4, 4], [6, 6]]
    assert shown("week")[0][3:] == [2, 8]
    assert shown("hour", NOW + HOUR) == []
