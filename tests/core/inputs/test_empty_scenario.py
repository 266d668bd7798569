"""An empty scenario file, as a failed `dsprt fit > s.toml` leaves, runs with a warning."""

from pathlib import Path

import msgspec
import pytest

import dsprt
from dsprt.inputs.scenario import load
from support import cli

WARNING = "s.toml is empty"
SMALL = ["--topology", "line:2", "--scheme", "sd", "--trials", "2"]


@pytest.mark.parametrize(
    "content", [b"", b" \r\n\t\n", b"# seed = 1\n", "".encode("utf-16"), b"[test]\n# q = 2\n"]
)
def test_the_library_warns_and_the_scenario_is_the_default(content):
    Path("s.toml").write_bytes(content)
    assert msgspec.json.encode(load("s.toml")) == msgspec.json.encode(load())
    settings = {"test.scheme": "sd", "trials": 1}
    assert WARNING in dsprt.simulate("s.toml", settings).warnings[0]
    assert WARNING in dsprt.design("s.toml", settings).warnings[0]


def test_one_key_or_no_file_gets_no_warning():
    Path("s.toml").write_text("seed = 0\n")
    assert load("s.toml").notes == load().notes == load({}).notes == []


@pytest.mark.mostly_slow(4)
@pytest.mark.parametrize("command", ["run", "simulate", "design", "sweep --vary seed=1"])
def test_json_results_hold_the_warning(command):
    Path("s.toml").touch()
    result = cli.result_of(*command.split(), "s.toml", *SMALL)
    assert WARNING in str(result.get("points", [result])[0]["warnings"])


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("keys", 0),
        ("probe --count 1", 0),
        ("deploy compose", 0),
        ("deploy systemd --out hosts --coordinator hub", 0),
        ("coordinator --wait 0.1 --listen HOST", 1),
        ("node --id 0 --wait 0.1 --coordinator HOST", 1),
    ],
)
def test_commands_without_a_summary_warn_on_standard_error(command, status):
    Path("s.toml").touch()
    words = command.replace("HOST", cli.own_host()).split()
    assert WARNING in cli.dsprt(*words, "s.toml", status=status).stderr
