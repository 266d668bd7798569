"""Actions that are slow, and brokers that are away, locked or encrypted."""

import json
import re
import subprocess
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client
from paho.mqtt.publish import single

from dsprt.inputs.scenario import ActionSpec
from dsprt_node.actions.runner import ActionRunner
from dsprt_node.actions.waiting import ActionMessage, Problems, WaitingMessages
from dsprt_node.machine import DecisionNotice, IncidentNotice
from support import cli, monitors
from support.devices import Mqtt, write
from support.monitors import IDS, Monitor


def test_a_slow_command_skips_old_alarms_and_never_the_newest():
    wait = "while [ ! -e go ]; do sleep 0.01; done; echo $DSPRT_SLOT >> slots"
    with closing(ActionRunner(ActionSpec(command=["sh", "-c", wait]), "0")) as runner:
        for slot in range(1, 1001):
            runner.on_decision(DecisionNotice("0", "h1", 1, slot, 9.0), is_alarm=True)
        assert "was skipped" in runner.problems.take()[0]
        Path("go").touch()
        cli.wait_for(lambda: Path("slots").exists() and "1000" in Path("slots").read_text())
    assert len(Path("slots").read_text().split()) <= 101


def test_stale_messages_are_skipped_up_to_the_newest():
    waiting = WaitingMessages(Problems())
    for slot in range(5):
        waiting.put(ActionMessage({"slot": slot}, made_s=-1e9))
    assert waiting.next(0, stale_s=10).values == {"slot": 4}


def test_a_full_queue_keeps_raised_and_cleared_in_turn():
    waiting, states = WaitingMessages(Problems()), []
    for number in range(301):
        waiting.put(ActionMessage({"state": number % 2}, 0.0))
    while message := waiting.next(0):
        states.append(message.values["state"])
        waiting.done()
    assert states == [0, 1] * (len(states) // 2) + [0]


@contextmanager
def subscribed(host, port=1883, ca_file=None, login=None, client_id=""):
    """Yields the texts that have come, by topic. With an id, the broker keeps them meanwhile."""
    client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=not client_id)
    texts, is_ready = {}, threading.Event()
    client.on_connect = lambda *_: client.subscribe("#", qos=1)
    client.on_subscribe = lambda *_: is_ready.set()
    client.on_message = lambda _, __, message: texts.setdefault(message.topic, []).append(
        message.payload.decode()
    )
    if ca_file:
        client.tls_set(ca_file)
        client.username_pw_set(*login)
    client.connect(host, port)
    client.loop_start()
    try:
        assert is_ready.wait(cli.PATIENCE_S)
        yield texts
    finally:
        client.disconnect()
        client.loop_stop()


def wait_for_text(texts, topic, part):
    return cli.wait_for(lambda: part in texts.get(topic, [""])[-1] and texts[topic][-1], topic)


@pytest.mark.slow
def test_what_a_broker_missed_is_delivered_late_once_and_named_in_the_warnings():
    broker = Mqtt("allow_anonymous true\npersistence true")
    action = {"on": "incident", "command": monitors.RECORD, "broker": broker.host, "topic": "site"}
    monitor = Monitor(action=action)
    with subscribed(broker.host, client_id="watcher") as texts:
        for name in IDS:
            wait_for_text(texts, f"site/{name}/availability", "online")
    broker.shut_down()
    earlier_log = broker.log
    monitors.shift("attic", 9)
    monitors.wait_for_actions(1)
    broker.plug_in()
    monitors.shift("attic", 0)
    with subscribed(broker.host, client_id="watcher") as texts:
        cli.wait_for(lambda: len(texts.get("site", [])) >= 6, "six messages")
        warnings = monitor.finish()["warnings"]
    for name in IDS:
        own = [message for message in map(json.loads, texts["site"]) if message["node"] == name]
        assert own == monitors.actions(name)
        assert [message["state"] for message in own] == ["raised", "cleared"]
    assert any("MQTT action failed, and keeps trying" in text for text in warnings)
    ids = [sorted(re.findall(r" as (dsprt\w+)", log)) for log in (earlier_log, broker.log)]
    assert ids[0] == ids[1]
    assert len(ids[1]) == 3


