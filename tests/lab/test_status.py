"""`dsprt status`, /health, /metrics and a monitor's page say how things stand when asked."""

import json
import re
import shutil
import signal
import subprocess
from contextlib import closing, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dsprt_coordinator.storage import damage
from dsprt_lab.status.assessment import status_of
from dsprt_lab.status.counters import RecentCounters
from dsprt_lab.status.schema import NodeStatus
from dsprt_lab.status.stored import StoredStatus
from dsprt_lab.status.wording import learning_until
from dsprt_lab.web.sink_adapter import SinkAdapter
from support import cli, monitors
from support.browser import page_at
from support.devices import write
from support.monitors import IDS, Monitor
from support.world import SINK
from support.world_site import SiteWorld

RULES = cli.ROOT / "examples/prometheus/alerts.yml"


def metrics(monitor):
    families = text_string_to_metric_families(monitors.get(monitor.host, "/metrics")[1].decode())
    return {
        (of.name, *of.labels.values()): of.value for family in families for of in family.samples
    }


@pytest.mark.slow
def test_status_follows_an_incident_a_dead_sensor_and_a_dead_node():
    monitor = Monitor()
    assert "are well" in cli.dsprt("status", f"{monitor.host}:7780").stdout
    found = metrics(monitor)
    assert (found["dsprt_healthy",], found["dsprt_blind",], found["dsprt_incident",]) == (1, 0, 0)

    monitors.shift("hall", "broken")
    monitors.shift("attic", 9)
    monitor.wait_until(
        lambda of: of["nodes"][0]["troubles"] == ["silent"] and of["state"] == "incident"
    )
    status = cli.result_of("status", monitor.host, status=1)
    assert (status["blind"], status["incidents"][0]["sensors"][0]) == (False, "attic")
    assert any("hall" in problem for problem in status["problems"])
    assert monitors.get(monitor.host, "/health")[0] == 503
    found = metrics(monitor)
    assert (found["dsprt_sensor_up", "hall"], found["dsprt_sensor_up", "cellar"]) == (0, 1)
    assert (found["dsprt_incident",], found["dsprt_incidents_total",]) == (1, 1)
    assert found["dsprt_reading_age_seconds", "hall"] > 5

    monitor.kill("cellar")
    monitor.wait_until(lambda status: status["nodes"][2]["state"] == "silent")
    assert "Node cellar does not answer" in cli.dsprt("status", monitor.host, status=1).stdout
    monitor.kill("sink")
    assert "Nothing answers" in cli.dsprt("status", monitor.host, status=1).stdout


def adapter_in_an_incident(site):
    site.run_for(2)
    site.hot = {0}
    site.run_for(2)
    sink = site.processes[SINK]
    adapter = SinkAdapter(sink.storage)
    adapter.turn(sink.machine, sink.clock_s(site.now_s))
    return adapter, sink.machine


def test_a_sink_that_has_not_read_its_store_yet_does_not_say_quiet():
    with closing(SiteWorld(Path("run"))) as site:
        adapter, sink = adapter_in_an_incident(site)
        status = adapter.status(sink)
        assert (status.state, status.ok) == ("unknown", False)
        assert status.problems[0] == "The sink is still opening its store."
        adapter.refresh_store()
        assert adapter.status(sink).state == "incident"


def test_a_sink_that_is_saving_rows_from_a_damaged_store_does_not_say_quiet(monkeypatch):
    salvage = damage.salvage

    def asked_during_salvage(*arguments):
        """The store is read at once, but the sink's loop answers only after the salvage."""
        adapter.refresh_store()
        salvage(*arguments)

    monkeypatch.setattr(damage, "salvage", asked_during_salvage)
    with closing(SiteWorld(Path("run"))) as site:
        adapter, sink = adapter_in_an_incident(site)
        storage = site.processes[SINK].storage
        storage._store.disconnect()  # Or its cache would hide the damage.
        file = Path("run/run.sqlite")
        file.write_bytes(b"junk" * 25 + file.read_bytes()[100:])
        adapter.refresh_store()
        site.run_for(5)
        assert Path("run/run.sqlite.damaged-1").exists()
        assert adapter.status(sink).state == "incident"


@pytest.mark.parametrize(("tolerate", "is_blind"), [(0, False), (1, True)])
def test_a_monitor_that_outvotes_a_sensor_is_blind_with_two(tolerate, is_blind):
    with closing(SiteWorld(Path("run"), tolerate=tolerate)) as site:
        site.run_for(2)
        sink, counters = site.processes[SINK], RecentCounters(3, 0.25)
        sink.machine.on_counters = counters.add
        for broken, expected in ((set(), False), ({1}, is_blind)):
            site.broken = broken
            site.run_for(5)
            status = status_of(sink.machine, counters, StoredStatus(), sink.clock_s(site.now_s))
            assert status.blind == expected


