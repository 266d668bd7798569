"""source.max_age, for a live sensor that reports seldom."""

import math
import queue
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from dsprt.inputs.scenario import ModelSpec, SourceSpec
from dsprt.outputs.health.own_readings import SensorWatch
from dsprt.pipeline.sensing.conversion import MISSING, USUAL, Sensing
from dsprt_node.sources import device
from dsprt_node.sources.text import Parser
from support import cli


def test_a_reading_stands_until_it_is_too_old_or_is_taken_back(monkeypatch):
    now, messages = [time.monotonic()], queue.Queue()
    monkeypatch.setattr(device, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def readings(spec):
        yield None
        while message := messages.get():
            yield Parser(spec)(message)
            messages.task_done()

    def after(message, later_s):
        messages.put(message)
        messages.join()
        source.reading(0)
        now[0] += later_s
        return source.reading(0)

    spec = SourceSpec(kind="mqtt", max_age=900.0, skip_repeats=True)
    with closing(device.DeviceSource(device.Driver(readings), spec, 1.0)) as source:
        assert after(b"21.5", 800) == 21.5
        assert after(b"21.5", 800) == 21.5, "a repeat that is skipped still renews it"
        assert after(b"garbage", 0) == 21.5
        assert math.isnan(after(b"unavailable", 0))
        assert math.isnan(after(b"22", 901))
        messages.put(None)


@pytest.mark.parametrize(("first", "named"), [(800, [2800]), (1000, [1, 3000])])
def test_it_is_silent_only_past_its_age_and_is_never_frozen(first, named):
    found = []

    def on_change(trouble, began, row):
        found.extend([(trouble, row)] * began)

    watch = SensorWatch(Sensing(ModelSpec().build(), standing_slots=900), 1.0, None, on_change)
    readings = [math.nan] * (first - 1) + [min(k, 50.0) for k in range(2000)] + [math.nan] * 11
    for row, reading in enumerate(readings, 1):
        watch.add(row, reading, 0.0, MISSING if math.isnan(reading) else USUAL)
    assert found == [("silent", row) for row in named]


def test_one_report_of_a_change_raises_an_incident_that_lasts():
    file = cli.scenario(
        trials=0,
        network={"topology": "line:1"},
        test={"scheme": "sd", "rule": "cusum", "hold": 10},
        source={"kind": "command", "command": ["sh", "-c", "echo 9; sleep 60"], "max_age": "1min"},
        clock={"period": "20ms"},
    )
    run = cli.start("run", file, "--out", "run", "--json")
    cli.wait_for(
        lambda: (cli.stored("run", lambda stored: stored.last_slot()) or 0) > 100, "alarms"
    )
    run.terminate()
    assert "voids the stated error rates" in run.finish(130)
    [incident] = cli.export("run", "--incidents")
    assert not incident["end_slot"]
