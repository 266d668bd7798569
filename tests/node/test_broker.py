"""What sources and actions say when a broker refuses them."""

import json
import re
import socket
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from paho.mqtt.publish import single

from support import cli
from support.devices import Mqtt, write

ACCEPTED = b"\x20\x02\x00\x00"
WRONG_VERSION = b"\x20\x02\x00\x01"
WRONG_ID = b"\x20\x02\x00\x02"


def complaint(host, seconds=1):
    file = cli.scenario(source={"kind": "mqtt", "broker": host, "topic": "room/one"})
    return cli.dsprt("probe", file, "--seconds", seconds, status=1).stderr


def log_of_acting(host):
    action = {"broker": host, "topic": "alarms/hall"}
    file = cli.scenario(
        trials=1,
        network={"topology": "line:2"},
        test={"scheme": "sd"},
        nodes={"0": {"action": action}},
    )
    cli.dsprt("run", file, "--out", "run")
    return Path("run/node-0.log").read_text()


@contextmanager
def scripted_broker(answer):
    """It sends `answer(packet)` for each packet, or hangs up on None. Yields its host."""

    def serve():
        with suppress(OSError):
            while True:
                with server.accept()[0] as client:
                    while (packet := client.recv(999)) and (reply := answer(packet)):
                        client.sendall(reply)

    host = cli.own_host()
    with socket.create_server((host, 1883)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield host
        server.shutdown(socket.SHUT_RDWR)


def test_nodes_connect_with_ids_of_their_own():
    broker = Mqtt("allow_anonymous true\nallow_zero_length_clientid false")
    file = cli.scenario(
        trials=1,
        network={"topology": "ring:3"},
        test={"scheme": "sd"},
        clock={"period": "50ms"},
        source=broker.source,
        action={"broker": broker.host, "topic": "said"},
    )
    run = cli.start("run", file, "--json", "--out", "run")
    publish = {"hostname": broker.host, "client_id": "sensor"}
    cli.wait_for(
        lambda: single("room/one", '{"DHT": {"T": 3}}', **publish) or run.poll() is not None
    )
    assert run.result()["decisions"]["h1"] == 3
    ids = re.findall(r"connected from \S+ as (dsprt[0-9a-f]{18}) ", broker.log)
    assert len(ids) == len(set(ids)) == 6


def test_a_refused_subscription_is_named():
    plugins = [*Path("/usr/lib").glob("*/mosquitto_dynamic_security.so")]
    cli.tool("mosquitto_ctrl")  # It comes with the plugin.
    write("rules.json", json.dumps({"defaultACLAccess": {"subscribe": False}}))
    broker = Mqtt(f"allow_anonymous true\nplugin {plugins[0]}\nplugin_opt_config_file rules.json")
    assert "refused the subscription to room/one" in complaint(broker.host)


def test_an_acl_that_denies_in_silence_is_suggested_for_a_source_and_named_for_an_action():
    write("acl", "topic readwrite other/#\n")
    broker = Mqtt("allow_anonymous true\nacl_file acl")
    assert "the broker's ACL" in complaint(broker.host, seconds=4)
    assert "refused the message to alarms/hall: Not authorized" in log_of_acting(broker.host)


def test_a_refused_login_is_named():
    broker = Mqtt("allow_anonymous false")
    for said in (complaint(broker.host), log_of_acting(broker.host)):
        assert "refused the connection: Not authorized" in said


@pytest.mark.parametrize(
    ("reply", "part"),
    [
        (WRONG_ID, "refused the connection: Client identifier not valid"),
        (WRONG_VERSION, "does not speak MQTT 3.1.1"),
        (None, "closed the connection without an answer"),
        (ACCEPTED, "connection lost on the subscription to room/one"),
    ],
)
def test_other_refusals_are_named(reply, part):
    with scripted_broker(lambda packet: reply if packet[0] == 0x10 else None) as host:
        assert part in complaint(host)


@pytest.mark.parametrize("reply_to_5", [WRONG_VERSION, None])
def test_an_action_reaches_a_broker_that_lacks_mqtt_5(reply_to_5):
    messages = []

    def answer(packet):
        if packet[0] == 0x10:
            return ACCEPTED if b"MQTT\x04" in packet else reply_to_5
        if packet[0] == 0x32:
            number, message = re.search(rb"alarms/hall(..)(.*)", packet, re.DOTALL).groups()
            messages.append(json.loads(message))
            return b"\x40\x02" + number
        return None

    with scripted_broker(answer) as host:
        assert "failed" not in log_of_acting(host)
    assert [message["decision"] for message in messages] == ["h1"]