@pytest.fixture
def locked_broker():
    """With TLS, passwords, and an ACL that lets nodes write their own topics only."""
    host = cli.own_host()
    for name in ("broker", "stranger"):
        flags = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        files = f"-addext subjectAltName=IP:{host} -keyout {name}.key -out {name}.crt"
        words = [cli.tool("openssl"), "req", "-x509", *flags.split(), *files.split()]
        subprocess.run(words, check=True, capture_output=True)
    write("passwords", "node:secret\nwatcher:other\n")
    Path("passwords").chmod(0o600)
    subprocess.run([cli.tool("mosquitto_passwd"), "-U", "passwords"], check=True)
    write("secret", "secret\n")
    write("acl", "user node\ntopic write site/#\ntopic write homeassistant/#\n"
          "user watcher\ntopic read #\n")  # fmt: skip
    listener = f"listener 8883 {host}\ncertfile broker.crt\nkeyfile broker.key"
    Mqtt(f"password_file passwords\nacl_file acl\n{listener}")
    login = {"username": "node", "password_file": "secret"}
    return {"broker": f"mqtts://{host}", "topic": "site", "ca_file": "broker.crt"} | login


@pytest.mark.slow
def test_a_locked_broker_gets_the_discovery_the_state_and_the_will(locked_broker):
    monitor = Monitor(action=locked_broker | {"on": "incident"})
    host = locked_broker["broker"].removeprefix("mqtts://")
    with subscribed(host, 8883, "broker.crt", ("watcher", "other")) as texts:
        wait_for_text(texts, "site/hall/availability", "online")
        wait_for_text(texts, "site/hall/state", "cleared")
        monitors.shift("cellar", 9)
        wait_for_text(texts, "site/hall/state", "raised")
        monitor.kill("hall")
        wait_for_text(texts, "site/hall/availability", "offline")
    with subscribed(host, 8883, "broker.crt", ("watcher", "other")) as retained:
        cli.wait_for(lambda: len(retained) >= 9, "three topics from each node")
    configs = [
        json.loads(texts[-1]) for topic, texts in retained.items() if topic.endswith("/config")
    ]
    assert len({config["unique_id"] for config in configs}) == 3
    [config] = (config for config in configs if config["name"] == "Node hall")
    state = json.loads(retained[config["state_topic"]][-1])
    assert (state["state"], state["sensors"][0]) == (config["payload_on"], "cellar")
    assert retained[config["availability_topic"]] == ["offline"]


@pytest.mark.mostly_slow(3)
@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"ca_file": "stranger.crt"}, "certificate verify failed"),
        ({"ca_file": None}, "certificate verify failed"),
        ({"ca_file": "secret"}, "holds no PEM certificate"),
        ({"topic": "elsewhere"}, "refused the message to elsewhere: Not authorized"),
    ],
)
def test_what_a_locked_broker_does_not_get_is_named(locked_broker, changes, part):
    spec, problems = ActionSpec(**locked_broker | changes, on="incident"), []
    with closing(ActionRunner(spec, "hall")) as runner:
        runner.on_incident(IncidentNotice("hall", "raised", 1, 9.0, [], is_news=True))
        cli.wait_for(lambda: problems.extend(runner.problems.take()) or part in "".join(problems))
    assert part in "".join(problems)


def test_a_refused_message_is_in_the_run_s_warnings():
    write("acl", "topic readwrite other/#\n")
    action = {"broker": Mqtt("allow_anonymous true\nacl_file acl").host, "topic": "alarms"}
    file = cli.scenario(trials=1, network={"topology": "line:2"}, action=action)
    warnings = cli.result_of("run", file, "--scheme", "sd")["warnings"]
    assert any("refused the message to alarms: Not authorized" in text for text in warnings)


def test_a_retired_node_is_taken_out_of_home_assistant():
    broker = Mqtt("allow_anonymous true")
    spec = ActionSpec(on="incident", broker=broker.host, topic="site")

    def node(name):
        runner = ActionRunner(spec, name)
        runner.on_incident(IncidentNotice(name, "raised", 1, 9.0, [], is_news=False))
        wait_for_text(texts, f"site/{quote(name, safe='')}/availability", "online")
        return closing(runner)

    with subscribed(broker.host) as texts:
        for name in ("old/one", "away"):
            with node(name):
                pass
        single("site/elsewhere/availability", "online", retain=True, hostname=broker.host)
        with node("hall") as hall:
            hall.on_run(["hall", "away"])
            cli.wait_for(lambda: texts["site/old%2Fone/availability"][-1] == "", "the clearing")
    cleared = [topic for topic, messages in texts.items() if messages[-1] == ""]
    assert sorted(topic.split("/")[-1] for topic in cleared) == ["availability", "config", "state"]
