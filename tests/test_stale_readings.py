"""A device's reading serves one slot, and only while it is fresh."""

import math
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from dsprt.scenario import SourceSpec
from dsprt_node.sources.device import DeviceSource, Driver
from support import cli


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