@pytest.mark.slow
def test_a_cut_link_and_a_missing_coordinator_are_named():
    monitor = Monitor()
    cli.orders_to(monitor.daemons["sink"])({"kind": "cut", "link": 0})
    status = monitor.wait_until(lambda status: status["links"][0]["state"] == "down")
    assert status["problems"] == ["Link hall - attic is down."]
    monitor.kill("coordinator")
    monitor.wait_until(lambda status: "coordinator does not answer" in status["problems"][-1])


@pytest.mark.slow
def test_a_failing_action_a_failing_device_and_a_lost_store_are_named():
    monitor = Monitor(
        action={"on": "incident", "command": ["false"]},
        source={"skip_repeats": True, "kind": "python", "call": "driver:read"},
    )
    monitors.shift("attic", 9)
    monitor.wait_until(lambda of: "action of nodes hall, attic, cellar" in str(of["problems"]))
    for name in IDS:
        monitors.shift(name, "broken")
    assert monitor.wait_until(lambda of: of["blind"])["nodes"][0]["troubles"] == ["failing"]
    shutil.rmtree("run")
    status = monitor.wait_until(lambda of: of["state"] == "unknown")
    assert "The store cannot be read" in str(status["problems"])
    assert ("dsprt_incidents_total",) not in metrics(monitor)


@pytest.mark.slow
def test_a_rare_poll_of_the_state_gets_the_present_one():
    monitor = Monitor()

    def slot():
        return monitor.wait_until(bool)["nodes"][0]["slot"]

    for _ in range(2):
        before = slot()
        state = json.loads(monitors.get(monitor.host, "/state")[1])
        assert int(re.search(r"lot ([\d,]+)", state["place"])[1].replace(",", "")) >= before
        cli.wait_for(lambda before=before: slot() > before + 120, "the sink to stop watching")


@pytest.mark.slow
async def test_a_monitor_s_page_and_report_speak_of_incidents_and_sensors():
    monitor = Monitor()
    async with page_at(f"http://{monitor.host}:7780", width=390) as page:
        await page.wait_for_selector("#state:has-text('Quiet since')")
        assert not await page.is_visible("button[data-kind=cut]")
        monitors.shift("attic", 9)
        await page.wait_for_selector("#state:has-text('comes from sensor attic')")
        monitors.shift("attic", 0)
        monitors.shift("hall", "broken")
        await page.wait_for_selector("#sensors .bad:has-text('hall'):has-text('silent')")
        await page.wait_for_selector("#banner.quiet.unwell")
        assert await page.locator("#incidents tr").count() == 2
        assert await page.evaluate("document.documentElement.scrollWidth") <= 390
        monitor.daemons["coordinator"].send_signal(signal.SIGINT)
    monitor.daemons["sink"].finish(130)
    cli.dsprt("report", "run")
    async with page_at(Path("run/report.html").absolute().as_uri(), width=390) as page:
        assert "Quiet since" in await page.inner_text(".verdict")
        assert "Sensor attic" in await page.locator(".narrow svg").first.text_content()
        assert await page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.slow
def test_a_real_prometheus_fires_the_alert_when_the_sensors_die():
    monitor, promtool = Monitor(), cli.tool("promtool")
    subprocess.run([promtool, "check", "rules", RULES], check=True)
    text = monitors.get(monitor.host, "/metrics")[1]
    subprocess.run([promtool, "check", "metrics"], input=text, check=True)
    job = {"job_name": "dsprt", "static_configs": [{"targets": [f"{monitor.host}:7780"]}]}
    often = {"scrape_interval": "2s", "evaluation_interval": "1s"}
    config = {"global": often, "rule_files": [str(RULES)], "scrape_configs": [job]}
    write("prometheus.yml", json.dumps(config))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series"]
    cli.Background([cli.tool("prometheus"), *flags, f"--web.listen-address={monitor.host}:9090"])

    def series(query):
        address = f"http://{monitor.host}:9090/api/v1/query?query={query}"
        with suppress(OSError), build_opener(ProxyHandler({})).open(address) as answer:
            return [of["metric"] for of in json.load(answer)["data"]["result"]]
        return []

    cli.wait_for(lambda: len(series("dsprt_sensor_up==1")) == 3, "the first scrape")
    assert series("ALERTS") == []
    for name in IDS:
        monitors.shift(name, "broken")
    [alert] = cli.wait_for(lambda: series("ALERTS{alertstate='firing'}"), "the alert")
    assert alert["alertname"] == "DsprtBlind"
    assert series("up==1")


def test_the_end_of_learning_is_rounded_up_to_a_minute():
    first = NodeStatus("hall", "running", learning_slots=3, learning_until="2025-03-04T09:00:00")
    last = NodeStatus("attic", "running", learning_slots=9, learning_until="2025-03-04T10:15:40")
    assert learning_until([first, last]) == ", until 2025-03-04 10:16"
