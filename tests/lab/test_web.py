"""The live page and its run's report, in a real browser."""

import queue
import re
import signal
import socket
from pathlib import Path

import aiohttp
import pytest
from aiohttp.test_utils import TestClient, TestServer

from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_lab.web import server
from dsprt_lab.web.sink_adapter import SinkAdapter
from support import cli
from support.browser import page_at
from support.hostile import HOSTILE, hostile_scenario


def watched_run():
    file = hostile_scenario(trials=0, clock={"period": "50ms"})
    run = cli.start("run", file, "--out", "run", "--json", "--web", f"{cli.own_host()}:7780")
    return run, cli.wait_for(lambda: re.search(r"(http://\S+)/\?token=(\w+)", run.log))


@pytest.mark.slow
async def test_the_page_shows_a_run_and_its_orders_are_recorded():
    run, address = watched_run()
    async with page_at(address[0]) as page:
        await page.wait_for_selector("#graph .h1")
        await page.wait_for_selector("#chart path.js-line", state="attached")
        assert await page.locator("#node-0 title").text_content() == HOSTILE[0]
        await page.click("#link-0", force=True)
        await page.click("button[data-kind=cut]")
        await page.wait_for_selector("#link-0.down", state="attached")
        await page.click("button[data-kind=heal]")
        await page.wait_for_selector("#link-0:not(.down)", state="attached")
        await page.select_option("#target", "node-2")
        await page.fill("#pause", "5000")  # It lasts until the crash, however slow the browser.
        await page.click("button[data-kind=pause]")
        await page.wait_for_selector("#node-2.away")
        before = cli.pids("run")[HOSTILE[2]]
        await page.click("button[data-kind=crash]")
        cli.wait_for(lambda: cli.pids("run").get(HOSTILE[2]) not in (None, before), "a new process")
        run.send_signal(signal.SIGINT)
        await page.wait_for_selector("text=The run has ended")
    faults = run.result(130)["faults"]
    assert [(fault["kind"], fault["planned"]) for fault in faults] == [
        ("cut", False),
        ("pause", False),
        ("crash", False),
    ]
    assert faults[0]["links"] == [HOSTILE[:2]]
    assert "healed" in faults[0]["description"]
    assert all(fault["applied"] for fault in faults)

    cli.dsprt("report", "run")
    async with page_at(Path("run/report.html").absolute().as_uri()) as page:
        assert "too few trials" in await page.inner_text(".verdict")
        assert await page.locator(".wide > svg").count() == 4
        assert await page.locator("img, script").count() == 0
        assert HOSTILE[2] in await page.locator(".wide > svg").first.text_content()


@pytest.mark.slow
async def test_a_sensor_fault_is_ordered_from_the_page_and_named_there():
    file = hostile_scenario(trials=0, clock={"period": "20ms"})
    run = cli.start("run", file, "--out", "run", "--json", "--web", f"{cli.own_host()}:7780")
    async with page_at(cli.wait_for(lambda: re.search(r"http://\S+", run.log))[0]) as page:
        await page.wait_for_selector("#graph .h1")
        await page.select_option("#target", "node-2")
        await page.fill("#value", "1e6")
        await page.click("button[data-kind=stuck]")
        await page.wait_for_selector("#node-2.faulty")
        assert f"The sensor of node {HOSTILE[2]} has been" in await page.text_content("#troubles")
        await page.click("button[data-kind=mend]")
        await page.wait_for_selector("#troubles li:has-text('and recovered in')")
        run.send_signal(signal.SIGINT)
    found = run.result(130)
    [fault] = found["faults"]
    assert (fault["kind"], fault["nodes"], fault["planned"]) == ("stuck", [HOSTILE[2]], False)
    assert fault["applied"] >= 10
    assert {spell["id"] for spell in found["sensor_troubles"]} == {HOSTILE[2]}


async def test_only_the_token_acts_and_a_stalled_browser_holds_nothing_up():
    run, (base, token) = (found := watched_run())[0], found[1].groups()
    cli.wait_for_trial("run", 1)
    order, bearer = {"kind": "cut"}, {"Authorization": f"Bearer {token}"}
    refused = [
        {},
        {"Authorization": "Bearer x"},
        bearer | {"Origin": "http://other.example"},
        bearer | {"Host": "other.example"},
    ]
    async with aiohttp.ClientSession(base) as client:
        for headers in refused:
            assert (await client.post("/orders", json=order, headers=headers)).status == 403
        assert (await client.post("/orders", json={"kind": "exec"}, headers=bearer)).status == 400
        answer = await client.post("/orders", json={"kind": "loss", "value": 200}, headers=bearer)
        assert (answer.status, "0 to 100" in (await answer.json())["problem"]) == (400, True)
    with socket.create_connection((base[7:-5], 7780)) as stalled:
        stalled.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 9)
        cli.wait_for_trial("run", 2 + cli.stored("run", lambda stored: stored.last_trial()))
    run.send_signal(signal.SIGINT)
    assert run.result(130)["faults"] == []


async def test_prometheus_on_the_sink_s_host_may_scrape_it_by_that_host_s_name(monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Hub.site.example")
    monkeypatch.setattr(socket, "getfqdn", lambda: "hub.site.example")
    adapter = SinkAdapter(FolderStorage(None, lambda folder: None))
    adapter.calls = queue.Queue(1)
    adapter.calls.put(None)  # So that it answers at once, without a sink.
    async with TestClient(TestServer(server._application(adapter, "token"))) as client:
        for path, host, status in (
            ("/metrics", "hub.site.example:7780", 200),
            ("/health", "hub.site.example", 503),
            ("/metrics", "hub.site.example.other.example", 403),
            ("/setup", "hub.site.example", 403),
        ):
            assert (await client.get(path, headers={"Host": host})).status == status
