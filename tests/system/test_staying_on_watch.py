"""Real daemons of a monitor, when hosts, sensors and actions fail."""

import sys
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from dsprt.inputs.scenario import ActionSpec
from dsprt_node.actions.command import CommandAction
from dsprt_node.actions.notify import NotifyAction, digests
from dsprt_node.actions.runner import ActionRunner
from dsprt_node.actions.waiting import Problems
from dsprt_node.machine import DecisionNotice
from dsprt_node.machine.outputs import Notification
from dsprt_node.programs import run_for
from support import cli, monitors, site, webhook
from support.browser import page_at
from support.site import HOT, IDS, NORMAL, RECORD, Site


@pytest.mark.slow
def test_a_monitor_starts_without_a_node_names_it_and_admits_it_later():
    monitor = Site(present=["sink", "hall", "attic", "coordinator"])
    monitor.wait_until(lambda status: "waiting for node cellar" in status["problems"][0])
    site.set_reading("hall", HOT)
    assert site.wait_for_state("attic", "raised")["sensors"] == ["hall"]
    assert monitor.wait_for_state("incident")["problems"] == ["Node cellar does not answer."]
    assert "Still waiting for node cellar" in monitor.daemons["coordinator"].log
    monitor.start("cellar")
    monitor.wait_until_well()
    site.wait_for_state("cellar", "raised")
    assert any("Node cellar was missing" in text for text in monitor.finish()["warnings"])


def test_an_experiment_still_waits_and_says_for_whom():
    monitor = Site(present=["coordinator", "sink", "hall"], wait_s=8, trials=3)
    monitor.wait_until(lambda of: "waiting for node attic, node cellar" in of["problems"][0])
    monitor.daemons["coordinator"].finish(1)
    assert "in vain for node attic, node cellar" in monitor.daemons["coordinator"].log


@pytest.mark.slow
def test_without_a_coordinator_each_node_watches_and_joins_when_it_comes():
    monitor = Site(present=IDS, action={"on": "status", "command": RECORD})
    assert "The hub does not answer" in site.wait_for_state("attic", "trouble")["text"]
    site.set_reading("attic", HOT)
    text = site.wait_for_state("attic", "raised")["text"]
    assert "Sensor attic reads 12, above its normal range of 6.8 to 9.2." in text
    monitor.start("coordinator", "sink")
    monitor.wait_for_state("incident")
    site.set_reading("attic", NORMAL)
    for name in IDS:
        site.wait_for_state(name, "well")
    assert site.states("attic") == ["trouble", "raised", "cleared", "well"]


@pytest.mark.slow
def test_a_command_that_fails_at_first_still_gets_the_incident():
    fussy = "if [ -e down ]; then echo >> tries; exit 1; fi; " + RECORD[-1]
    Path("down").touch()
    monitor = Site(action={"on": "incident", "command": ["sh", "-c", fussy]})
    site.set_reading("hall", HOT)
    cli.wait_for(lambda: Path("tries").exists() and len(Path("tries").read_text()) > 9, "retries")
    Path("down").unlink()
    monitors.wait_for_actions(1)
    site.set_reading("hall", NORMAL)
    monitors.wait_for_actions(2)
    assert [site.states(name) for name in IDS] == [["raised", "cleared"]] * 3
    monitor.wait_until_well()


@pytest.mark.parametrize(("is_alarm", "tries"), [(True, 3), (False, 1)])
def test_a_failed_alarm_is_tried_again_but_a_trial_s_decision_is_not(is_alarm, tries):
    third_works = 'echo $DSPRT_SLOT >> slots; [ "$(wc -l < slots)" -ge 3 ]'
    with closing(ActionRunner(ActionSpec(command=["sh", "-c", third_works]), "0")) as runner:
        runner.on_decision(DecisionNotice("0", "h1", 1, 7, 9.0), is_alarm)
        cli.wait_for(lambda: not any(runner._queues), "the command")
    assert Path("slots").read_text().split() == ["7"] * tries


def test_an_alarm_that_keeps_failing_is_given_up_after_half_a_minute(monkeypatch):
    monkeypatch.setattr(CommandAction, "work", lambda _: None)
    runner = ActionRunner(ActionSpec(command=["false"]), "0")
    runner.on_decision(DecisionNotice("0", "h1", 1, 7, 9.0), is_alarm=True)
    [waiting], now_s = runner._queues, time.monotonic()
    for later_s, is_kept in ((0, True), (20, True), (31, False)):
        assert waiting.take(now_s + later_s)
        waiting.failed(now_s + later_s)
        assert bool(waiting) == is_kept


@pytest.mark.slow
def test_after_a_power_cut_the_end_of_an_incident_is_told_with_its_reason():
    monitor = Site()
    site.set_reading("cellar", HOT)
    monitors.wait_for_actions(1)
    cli.wait_for(lambda: len([*Path("dsprt-state").glob("*")]) == 3, "the nodes to note it")
    monitor.kill_all()
    site.set_reading("cellar", NORMAL)
    monitor.start(*monitor.daemons)
    assert [site.wait_for_state(name, "cleared")["reason"] for name in IDS] == ["restart"] * 3
    cli.wait_for(lambda: not [*Path("dsprt-state").iterdir()], "the nodes to forget it")

    site.set_reading("cellar", HOT)
    monitors.wait_for_actions(3)
    Path("cellar.v").unlink()
    assert [site.wait_for_state(name, "cleared")["reason"] for name in IDS] == ["silent"] * 3


