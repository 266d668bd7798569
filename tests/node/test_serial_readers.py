"""A serial port has one reader at a time."""

import fcntl
import os
import signal
import termios
from contextlib import closing
from pathlib import Path

import pytest

from dsprt_node.sources import serial_lock
from support import cli
from support.devices import Serial


@pytest.fixture
def port():
    with closing(Serial()) as port:
        yield port


def scenario(port, **keys):
    return cli.scenario(source=port.source | keys, clock={"period": "20ms"})


def start_reader(port):
    """A probe that has begun to record, in first.csv."""
    reader = cli.start("probe", scenario(port), "--seconds", 200, "--record", "first.csv")
    cli.wait_for(lambda: port.give(1.0) or recorded(), "the first reader")
    return reader


def recorded():
    lines = Path("first.csv").read_text().splitlines() if Path("first.csv").exists() else []
    return [float(line.split(",")[1]) for line in lines[1:]]


def refusal(port, **keys):
    return cli.dsprt("probe", scenario(port, **keys), "--seconds", 1, status=1).stderr


@pytest.mark.parametrize("name", ["tty", "alias"])
def test_a_second_reader_is_refused_and_the_first_loses_nothing(port, name):
    Path("alias").symlink_to(Path("tty").resolve())
    first = start_reader(port)
    first.send_signal(signal.SIGSTOP)  # What is sent now waits in the port, where it could be lost.
    port.give(23.5)
    assert f"{name}: the port is in use" in refusal(port, path=name, baud=300)
    with open("tty", "rb", opener=without_control) as file:
        assert termios.tcgetattr(file)[4] == termios.B9600
    first.send_signal(signal.SIGCONT)
    cli.wait_for(lambda: 23.5 in recorded(), "the line that was waiting")
    assert (set(recorded()), first.log) == ({1.0, 23.5}, "")


def without_control(path, flags):
    """The port must not become the terminal of the tests."""
    return os.open(path, flags | os.O_NOCTTY)


def test_the_port_passes_to_a_waiting_reader_when_the_first_is_killed(port):
    first = start_reader(port)
    second = cli.start("probe", scenario(port), "--count", 1)
    cli.wait_for(lambda: "in use" in second.log, "the refusal")
    first.kill()
    cli.wait_for(lambda: port.give(4.5) or second.poll() is not None, "the second reader")
    assert " 4.5 " in second.finish()


def test_a_program_that_reads_without_a_lock_is_named(port):
    with open("tty", "rb", opener=without_control) as file:
        cat = cli.Background(["cat"], stdin=file)
    assert f"in use by cat (process {cat.pid})" in refusal(port)


def test_exclusive_mode_refuses_a_reader_that_the_lock_cannot_reach(port, monkeypatch):
    """A container has a device file of its own, and with it a lock of its own."""
    monkeypatch.setattr(serial_lock, "_PTY_MAJORS", ())
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with serial_lock.reserved("tty") as keep_others_out:
        keep_others_out()
        assert "the port is in use" in refusal(port)
    start_reader(port)
