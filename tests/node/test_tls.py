"""A broker whose certificate comes from a home-made authority."""

import ssl
import subprocess
from pathlib import Path

import pytest

from dsprt.inputs.scenario import ActionSpec
from dsprt_node.broker import connected
from support import cli
from support.devices import Mqtt


def openssl(line):
    subprocess.run([cli.tool("openssl"), *line.split()], check=True, capture_output=True)


@pytest.fixture(autouse=True)
def _strict_as_from_python_3_13(monkeypatch):
    create = ssl.create_default_context

    def create_strict(**options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", create_strict)


def test_an_authority_without_a_key_usage_works_and_the_name_is_still_checked():
    host, other = cli.own_host(), cli.own_host()
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    openssl(f"req -new -x509 {key} -subj /CN=site -keyout ca.key -out ca.crt")
    openssl(f"req -new {key} -subj /CN=broker -keyout broker.key -out broker.csr")
    Path("names").write_text(f"subjectAltName=IP:{host}\n")
    openssl("x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -extfile names -out broker.crt")
    listeners = (
        f"listener 8883 {name}\ncertfile broker.crt\nkeyfile broker.key" for name in (host, other)
    )
    Mqtt("\n".join(["allow_anonymous true", *listeners]))
    with connected(ActionSpec(broker=host, topic="site", ca_file="ca.crt")) as connection:
        assert connection.client.is_connected()
    with (
        pytest.raises(ConnectionError, match="mismatch"),
        connected(ActionSpec(broker=other, topic="site", ca_file="ca.crt")),
    ):
        pass