@pytest.mark.slow
async def test_the_death_of_every_sensor_is_told_and_is_the_headline():
    monitor = Site(present=["sink"], action={"on": "status", "command": RECORD})
    monitor.wait_until(bool)
    async with page_at(f"http://{monitor.host}:7780", width=390) as page:
        await page.wait_for_selector("#state:has-text('the coordinator is away')")
        monitor.start("coordinator", *IDS)
        await page.wait_for_selector("#state:has-text('Quiet since')")
        assert site.wait_for_state("hall", "well")["troubles"] == []
        Path("attic.v").unlink()
        await page.wait_for_selector("#state:has-text('In trouble'):has-text('attic')")
        for name in ("hall", "cellar"):
            Path(f"{name}.v").unlink()
        await page.wait_for_selector("#banner.blind #state:has-text('Blind')")
        cli.wait_for(lambda: "No sensor works" in monitors.actions("hall")[-1]["text"], "trouble")
    assert site.states("hall")[-1] == "trouble"


@pytest.mark.slow
def test_a_notice_reaches_a_webhook_once_and_its_address_stays_secret():
    hook = cli.own_host()
    cli.Background(webhook.command(hook))
    file = site.scenario(action={"notify": [webhook.address(hook)]})
    host = cli.own_host()
    run = cli.start("run", file, "--out", "run", "--json", "--web", f"{host}:7780")
    cli.wait_for(lambda: webhook.notices("all is well"), "the first notice")
    Path("webhook.down").touch()
    site.set_reading("attic", HOT)
    cli.wait_for(lambda: "answered with status 503" in run.log, "a failure")
    cli.wait_for(lambda: b"action of node" in monitors.get(host, "/health")[1], "the trouble")
    Path("webhook.down").unlink()
    [raised] = cli.wait_for(lambda: webhook.notices("incident at attic"), "the notice")
    assert "Sensor attic reads 12, above its normal range of 6.8 to 9.2." in raised["message"]
    site.set_reading("attic", NORMAL)
    cli.wait_for(lambda: webhook.notices("cleared"), "the end")
    assert [notice["type"] for notice in webhook.notices()] == ["success", "failure", "success"]

    node = psutil.Process(cli.pids("run")["hall"])
    assert not [part for part in node.memory_maps() if "charset_normalizer" in part.path]
    shown = [monitors.get(host, path)[1] for path in ("/state", "/setup", "/health", "/metrics")]
    run.terminate()
    shown += [run.finish(130).encode(), run.log.encode()]
    cli.dsprt("report", "run")
    shown += [file.read_bytes() for file in Path("run").iterdir()]
    assert not [text for text in shown if webhook.SECRET.encode() in text]


@pytest.mark.parametrize(
    ("topics", "is_done", "words"),
    [("hall/refused", True, "only some recipients"), ("refused", False, "is tried again")],
)
def test_a_notice_that_reached_some_recipients_is_not_sent_again(topics, is_done, words):
    hook, problems = cli.own_host(), Problems()
    cli.Background(webhook.command(hook))
    spec = ActionSpec(notify=[f"ntfy://{hook}:{webhook.PORT}/{topics}?mode=private&image=no"])
    action, [address] = NotifyAction(spec, problems), digests(spec)

    def tried():
        action.send(Notification(address, "raised", "title", "text"))
        results = cli.wait_for(action.take_results, "the result")
        return Path("webhook.refused").exists() and results

    assert cli.wait_for(tried, "the server") == [(address, is_done)]
    assert any(words in problem and "503" in problem for problem in problems.take())


def test_a_node_does_not_import_apprise():
    code = "import sys, dsprt_lab.commands.node; print(*sys.modules)"
    modules = cli.Background([sys.executable, "-c", code]).finish().split()
    assert "dsprt_node.actions.notify" in modules
    assert not {"apprise", "requests", "_hashlib"} & set(modules)


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize("command", [["run"], ["node", "--id", "hall"], ["deploy", "compose"]])
@pytest.mark.parametrize(
    ("action", "problem"),
    [
        ({"notify": [webhook.address("127.0.0.1"), f"nfty://{webhook.SECRET}"]}, "address 2"),
        ({"notify": webhook.address("127.0.0.1")}, "action.notify: it must be a list"),
    ],
)
def test_a_bad_address_is_named_by_its_number(command, action, problem):
    said = cli.dsprt(*command, site.scenario(action=action), status=2).stderr
    assert (problem in said, webhook.SECRET in said) == (True, False)


def test_a_command_that_times_out_takes_its_children_with_it():
    script = "sleep 999 & echo $! > pids; (setsid sleep 999 & echo $! >> pids); wait"
    with pytest.raises(TimeoutError, match="timed out after 2 s"):
        run_for(2, ["sh", "-c", script], b"", sys.__stderr__)
    pids = [*map(int, Path("pids").read_text().split())]
    assert len(pids) == 2
    cli.wait_for(lambda: all(map(cli.is_gone, pids)), "the children to end")
