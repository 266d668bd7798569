"""A device's reading serves one slot, and only while it is fresh."""

import math
import os
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from dsprt.inputs.scenario import SourceSpec, load
from dsprt_node.sources import open_source
from dsprt_node.sources.device import DeviceSource, Driver
from dsprt_node.sources.file import FileAge
from support import cli, site
from support.devices import write


def feed_with_one_reading(period_s):
    """Its device gives 21.5, and then falls silent."""
    unsent = [21.5]

    def readings(spec):
        while unsent:
            yield unsent.pop()
        yield "it has fallen silent"

    feed = DeviceSource(Driver(readings), SourceSpec(), period_s)
    cli.wait_for(lambda: feed.failures, "the device's silence")
    return closing(feed)


def test_a_reading_is_taken_once():
    with feed_with_one_reading(period_s=1.0) as feed:
        assert feed.reading(1) == 21.5
        assert math.isnan(feed.reading(2))


@pytest.mark.parametrize(
    ("period_s", "age_s", "is_used"),
    [(0, 4.9, True), (0, 5.1, False), (60, 124.9, True), (60, 125.1, False)],
)
def test_a_reading_lasts_five_seconds_and_two_slots(period_s, age_s, is_used, monkeypatch):
    made_s = time.monotonic()
    clock = SimpleNamespace(monotonic=lambda: made_s)
    monkeypatch.setattr(f"{DeviceSource.__module__}.time", clock)
    with feed_with_one_reading(period_s) as feed:
        clock.monotonic = lambda: made_s + age_s
        assert feed.reading(1) == pytest.approx(21.5 if is_used else math.nan, nan_ok=True)


def file_source(path, **keys):
    feed = open_source(load({"source": {"kind": "file", "path": path} | keys}), "0")
    cli.wait_for(lambda: not math.isnan(feed.reading(1)), "a reading")
    return closing(feed)


def make_old(path, age_s):
    os.utime(path, (time.time() - age_s,) * 2)


@pytest.mark.parametrize(
    ("age_s", "keys", "is_stale"),
    [
        (200, {}, False),
        (400, {}, True),
        (400, {"max_age": "1h"}, False),
        (99, {"max_age": 9}, True),
    ],
)
def test_a_file_that_is_not_written_is_still_read_but_is_stale(age_s, keys, is_stale):
    write("v", "8")
    make_old("v", age_s)
    with file_source("v", **keys) as feed:
        assert (feed.is_stale, age_s <= feed.age_s < age_s + 90) == (is_stale, True)
        assert any("is stale" in text for text in feed.take_problems()) == is_stale
        write("v", "9")
        cli.wait_for(lambda: feed.reading(2) == 9 and not feed.is_stale, "the new reading")


def test_a_file_goes_stale_when_its_writer_dies():
    write("v", "8")
    with file_source("v", max_age="300ms") as feed:
        cli.wait_for(lambda: feed.reading(1) == 8 and feed.is_stale, "it to go stale")


def test_a_jump_of_the_clock_does_not_age_a_file(monkeypatch):
    write("v", "8")
    age, a_week_on = FileAge(), time.time() + 7 * 86_400
    age.of(Path("v"))
    monkeypatch.setattr(time, "time", lambda: a_week_on)
    assert age.of(Path("v")) < 300


@pytest.mark.parametrize("path", ["/proc/loadavg", "/sys/class/net/lo/mtu", "/dev/zero"])
def test_the_kernel_s_files_have_no_age(path):
    assert FileAge().of(Path(path)) == 0


@pytest.mark.slow
def test_stale_and_invented_readings_are_marked_and_do_not_count_as_watching():
    nodes = {name: {"source": {"kind": "file", "path": f"{name}.v"}} for name in site.IDS[:2]}
    monitor = site.Site(nodes=nodes, truth="h0")
    status = monitor.wait_until_well()
    assert [node["origin"] for node in status["nodes"]] == ["real", "real", "synthetic"]
    assert monitor.headline().endswith("but 1 of 3 sensors is not real.")
    said = cli.dsprt("status", monitor.host).stdout
    assert ("synthetic" in said, "are well" in said) == (True, False)

    make_old("hall.v", 86_400)
    hall = monitor.wait_until(lambda status: not status["ok"] and not status["blind"])["nodes"][0]
    assert (hall["troubles"], hall["reading"]) == (["stale"], 8)
    assert hall["reading_age_s"] >= 86_400
    assert monitor.headline().startswith("In trouble. The file of node hall is no longer")
    make_old("attic.v", 86_400)
    monitor.wait_until(lambda status: status["blind"])
    assert monitor.headline().startswith("Blind")
    warnings = " ".join(monitor.finish()["warnings"])
    assert "Node cellar has no real source" in warnings
    assert "its file source is stale" in warnings


@pytest.mark.parametrize("target", [["compose"], ["systemd", "--coordinator", "hub"]])
@pytest.mark.parametrize(
    ("nodes", "warning"),
    [
        ({"hall": {"source": {"kind": "w1"}}}, "attic, cellar have no real source"),
        ({name: {"source": {"kind": "replay", "path": "v"}} for name in site.IDS}, "replay a"),
        ({name: {"source": {"kind": "w1"}} for name in site.IDS}, None),
    ],
)
def test_deploy_warns_of_a_monitor_s_sensors_that_are_not_real(target, nodes, warning):
    said = cli.dsprt("deploy", *target, site.scenario(nodes=nodes), "--out", "out").stderr
    assert warning in said if warning else "Warning" not in said
